"""The solver that stands in for CasADi's."""

import random
import re
import threading
import time
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.dropin.arguments import INPUTS, OUTPUTS, Call, Shape, read_call
from lisco_core.dropin.attempts import Built, CallAttempts
from lisco_core.dropin.bounds_encoding import BoundsEncoding, CallLimits
from lisco_core.dropin.derivatives import Supplied
from lisco_core.dropin.nonfinite import HUGE, NonFinite
from lisco_core.dropin.options import NlpsolSettings, read_options
from lisco_core.dropin.outcome import Evaluator, Outcome, statistics
from lisco_core.dropin.problem import read_problem
from lisco_core.dropin.ready import options_of
from lisco_core.errors import InvalidInputError, LiscoError, LiscoWarning
from lisco_core.learning import train
from lisco_core.problems.messages import unknown
from lisco_core.problems.nlp import Vector
from lisco_core.registry.bundle import write_bundle
from lisco_core.registry.loading import load, read_source
from lisco_core.results.files import FilePath, write_file
from lisco_core.solving import Answer, Solver

_OPTIONS = ("method", "tolerance", "max_iterations", "time_limit_ms", "second_order")
_MOST_CALLS = 10_000  # that are kept for training
_MOST_ENCODINGS = 8
_SMALL_WIDENINGS = 2  # each takes a new import, so later ones are generous


class NotSolvedError(LiscoError):
    """A call ended without a certificate, and ``error_on_fail`` is set."""

    code = "not_solved"


def nlpsol(*arguments: Any, bundle: FilePath | None = None, predict: bool = True, **options: Any) -> "Nlpsol":
    """Use in place of ``casadi.nlpsol(name, plugin, nlp, opts)``. The name and the plugin may be left out.

    ``nlp`` may also be a solver that CasADi made, whose options then lie under ``opts``. ``options`` are ``method``,
    ``tolerance``, ``max_iterations``, ``time_limit_ms`` and ``second_order``. ``bundle`` is a file that ``save`` wrote
    for the same problem. With ``predict=False``, a trained solver still starts from each call's ``x0``.
    """
    words = [argument for argument in arguments[:2] if isinstance(argument, str)]
    rest = [*arguments[len(words) :], *([options.pop("opts")] if "opts" in options else [])]
    if len(rest) not in (1, 2) or not all(isinstance(opts, Mapping) for opts in rest[1:]):
        raise InvalidInputError("Call nlpsol(name, plugin, nlp, opts), in which only nlp is required.")
    for name in options.keys() - set(_OPTIONS):
        raise InvalidInputError(unknown("option", name, (*_OPTIONS, "bundle", "predict")))
    function = read_problem(rest[0])
    settings = read_options([options_of(rest[0]), *rest[1:]], options)
    solver = Nlpsol(words[0] if words else "solver", function, settings)
    solver.predict = predict
    if bundle is not None:
        solver.load(bundle)
    return solver


