"""The attempts on one instance: how each is run, what they have used up, and what they have shown."""

import math
import time
from typing import Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column, Ending
from lisco_core.results.answer import SolvedBy
from lisco_core.solving import routes
from lisco_core.solving.engine import Engine, judging, plan_of
from lisco_core.solving.fallback.ipopt import Ipopt
from lisco_core.solving.lazy_answer import found_by
from lisco_core.solving.request import Request
from lisco_core.solving.trace import ipopt_entry, read_trace

_IPOPT_MARGIN = 0.01  # IPOPT goes on to this share of the tolerance, as interior points near a limit are rough
_IPOPT_PATIENCE = 10  # but for no more iterations than this
_IPOPT_IDLE, _PROGRESS = 100, 0.9  # iterations in which the violation has not fallen to this share
_ENDLESS = 1e15
# An enum's member takes longer to look up than a row's entry.
_CERTIFIED, _ERROR, _VIOLATION = map(int, (Column.CERTIFIED, Column.KKT_ERROR, Column.PRIMAL_FEASIBILITY))
_LEARNED, _NEWTON, _ENDING, _DEAD_END = map(int, (Column.LEARNED, Column.NEWTON, Column.ENDING, Ending.INFEASIBLE))


def error_of(row: Array) -> float:
    return math.inf if math.isnan(error := row.item(_ERROR)) else error


def violation_of(row: Array) -> float:
    return math.inf if math.isnan(violation := row.item(_VIOLATION)) else violation


class Attempts:
    """Keeps the best point, the counts, the trace and the evidence for a verdict across routes."""

    def __init__(self, engine: Engine, untrained: Engine, ipopt: Ipopt, request: Request, row: Array) -> None:
        """``row`` is what the request's own plan gave."""
        self.engine, self.untrained, self.kkt = engine, untrained, engine.kkt
        self.ipopt, self.request, self.p = ipopt, request, row[engine.p]
        self.began = time.monotonic() - row[Column.SECONDS]
        self.iterations = {"learned": 0, "newton": 0, "ipopt": 0}
        self.stages = request.engine.stages_run(request.route, row, request.is_warm)
        self.trace: list[dict[str, Any]] = []
        self.best, self.stage = row, found_by(row, request.start)
        self.dead_ends: list[Array] = []  # rows at local minima of the violation
        self.closest = row  # the one with the least violation
        self.in_doubt = False  # whether that one is closer than the dead ends, and leads to none
        self.runaway: Array | None = None  # a feasible row, far out, whose objective is below all others
        self.feasible = False  # whether any point was
        self.lowest = math.inf  # the least cost that an attempt ended with at a feasible point
        self.ipopt_status: str | None = None
        self.ipopt_confirms = False  # that it finds no feasible point either
        self._note(row, request.start)

    @property
    def certified(self) -> bool:
        return self.best.item(_CERTIFIED) == 1

    def seconds_left(self) -> float:
        return self.request.plan.seconds - (time.monotonic() - self.began)

    def steps_left(self) -> int:
        return self.request.plan.max_iterations - sum(self.iterations.values())

    def over(self) -> bool:
        return self.steps_left() <= 0 or self.seconds_left() <= 0

    def cost(self, row: Array) -> float:
        """The objective, in the sign in which less is better."""
        return float(row[Column.OBJECTIVE]) * (-1 if self.kkt.nlp.maximize else 1)

    def _note(self, row: Array, start: SolvedBy | None) -> None:
        learned, newton = int(row.item(_LEARNED)), int(row.item(_NEWTON))
        self.iterations["learned"] += learned
        self.iterations["newton"] += newton
        if self.request.trace:
            self.trace += read_trace(
                self.request.traced(row) if start else row, self.engine.width, start, self.stages[0]
            )
        if violation_of(row) <= self.request.tolerance:
            self.feasible, self.lowest = True, min(self.lowest, self.cost(row))
        self.closest = min(self.closest, row, key=violation_of)
        if row.item(_ENDING) == _DEAD_END:
            self.dead_ends.append(row)

    def offer(self, row: Array, stage: SolvedBy) -> None:
        """Keep the row if it is the best. Without an objective, a feasible point needs no multipliers at all."""
        if violation_of(row) <= self.request.tolerance < error_of(row):
            bare = self.judge(np.pad(row[self.engine.w], (0, self.kkt.nz - self.kkt.nw)))
            row = bare if bare[Column.CERTIFIED] else row
        if error_of(row) < error_of(self.best):
            self.best, self.stage = row, stage

    def take_if_lower(self, row: Array, stage: SolvedBy, margin: float) -> bool:
        """Prefer another certified point if its objective is better."""
        level = self.cost(self.best)
        if not (row[Column.CERTIFIED] and level - self.cost(row) > margin * (1 + abs(level))):
            return False
        self.best, self.stage = row, stage
        return True

    def judge(self, z: Array) -> Array:
        return self.engine.solve(self.p, z, judging(self.request.tolerance))

    def follow(self, engine: Engine, route: routes.Route, z: Array | None = None) -> Array:
        """One more route, within what is left of the request's limits."""
        plan = plan_of(route, self.request.tolerance, self.steps_left(), self.seconds_left())
        row = engine.solve(self.p, z, plan, sum(stage.steps for stage in route) if self.request.trace else None)
        self._note(row, None)
        self.stages += engine.stages_run(route, row)[route[0].kind == "given" :]
        return row

    def run_ipopt(self, w: Array, relaxation: float, expects_conflict: bool = False) -> Array:
        """IPOPT's best row, polished by Newton if it falls short.

        Near the edge of feasibility it can circle for thousands of iterations. So where other attempts agree on a
        conflict, it is stopped once it has ceased to lower the violation.
        """
        tolerance, passing = self.request.tolerance, 0
        least_violation, idle = math.inf, 0
        seen: list[Array] = []  # its best row

        def watch(z: Array) -> bool:
            nonlocal passing, least_violation, idle
            row = self.judge(z)
            if seen:  # the first call shows the start
                self.iterations["ipopt"] += 1
                self.trace.append(ipopt_entry(row))
            seen[:] = [min([*seen, row], key=error_of)]
            self.feasible |= violation_of(row) <= tolerance
            passing += error_of(seen[0]) <= tolerance
            idle += 1
            if violation_of(row) < _PROGRESS * least_violation:
                least_violation, idle = violation_of(row), 0
            self.ipopt_confirms = expects_conflict and not self.feasible and idle > _IPOPT_IDLE
            if self.ipopt_confirms:
                return True
            return self.over() or error_of(row) <= _IPOPT_MARGIN * tolerance or passing > _IPOPT_PATIENCE

        self.stages.append("ipopt")
        z, self.ipopt_status = self.ipopt.run(self.p, w, watch, relaxation)
        last = self.judge(z)
        best, size = min([last, *seen], key=error_of), abs(z[: self.kkt.nw]).max()
        if error_of(best) <= tolerance:
            return best
        if size > _ENDLESS:
            # Rounding grows with the point, so feasibility is judged against its size.
            feasible = violation_of(last) <= 1e-12 * size
            if feasible and self.cost(last) < -1e6 * (1 + abs(np.nan_to_num(self.cost(self.judge(self.kkt.guess))))):
                self.runaway = last
        elif self.ipopt_status == "Infeasible_Problem_Detected" and violation_of(last) > tolerance:
            self.ipopt_confirms = True
            self.dead_ends.append(last)
        elif not self.over():
            polished = self.follow(self.untrained, (routes.GIVEN, routes.SEMISMOOTH), best[self.engine.z])
            best = min(best, polished, key=error_of)
        return best
