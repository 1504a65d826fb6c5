"""Solves a sequence of instances, each from the answer before it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.core.library import core, solve
from lisco_core.problems.inputs.instances import require_finite
from lisco_core.results.answer import Answer
from lisco_core.solving import routes
from lisco_core.solving.audits import AuditSchedule
from lisco_core.solving.engine import Engine
from lisco_core.solving.lazy_answer import RowAnswer
from lisco_core.solving.points import warm_start
from lisco_core.solving.request import check_time_limit

if TYPE_CHECKING:
    from lisco_core.solving.solver import Parameters, Solver

_FAILURES, _COLD_CALLS = 2, 10  # so many failures of the untrained route in a row, and so many calls skip it
_FROM_INTERIOR = routes.INITIAL, *routes.COLD
_GOES_ON = "solved", "time_limit", "iteration_limit"  # a call that was cut short leaves its work to the next
_NEWTON, _OBJECTIVE = int(Column.NEWTON), int(Column.OBJECTIVE)


class Stream:
    """Made by ``Solver.stream``. It serves one thread at a time.

    A warm start follows its minimum even when another has become far better. So now and then an *audit* also runs the
    interior method from the same start, as IPOPT would, and the lower minimum is returned.
    """

    def __init__(self, solver: "Solver", options: dict[str, Any], audit: bool, in_place: bool = False) -> None:
        """With ``in_place``, a start is not moved."""
        self._solver = solver
        initial = options.pop("initial", None)
        self._first = None if initial is None else warm_start(solver.kkt, initial)
        self._cold = solver._request_for(options, False)
        warm = solver._request_for(options, True)
        loop = solver.model.settings.loop if solver.model and warm.method in ("auto", "newton") else None
        self._interior = warm
        if warm.method in ("auto", "newton"):
            self._interior = warm.following(solver.untrained, _FROM_INTERIOR)
        if loop and solver.loop:
            left_out = ("moved",) * in_place + ("learned",) * (warm.method == "newton")
            warm = warm.following(solver.loop, tuple(stage for stage in loop.route if stage.kind not in left_out))
        elif loop:
            warm = warm.following(solver.untrained, routes.FROM_INITIAL)
        self._patience = _FAILURES if warm.route == routes.FROM_INITIAL else math.inf
        self._warm = replace(warm, plan=warm.plan.replace(remembers=True))
        self._quick_plan = warm.quick_plan.replace(remembers=True)
        self._workspace = warm.engine.new_workspace()

        may_differ = audit and warm.method == "auto" and solver.kkt.problem.varying_count  # as on no quadratic program
        self._audits = AuditSchedule((loop.audit_gap if loop else None) if may_differ else math.inf)
        self._sense = solver.kkt.problem.sense
        self.last_point: Array | None = None
        self._failures = self._cold_calls = 0

    @property
    def improved(self) -> int:
        """The calls at which an audit found a lower minimum."""
        return self._audits.improved

    @property
    def warm_attempt(self) -> tuple[Engine, routes.Route]:
        """For LISCO's own use: what a call from the last answer runs first."""
        return self._warm.engine, self._warm.route

    def reset(self) -> None:
        """Forget the calls so far, as after a jump of the plant. The next one starts as ``Solver.solve`` would."""
        self.last_point = self._first = None
        self._failures = self._cold_calls = 0
        self._audits.hurry()
        core.lisco_reset(self._workspace.ctypes.data)

    def restart(self) -> None:
        """For LISCO's own use: the same, but the next start is a rough one, for the interior method."""
        self.reset()
        self._cold_calls = 1

    def solve(
        self,
        parameters: "Parameters | None" = None,
        *,
        initial: Mapping[str, Any] | Answer | None = None,
        time_limit_ms: float | None = None,
    ) -> Answer:
        """The next instance. It starts from ``initial``, or else from the last answer that was no failure."""
        solver = self._solver
        p = solver._flat_parameters(parameters)
        if initial is not None:
            self.last_point = solver.kkt.start(p, warm_start(solver.kkt, initial))
        elif self._first is not None:
            self.last_point = solver.kkt.start(p, self._first)
        self._first = None
        return self.solve_from(p, self.last_point, time_limit_ms)

    def solve_quickly(self, p: Array) -> Answer | None:
        """For an event loop: the answer for a flat p, or None if it takes ``solve`` more than a millisecond."""
        request, start = self._warm, self.last_point
        if start is None or self._cold_calls or not (request.plain and self._solver._is_quick):
            return None
        row = np.empty(request.width)
        row[request.engine.z] = start
        if not solve(self._workspace, self._quick_plan.record, row, p):
            return None
        self._failures = 0
        if self._audits.is_due(row.item(_NEWTON), self._sense * row.item(_OBJECTIVE)):  # and stays so
            return None
        self.last_point = row[request.engine.z]
        return RowAnswer(self._solver.layout, row, request)

    def solve_from(self, p: Array, start: Array | None, time_limit_ms: float | None = None) -> Answer:
        """For LISCO's own use: the same for a flat p, which is not checked, and a whole z or none."""
        solver, request = self._solver, self._cold if start is None else self._warm
        if self._cold_calls:
            request = request if start is None else self._interior
            self._cold_calls -= 1
        is_routine = request is self._warm
        if time_limit_ms is not None:
            request = replace(request, plan=request.plan.replace(seconds=check_time_limit(time_limit_ms)))
        row, engine = np.empty(request.width), request.engine
        if request.given:
            row[engine.z] = solver.kkt.start(p) if start is None else start
        is_usual = (
            solve(self._workspace, request.plan.record, row, p) if is_routine else engine.run(row, request.plan, p)
        )
        if is_routine:
            self._failures = 0 if is_usual else self._failures + 1
            self._cold_calls = _COLD_CALLS * (self._failures >= self._patience)
        is_audited = (
            is_routine and self._audits.is_due(row.item(_NEWTON), self._sense * row.item(_OBJECTIVE)) and is_usual
        )
        if is_usual and request.plain and not is_audited:
            self.last_point = row[engine.z]
            return RowAnswer(solver.layout, row, request)

        require_finite(solver.nlp, p)
        search = solver._search(start, request, row)
        if is_audited and start is not None:
            if has_improved := search.audit(start):
                core.lisco_reset(self._workspace.ctypes.data)
            self._audits.note(has_improved, search.iterations["newton"] - row.item(_NEWTON))
        answer = search.answer()
        if answer.status in _GOES_ON and math.isfinite(answer.certificate.kkt_error):
            self.last_point = search.best[engine.z]
        return answer
