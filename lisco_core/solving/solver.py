"""The solver that users hold."""

import copy
import gc
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import numpy as np

from lisco_core.arrays import Array
from lisco_core.errors import LimitError, LiscoError
from lisco_core.limits import Limits
from lisco_core.options import DEFAULT_TOLERANCE, Options
from lisco_core.problems.build import build_nlp
from lisco_core.problems.document import dump_document
from lisco_core.problems.inputs.instances import InstanceReader, read_instances, require_finite
from lisco_core.problems.inputs.values import flatten
from lisco_core.problems.nlp import Nlp
from lisco_core.results.answer import Answer, Certificate
from lisco_core.results.files import FilePath, write_file
from lisco_core.results.report import Report
from lisco_core.solving.archive import open_bundle, write_bundle
from lisco_core.solving.batch import solve_rows
from lisco_core.solving.engine import Engine
from lisco_core.solving.fallback.ipopt import Ipopt
from lisco_core.solving.fallback.policy import Search
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.lazy_answer import Answers, RowAnswer, RowLayout
from lisco_core.solving.loop_model import loop_engine
from lisco_core.solving.model import Model
from lisco_core.solving.points import read_dual, verify, warm_start
from lisco_core.solving.request import Request, check_tolerance, make_request, spelt_out
from lisco_core.solving.stream import Stream
from lisco_core.solving.untrained import untrained_model

if TYPE_CHECKING:
    from lisco_core.export import Exported

Parameters = Mapping[str, Any] | Sequence[float] | Array

_ARRAY, _FLOAT, _EMPTY = np.ndarray, np.dtype(float), np.empty
_QUICK_OPERATIONS = 2_000_000  # in one iteration, which takes about a millisecond
_MOST_SENSITIVITIES = 5_000_000
_GENERATING = "generating machine code"


