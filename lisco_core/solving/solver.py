"""The solver that users hold."""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems.build import build_nlp
from lisco_core.problems.inputs.values import entry_name, flatten, flatten_many
from lisco_core.problems.nlp import Nlp
from lisco_core.solving.answer import Answer, Certificate
from lisco_core.solving.compiled import Compiled
from lisco_core.solving.ipopt import Ipopt
from lisco_core.solving.kernels.state import Column
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model
from lisco_core.solving.points import read_dual, verify, warm_start
from lisco_core.solving.reading import Answers, Layout, RowAnswer
from lisco_core.solving.request import DEFAULT_TOLERANCE, Method, Request, check_tolerance, make_request
from lisco_core.solving.search import Search
from lisco_core.solving.untrained import untrained_model

Parameters = Mapping[str, Any] | Sequence[float] | Array

_ARRAY, _FLOAT = np.ndarray, np.dtype(float)
_QUICK_OPERATIONS = 2_000_000  # in one iteration, which takes about a millisecond
_CHUNK = 64  # rows that a thread takes at a time
_MOST_SENSITIVITIES = 5_000_000


class Solver:
    """Solves one problem for any parameters. Safe to share between threads."""

    def __init__(self, nlp: Nlp, model: Model | None = None, *, version: int | None = None) -> None:
        self.nlp, self.name, self.version = nlp, nlp.name, version
        self.parameter_names = [block.name for block in nlp.parameters]
        self.kkt = Kkt(nlp)
        self._flat_shape = (self.kkt.np,)
        self._ipopt = Ipopt(self.kkt)
        self._plain = untrained_model(self.kkt)
        self._use(model)

    def _use(self, model: Model | None) -> None:
        self.model = model
        plain = self._plain
        if model is None:
            self.compiled = self.untrained = Compiled(self.kkt, plain)
        else:
            self.compiled = Compiled(self.kkt, model)
            ranges = {name: model.arrays[name] for name in ("p_lower", "p_upper")}  # which it warns about too
            self.untrained = Compiled(self.kkt, Model(plain.settings, plain.arrays | ranges))
        self._layout = Layout(self.compiled, self.version)
        self._request = lru_cache(64)(partial(make_request, self.compiled, self.untrained))
        self._is_quick = self.compiled.operations <= _QUICK_OPERATIONS

    def with_model(self, model: Model | None) -> "Solver":
        """A solver for the same problem with another model. It shares the derivatives, so it is quick to make."""
        other = copy.copy(self)
        other._use(model)
        return other

    def __repr__(self) -> str:
        return f"Solver({self.name!r}, {'trained' if self.model else 'untrained'})"

    def solve(
        self,
        parameters: Parameters | None = None,
        *,
        method: Method = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        max_iterations: int | None = None,
        time_limit_ms: float | None = None,
        initial: Mapping[str, Any] | Answer | None = None,
        outputs: Sequence[str] | None = None,
        trace: bool = False,
        second_order: bool = False,
        sensitivities: bool = False,
    ) -> Answer:
        """Solve one instance. The options are those of ``POST /solve``.

        ``parameters`` maps names to values, or is one flat vector ordered as ``parameter_names``, matrices row
        by row. ``initial`` may be an earlier answer. Check ``status``: an unsolved instance raises nothing.
        """
        outputs = outputs if outputs is None else _names(outputs)
        request = self._request(
            method, tolerance, max_iterations, time_limit_ms, initial is not None, outputs, trace, second_order,
            sensitivities,
        )  # fmt: skip
        start = None if initial is None else warm_start(self.kkt, initial)
        return self._solve(parameters, start, request)

    def solve_quickly(
        self,
        parameters: Parameters | None = None,
        *,
        method: Method = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        max_iterations: int | None = None,
        time_limit_ms: float | None = None,
        initial: Mapping[str, Any] | Answer | None = None,
        outputs: Sequence[str] | None = None,
        trace: bool = False,
        second_order: bool = False,
        sensitivities: bool = False,
    ) -> Answer | None:
        """What ``solve`` returns if that takes about a millisecond at most, and otherwise None. For event loops."""
        if trace or second_order or sensitivities or not self._is_quick:
            return None
        outputs = outputs if outputs is None else _names(outputs)
        request = self._request(
            method,
            tolerance,
            max_iterations,
            time_limit_ms,
            initial is not None,
            outputs,
            False,
            False,
            False,
        )
        start = None if initial is None else warm_start(self.kkt, initial)
        return self._solve(parameters, start, request, quickly=True)

    def solve_batch(
        self,
        parameters: Sequence[Parameters] | Array,
        *,
        threads: int | None = None,
        method: Method = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        max_iterations: int | None = None,
        time_limit_ms: float | None = None,
        initial: Mapping[str, Any] | Answer | None = None,
        outputs: Sequence[str] | None = None,
        trace: bool = False,
        second_order: bool = False,
        sensitivities: bool = False,
    ) -> Sequence[Answer]:
        """Solve many instances, on all cores unless ``threads`` says otherwise. Limits apply to each instance."""
        outputs = outputs if outputs is None else _names(outputs)
        request = self._request(
            method, tolerance, max_iterations, time_limit_ms, initial is not None, outputs, trace, second_order,
            sensitivities,
        )  # fmt: skip
        start = None if initial is None else warm_start(self.kkt, initial)
        rows, compiled = self._flat_rows(parameters), request.compiled
        table = np.empty((len(rows), compiled.width + request.trace_room))
        chunks, finished = iter(range(0, len(table), _CHUNK)), {}

        def work() -> None:
            for first in chunks:
                chunk = table[first : first + _CHUNK]
                chunk[:, compiled.p] = rows[first : first + _CHUNK]
                if request.given:
                    chunk[:, compiled.z] = self._start(start, request)
                if compiled.run(chunk, request.plan) and request.plain:
                    continue
                for i in np.flatnonzero((chunk[:, Column.CERTIFIED] == 0) | (not request.plain)).tolist():
                    finished[first + i] = self._finish(chunk[i], start, request)

        count = min(threads or _cores(), math.ceil(len(table) / _CHUNK))
        with ThreadPoolExecutor(max(count - 1, 1)) as pool:
            helpers = [pool.submit(work) for _ in range(count - 1)]
            work()
            for helper in helpers:
                helper.result()
        return Answers(self._layout, table, request, finished)

    def verify(
        self,
        parameters: Parameters | None,
        primal: Mapping[str, Any],
        dual: Mapping[str, Any] | None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Certificate:
        """The certificate of a point from anywhere. Multipliers that are left out count as zero."""
        p = self._flat(parameters)
        self._require_finite(p)
        w = flatten(self.nlp.variables, primal, "primal")
        return verify(self.compiled, p, w, read_dual(self.kkt, dual, "dual"), check_tolerance(tolerance))

    def _solve(self, parameters: Any, start: Array | None, request: Request, quickly: bool = False) -> Any:
        """The hot path, where each line costs a few percent of a small solve."""
        compiled = request.compiled
        if not (type(parameters) is _ARRAY and parameters.dtype is _FLOAT and parameters.shape == self._flat_shape):
            parameters = self._flat(parameters)
        table = np.empty((1, compiled.width + request.trace_room))
        if request.given:
            table[0, compiled.z] = self._start(start, request)
        if compiled.run(table, request.quick_plan if quickly else request.plan, parameters) and request.plain:
            return RowAnswer(self._layout, table[0], request)
        self._require_finite(parameters)
        return None if quickly else self._finish(table[0], start, request)

    def _start(self, start: Array | None, request: Request) -> Array | None:
        """The point for a plan that does not begin with the predictor."""
        return self.kkt.guess if start is None and request.method == "ipopt" else start

    def _finish(self, row: Array, start: Array | None, request: Request) -> Answer:
        kkt = self.kkt
        if request.sensitivities and kkt.nz * kkt.np > _MOST_SENSITIVITIES:
            raise LimitError.at("sensitivities", f"would take more than {_MOST_SENSITIVITIES:,} numbers.")
        search = Search(self._layout, self.untrained, self._ipopt, request, row)
        if request.second_start and search.certified:
            search.try_second_starts()
        search.fall_back(start)
        return search.answer()

    def _flat(self, parameters: Any) -> Array:
        if parameters is None or isinstance(parameters, Mapping):
            return flatten(self.nlp.parameters, parameters or {}, "parameters", self.nlp.parameter_default)
        return self._numbers(parameters, 1)

    def _flat_rows(self, parameters: Any) -> Array:
        if isinstance(parameters, Sequence) and all(isinstance(row, Mapping) for row in parameters):
            return flatten_many(self.nlp.parameters, parameters, "parameters", self.nlp.parameter_default)
        rows = self._numbers(parameters, 2)
        if not np.isfinite(rows).all():
            first = int(np.isfinite(rows).all(axis=1).argmin())
            self._require_finite(rows[first], f"parameters[{first}]")
        return rows

    def _numbers(self, parameters: Any, dimensions: int) -> Array:
        try:
            array = np.asarray(parameters)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "fiu" or array.ndim != dimensions or array.shape[-1:] != self._flat_shape:
            form = "a flat vector" if dimensions == 1 else "rows"
            got = f"shape {list(array.shape)}" if array.dtype.kind in "fiu" else "something that is not numbers"
            raise InvalidInputError.at(
                "parameters",
                f"give values by name, or {form} of {self._flat_shape[0]} numbers in the order "
                f"{', '.join(self.parameter_names)}; got {got}.",
            )
        return array.astype(float, copy=False)

    def _require_finite(self, p: Array, field: str = "parameters") -> None:
        if not np.isfinite(p).all():
            index = int(np.isfinite(p).argmin())
            raise InvalidInputError.at(field, f"{entry_name(self.nlp.parameters, index)} is {p[index]}, not finite.")


def _names(outputs: Sequence[str]) -> tuple[str, ...]:
    return (outputs,) if isinstance(outputs, str) else tuple(outputs)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no request waits for it."""
    document = {"name": "warm_up", "variables": {"x": {"lower": 1}}, "minimize": "x**2"}
    Solver(build_nlp(document)).solve(second_order=True)