class Nlpsol:
    """Called like CasADi's solvers. Calls from several threads take turns, and ``stats`` tells of the latest."""

    def __init__(self, name: str, function: Any, settings: NlpsolSettings) -> None:
        self._name, self._function = name, function
        self._problem = re.sub(r"^[^A-Za-z0-9]+|[^\w-]", "", name, flags=re.ASCII)[:64] or "solver"
        self._settings = settings
        self._shapes = Shape(*function.size_in(0)), Shape.of(function.sparsity_in(1)), Shape(*function.size_out(1))
        self._ng = function.numel_out(1)
        self._evaluator = Evaluator(function, settings.calc_lam_p)
        self._nonfinite = NonFinite(function, settings.warm_start)
        self._supplied = Supplied(function, settings.functions)
        self._lock = threading.RLock()
        self._trained: Built | None = None
        self._untrained: list[Built] = []  # the one that was used last comes first
        self._log: list[tuple[BoundsEncoding, Vector]] = []
        self._guess: Vector | None = None  # the start of the first call that was solved
        self._solved, self._random = 0, random.Random(0)
        self._stats: dict[str, Any] | None = None
        self.predict = True
        self.answer: Answer | None = None

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if not ordered:
            return self.call(named)
        if named or len(ordered) != len(INPUTS):
            raise InvalidInputError(f"Give arguments by name, or else all of {', '.join(INPUTS)} in this order.")
        return tuple(self.call(list(ordered)))

    def call(self, arguments: Mapping[str, Any] | list[Any]) -> Any:
        """The results by name for arguments by name, and in a list for a list."""
        if not isinstance(arguments, Mapping):
            return list(self.call(dict(zip(INPUTS, arguments, strict=True))).values())
        began = time.perf_counter(), time.process_time()
        call = read_call(arguments, *self._shapes, self._settings.no_bound)
        with self._lock:
            outcome, steps, trained = self._solve(call)
            self.answer = answer = outcome.answer
            self._stats = statistics(answer, steps, trained, self._settings, began)
        if answer.status != "solved" and self._settings.error_on_fail:
            raise NotSolvedError(f"{answer.status}: {answer.message}")
        return outcome.results

    def stats(self) -> dict[str, Any]:
        """Of the latest call. ``success`` means that the returned point is certified."""
        if self._stats is None:
            raise LiscoError("There are no stats before the first call.")
        return dict(self._stats)

    def train(self, **options: Any) -> "Nlpsol":
        """Train on the calls that were solved so far, with the options of ``lisco_core.train``.

        Later calls use the model if their limits differ from these calls' only where those differed themselves.
        """
        with self._lock:
            log, guess = list(self._log), self._guess
        if len(log) < 10 or guess is None:
            raise InvalidInputError(f"Training needs at least 10 solved calls, and there were {len(log)}.")
        [(usual, count)] = Counter(encoding.limits.is_equality.tobytes() for encoding, _ in log).most_common(1)
        if count < len(log):
            message = f"{len(log) - count} of {len(log)} calls are left out: they have other equalities than most."
            warnings.warn(message, LiscoWarning, stacklevel=2)
            log = [entry for entry in log if entry[0].limits.is_equality.tobytes() == usual]
        limits = CallLimits.of(log[0][0].call_of(log[0][1]))
        for encoding, parameters in log:
            limits = limits.widened(encoding.call_of(parameters))
        encoding = self._encoding(limits)
        samples = np.array([encoding.parameters(old.call_of(parameters)) for old, parameters in log])
        solver = train(encoding.document(self._function, self._problem, guess), samples=samples, **options)
        self._trained = Built(encoding, solver)
        return self

    def save(self, path: FilePath) -> Path:
        """Write the trained solver as a bundle, for ``nlpsol(..., bundle=path)``."""
        if self._trained is None:
            raise LiscoError("There is no model to save. Call train first.")
        document = self._trained.solver.document
        document["constants"] = document.get("constants", {}) | self._trained.encoding.limits.as_constants()
        return write_file(path, write_bundle(document, self._trained.solver.model))

    def load(self, path: FilePath) -> None:
        """Take a saved model. The equations stay this solver's own, so a stale model can only cost time."""
        document, model = read_source(Path(path))
        limits = CallLimits.stored_in(document)
        if limits is None or model is None or len(limits.is_equality) != self._ng + self._function.numel_in(0):
            raise InvalidInputError.at("bundle", "was not written by `save` of an nlpsol for a problem of this size.")
        encoding = self._encoding(limits)
        guess = document.get("variables", {}).get("x", {}).get("initial", 0.0)
        self._trained = Built(encoding, load(encoding.document(self._function, self._problem, guess)).with_model(model))

    @property
    def solver(self) -> Solver | None:
        """The trained ``Solver`` behind the calls, or else the one that was used last."""
        return next((built.solver for built in (self._trained, *self._untrained) if built), None)

    def name(self) -> str:
        return self._name

    def name_in(self) -> list[str]:
        return list(INPUTS)

    def name_out(self) -> list[str]:
        return list(OUTPUTS)

    def oracle(self) -> ca.Function:
        return self._function

    def __repr__(self) -> str:
        return f"Nlpsol({self._name!r}, {'trained' if self._trained else 'untrained'}, {self._solved} solved calls)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_untrained": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_settings" in state else self._upgraded(state), _lock=threading.RLock())

    @classmethod
    def _upgraded(cls, old: dict[str, Any]) -> dict[str, Any]:
        """The state that release 0.2.0 pickled, in today's attributes."""
        opts = {"error_on_fail": old["_error_on_fail"], "calc_lam_p": old["_evaluator"]._with_lam_p}
        settings = read_options([opts, {"ipopt.option_file_name": ""}], old["_options"])
        new = cls(old["_name"], old["_function"], replace(settings, aim=old["_aim"]))
        encodings = {form: new._encoding(form.limits) for form in {form for form, _ in old["_log"]}}
        new._log = [(encodings[form], parameters) for form, parameters in old["_log"]]
        if built := old["_trained"]:
            new._trained = Built(new._encoding(built.form.limits), built.solver, last=built.last)
        return vars(new) | {name: old[name] for name in ("_guess", "_solved", "_random", "_stats", "predict", "answer")}

    def _solve(self, given: Call) -> tuple[Outcome, Counter[str], bool]:
        """The outcome, the steps of each stage, and whether the trained solver took the call."""
        call = self._nonfinite.replaced(given)
        built = self._built_for(call)
        attempts = CallAttempts(built, call, self._settings.solve, self._evaluator)
        if not (fault := self._nonfinite.fault_at_start(given, call)):
            outcome = attempts.solve(self.predict, self._settings.aim)
            fault = self._nonfinite.fault_at_end(given, call, outcome)
        if fault:
            outcome = self._evaluator.invalid(given, self._problem, fault, self._settings)
        elif outcome.answer.status == "solved":
            self._supplied.check(outcome.answer.primal["x"], given.p, built.encoding.scale)
            if HUGE not in abs(call.p):
                self._remember(built.encoding, call)
        return outcome, attempts.steps, built is self._trained

    def _encoding(self, limits: CallLimits) -> BoundsEncoding:
        return BoundsEncoding(limits, self._ng, self._settings.objective_scale)

    def _built_for(self, call: Call) -> Built:
        if self._trained and self._trained.encoding.limits.covers(call):
            return self._trained
        old = next((built for built in self._untrained if built.encoding.limits.has_equalities_of(call)), None)
        if old and old.encoding.limits.covers(call):
            built = old
        else:
            if self._trained:
                message = "This call changes limits that never changed in training, so it is solved untrained."
                warnings.warn(message, LiscoWarning, stacklevel=5)
            widenings = old.widenings + 1 if old else 0
            limits = old.encoding.limits.widened(call) if old else CallLimits.of(call)
            encoding = self._encoding(limits.loosened(self._ng) if widenings > _SMALL_WIDENINGS else limits)
            built = Built(encoding, load(encoding.document(self._function, self._problem, call.x0)), widenings)
        self._untrained = [built, *(other for other in self._untrained if other is not old)][:_MOST_ENCODINGS]
        return built

    def _remember(self, encoding: BoundsEncoding, call: Call) -> None:
        """Keeps an even sample of all solved calls (Vitter's algorithm R)."""
        self._solved += 1
        self._guess = call.x0 if self._guess is None else self._guess
        if len(self._log) < _MOST_CALLS:
            self._log.append((encoding, encoding.parameters(call)))
        elif (place := self._random.randrange(self._solved)) < _MOST_CALLS:
            self._log[place] = encoding, encoding.parameters(call)