class Solver:
    """Solves one problem for any parameters. Safe to share between threads, and to send to other processes."""

    def __init__(self, nlp: Nlp, model: Model | None = None, *, version: int | None = None) -> None:
        self.nlp, self.name, self.version = nlp, nlp.name, version
        self.parameter_names = [block.name for block in nlp.parameters]
        self.kkt = Kkt(nlp)
        self._flat, self._flat_shape = InstanceReader(nlp).read, (self.kkt.np,)
        self._ipopt = Ipopt(self.kkt)
        self._plain = untrained_model(self.kkt)
        self._use(model)

    def _use(self, model: Model | None) -> None:
        self.model = model
        plain = self._plain
        if model is None:
            self.engine = self.untrained = Engine(self.kkt, plain)
        else:
            self.engine = Engine(self.kkt, model)
            ranges = {name: model.arrays[name] for name in ("p_lower", "p_upper")}  # which it warns about too
            self.untrained = Engine(self.kkt, Model(plain.settings, plain.arrays | ranges))
        self.loop = loop_engine(self.kkt, model) if model else None
        self.layout = RowLayout(self.engine, self.version)
        self._request = lru_cache(64)(partial(make_request, self.engine, self.untrained))
        self._usual = self._request(False)
        self._bundle: bytes | None = None
        self._is_quick = self.engine.operations <= _QUICK_OPERATIONS

    def with_model(self, model: Model | None) -> "Solver":
        """A solver for the same problem with another model. It shares the derivatives, so it is quick to make."""
        other = copy.copy(self)
        other._use(model)
        return other

    def __repr__(self) -> str:
        return f"Solver({self.name!r}, {'trained' if self.model else 'untrained'})"

    @property
    def document(self) -> dict[str, Any]:
        """The problem as plain data."""
        if self.nlp.document is None:
            raise LiscoError(f"{self.name} was not built from a document, so it cannot be saved or pickled.")
        return dump_document(self.nlp.document)

    @property
    def report(self) -> Report | None:
        """How training went, on parameters that it never saw."""
        return self.model.report if self.model else None

    def save(self, path: FilePath) -> Path:
        """Write the document and the model as a bundle, which ``load``, the commands and a server take."""
        return write_file(path, write_bundle(self.document, self.model))

    def export(
        self,
        path: FilePath,
        *,
        format: Literal["c", "fmu"] = "c",
        small: bool = False,
        name: str | None = None,
        parameters: Any = None,
    ) -> "Exported":
        """Write the solver as C into the folder ``path``, or as an FMI unit. It overwrites only an earlier export.

        ``small`` leaves out stored answers, the learned step and fallbacks. ``name`` replaces the problem's in C.
        ``parameters`` are points to count steps on and for the self-test: a file, or what ``solve_batch`` takes.
        """
        from lisco_core.export import export

        return export(self, path, format, small, name, parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        self._bundle = self._bundle or write_bundle(self.document, self.model)
        return _unpickled, (self._bundle, self.version)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()  # solving changes nothing that the two share

    def prepare(self) -> None:
        """Call once before a real-time loop, so that nothing in the loop waits for code or for a full collection.

        It waits for the problem's machine code, with a progress bar if that takes more than a second. It also calls
        ``gc.freeze``: whatever the process holds by now is left out of every later garbage collection.
        """
        began, expected = time.monotonic(), self.kkt.seconds_to_generate
        if not self.kkt.wait_for_machine_code(1) and self.kkt.seconds_to_generate:
            from lisco_core.progress_bar import ProgressBar

            with ProgressBar() as bar:
                while self.kkt.seconds_to_generate:
                    bar.say(_GENERATING, min((time.monotonic() - began) / (1 + expected), 0.99))
                    self.kkt.wait_for_machine_code(0.1)
                bar.say(_GENERATING, 1)
        self.solve(np.nan_to_num(self.engine.model.p_center), max_iterations=1)
        gc.collect()
        gc.freeze()

    @spelt_out
    def solve(self, parameters: Parameters | None = None, **options: Unpack[Options]) -> Answer:
        """Solve one instance. The options are those of ``POST /solve``.

        ``parameters`` has values by name, or is one flat vector ordered as ``parameter_names``, matrices row
        by row. ``initial`` may be an earlier answer. Check ``status``: an unsolved instance raises nothing.
        """
        # The hot path, where each line costs a few percent of a small solve.
        request, start = self._read_options(options) if options else (self._usual, None)
        if not (type(parameters) is _ARRAY and parameters.dtype is _FLOAT and parameters.shape == self._flat_shape):
            parameters = self._flat(parameters)
        row = _EMPTY(request.width)
        if request.given:
            row[request.engine.z] = self.kkt.start(parameters, start)
        if request.engine.run(row, request.plan, parameters) and request.plain:
            return RowAnswer(self.layout, row, request)
        require_finite(self.nlp, parameters)
        return self._finish(start, request, row)

    @spelt_out
    def solve_quickly(self, parameters: Parameters | None = None, **options: Unpack[Options]) -> Answer | None:
        """What ``solve`` returns if that takes about a millisecond at most, and otherwise None. For event loops."""
        if not self._is_quick:
            return None
        request, start = self._read_options(options)
        if not request.plain:
            return None
        p, engine = self._flat(parameters), request.engine
        row = _EMPTY(request.width)
        if request.given:
            row[engine.z] = self.kkt.start(p, start)
        if engine.run(row, request.quick_plan, p):
            return RowAnswer(self.layout, row, request)
        require_finite(self.nlp, p)
        return None

    @spelt_out
    def solve_batch(
        self,
        parameters: Iterable[Parameters] | Mapping[str, Any] | Array,
        *,
        threads: int | None = None,
        **options: Unpack[Options],
    ) -> Answers:
        """Solve many instances, on all cores unless ``threads`` says otherwise. Limits apply to each instance.

        ``parameters`` is a list of instances, a matrix of flat vectors, a data frame, or columns by name.
        """
        request, start = self._read_options(options)
        rows, finish = read_instances(self.nlp, parameters), partial(self._finish, start, request)
        table, finished = solve_rows(rows, start, request, finish, threads)
        return Answers(self.layout, table, request, finished)

    @spelt_out
    def stream(self, *, audit: bool = True, **options: Unpack[Options]) -> Stream:
        """For a sequence of instances, as in a control loop. Each starts from the last answer.

        The options hold for every call, but ``initial`` only for the first. With ``audit=False``, no call takes the
        time to look for a lower minimum than the last answer leads to.
        """
        return Stream(self, dict(options), audit)

    def verify(
        self,
        parameters: Parameters | None,
        primal: Mapping[str, Any],
        dual: Mapping[str, Any] | None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Certificate:
        """The certificate of a point from anywhere. Multipliers that are left out count as zero."""
        p = self._flat(parameters)
        require_finite(self.nlp, p)
        w = flatten(self.nlp.variables, primal, "primal")
        return verify(self.engine, p, w, read_dual(self.kkt, dual, "dual"), check_tolerance(tolerance))

    def _flat_parameters(self, parameters: Any) -> Array:
        is_flat = type(parameters) is _ARRAY and parameters.dtype is _FLOAT and parameters.shape == self._flat_shape
        return parameters if is_flat else self._flat(parameters)

    def _read_options(self, options: Any) -> tuple[Request, Array | None]:
        """The checked options, and the point that they give to start from."""
        initial = options.pop("initial", None)
        return self._request_for(options, initial is not None), None if initial is None else warm_start(
            self.kkt, initial
        )

    def _request_for(self, options: Any, is_warm: bool) -> Request:
        if (outputs := options.get("outputs")) is not None:
            options["outputs"] = (outputs,) if isinstance(outputs, str) else tuple(outputs)
        return self._request(is_warm, **options)

    def _finish(self, start: Array | None, request: Request, row: Array) -> Answer:
        return self._search(start, request, row).answer()

    def _search(self, start: Array | None, request: Request, row: Array) -> Search:
        """All that follows the first compiled call, but for making the answer."""
        kkt = self.kkt
        if request.sensitivities and kkt.nz * kkt.np > _MOST_SENSITIVITIES:
            raise LimitError.at("sensitivities", f"would take more than {_MOST_SENSITIVITIES:,} numbers.")
        search = Search(self.layout, self.untrained, self._ipopt, request, row)
        if request.second_start and search.certified:
            search.try_second_starts()
        search.fall_back(start)
        return search


def _unpickled(bundle: bytes, version: int | None) -> Solver:
    return copy.copy(_rebuilt(bundle, version))


@lru_cache(2)
def _rebuilt(bundle: bytes, version: int | None) -> Solver:
    """A pool sends the solver along with every task, and each worker should build it once."""
    document, model = open_bundle(bundle, None)
    limits = Limits(max_unknowns=sys.maxsize, max_operations=sys.maxsize)  # it has passed its sender's
    return Solver(build_nlp(document, limits), model, version=version)


@cache
def warm_up() -> None:
    """Run what a first solve imports and sets up, so that no request waits for it."""
    document = {"name": "warm_up", "variables": {"x": {"lower": 1}}, "minimize": "x**2"}
    Solver(build_nlp(document)).solve(second_order=True)
