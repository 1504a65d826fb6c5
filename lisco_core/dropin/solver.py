"""The solver that stands in for CasADi's."""

import copy
import time
from collections.abc import Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any

import casadi as ca

from lisco_core.dropin.arguments import INPUTS, OUTPUTS, Shape, plain_arguments
from lisco_core.dropin.function import Callback
from lisco_core.dropin.options import read_options
from lisco_core.dropin.problem import read_problem
from lisco_core.dropin.ready import options_of
from lisco_core.dropin.session import NotSolvedError, Session
from lisco_core.errors import InvalidInputError
from lisco_core.problems.messages import unknown
from lisco_core.results.files import FilePath
from lisco_core.solving import Answer, Solver

_OPTIONS = ("method", "tolerance", "max_iterations", "time_limit_ms", "second_order")
_INPUTS, _in_order = set(INPUTS), itemgetter(*INPUTS)

__all__ = ["Nlpsol", "NotSolvedError", "nlpsol"]


def nlpsol(*arguments: Any, bundle: FilePath | None = None, predict: bool = True, **options: Any) -> "Nlpsol":
    """Use in place of ``casadi.nlpsol(name, plugin, nlp, opts)``. The name and the plugin may be left out.

    ``nlp`` may also be a solver that CasADi made, whose options then lie under ``opts``. ``options`` are ``method``,
    ``tolerance``, ``max_iterations``, ``time_limit_ms`` and ``second_order``. ``bundle`` is a file that ``save`` wrote
    for the same problem. With ``predict=False``, each call starts from its ``x0`` as it is, with no audit.
    """
    words = [argument for argument in arguments[:2] if isinstance(argument, str)]
    rest = [*arguments[len(words) :], *([options.pop("opts")] if "opts" in options else [])]
    if len(rest) not in (1, 2) or not all(isinstance(opts, Mapping) for opts in rest[1:]):
        raise InvalidInputError("Call nlpsol(name, plugin, nlp, opts), in which only nlp is required.")
    for name in options.keys() - set(_OPTIONS):
        raise InvalidInputError(unknown("option", name, (*_OPTIONS, "bundle", "predict")))
    function = read_problem(rest[0])
    settings = read_options([options_of(rest[0]), *rest[1:]], options)
    solver = Nlpsol(Session(words[0] if words else "solver", function, settings))
    solver.predict = predict
    if bundle is not None:
        solver.load(bundle)
    return solver


class Nlpsol(ca.Function):
    """A CasADi function like its solvers. Calls from several threads take turns, and ``stats`` tells of the latest."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._callback = Callback(session.function, session.evaluate)
        self._callback.become(self, session.name)

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if not ordered:
            return self.call(named)
        if named or len(ordered) != len(INPUTS):
            raise InvalidInputError(f"Give arguments by name, or else all of {', '.join(INPUTS)} in this order.")
        return tuple(self.call(list(ordered)))

    def call(self, arguments: Any, *inlining: bool) -> Any:
        """The results by name for arguments by name, and in a list for a list."""
        errors, began = self._callback.errors, time.perf_counter()
        errors.latest = None
        is_whole = type(arguments) is dict and arguments.keys() == _INPUTS
        try:
            try:  # CasADi takes a list more quickly
                results = ca.Function.call(self, _in_order(arguments) if is_whole else arguments, *inlining)
                results = dict(zip(OUTPUTS, results, strict=True)) if is_whole else results
            except RuntimeError:
                results = None
            if results is None:
                results = self._call_plainly(arguments)
            if errors.latest is not None:
                raise errors.latest
            self._session.note_time(time.perf_counter() - began)
            return results if is_whole or type(results) is not dict else {name: results[name] for name in OUTPUTS}
        finally:
            del errors.latest

    def _call_plainly(self, arguments: Any) -> Any:
        named = arguments if isinstance(arguments, Mapping) else dict(zip(INPUTS, arguments, strict=True))
        problem = self._session.function
        shapes = Shape(*problem.size_in(0)), Shape.of(problem.sparsity_in(1)), Shape(*problem.size_out(1))
        vectors = plain_arguments(named, *shapes)
        results = ca.Function.call(self, [ca.DM(self.sparsity_in(k), each.tolist()) for k, each in enumerate(vectors)])
        return dict(zip(OUTPUTS, results, strict=True)) if named is arguments else results

    def stats(self, *_: Any) -> dict[str, Any]:
        """Of the latest call. ``success`` means that the returned point is certified."""
        return self._session.stats()

    def train(self, *, progress: bool = True, **options: Any) -> "Nlpsol":
        """Train on the calls that were solved so far, with the options of ``lisco_core.train``.

        Later calls use the model if their limits differ from these calls' only where those differed themselves.
        """
        self._session.train(progress, options)
        return self

    def save(self, path: FilePath) -> Path:
        """Write the trained solver as a bundle, for ``nlpsol(..., bundle=path)``."""
        return self._session.save(path)

    def load(self, path: FilePath) -> None:
        """Take a saved model. The equations stay this solver's own, so a stale model can only cost time."""
        self._session.load(path)

    @property
    def solver(self) -> Solver | None:
        """The trained ``Solver`` behind the calls, or else the one that was used last."""
        return self._session.solver

    @property
    def answer(self) -> Answer | None:
        """Of the latest call."""
        return self._session.answer

    @property
    def predict(self) -> bool:
        return self._session.predict

    @predict.setter
    def predict(self, value: bool) -> None:
        self._session.predict = value

    def name(self) -> str:
        return self._session.name

    def oracle(self) -> ca.Function:
        return self._session.function

    def __repr__(self) -> str:
        return repr(self._session)

    __str__ = __repr__

    def __getstate__(self) -> dict[str, Any]:
        return {"session": self._session}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Nlpsol.__init__(self, state.get("session") or Session.upgraded(state))

    def __copy__(self) -> "Nlpsol":
        return self.__deepcopy__()  # two cannot share the arrays that they work in

    def __deepcopy__(self, memo: Any = None) -> "Nlpsol":
        return Nlpsol(copy.deepcopy(self._session, memo))
