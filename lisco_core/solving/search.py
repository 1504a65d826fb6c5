"""One solve beyond the first compiled call: other starts, IPOPT, the way out of a saddle, and the verdict."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from lisco_core.solving import diagnosis, routes
from lisco_core.solving.answer import Answer, Stage, Status
from lisco_core.solving.compiled import Compiled, judging, plan_of
from lisco_core.solving.curvature import LocalModel
from lisco_core.solving.ipopt import Ipopt
from lisco_core.solving.kernels.state import Column
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.reading import Layout, RowAnswer, found_by, solved_message
from lisco_core.solving.request import Request

_IPOPT_MARGIN = 0.01  # IPOPT goes on to this share of the tolerance, as interior points near a limit are rough
_HUGE = 1e15
_ESCAPES = 8


def _error(row: Array) -> float:
    return math.inf if math.isnan(row[Column.KKT_ERROR]) else row[Column.KKT_ERROR]


class Search:
    """Keeps the best point, the counts and the trace across stages."""

    def __init__(self, layout: Layout, untrained: Compiled, ipopt: Ipopt, request: Request, row: Array) -> None:
        """``row`` is what the request's own plan gave."""
        self.layout, self.compiled, self.kkt = layout, layout.compiled, layout.compiled.kkt
        self.untrained = untrained
        self.ipopt, self.request, self.p = ipopt, request, row[layout.compiled.p]
        self.began = time.monotonic() - row[Column.SECONDS]
        self.iterations = {"learned": 0, "newton": 0, "ipopt": 0}
        self.trace: list[dict[str, Any]] = []
        self.best, self.stage = row, found_by(row, request.start)
        self.failure: tuple[Status, str] | None = None
        self._count(row, request.start)

    @property
    def certified(self) -> bool:
        return self.best[Column.CERTIFIED] == 1

    def _seconds_left(self) -> float:
        return self.request.plan.seconds - (time.monotonic() - self.began)

    def _steps_left(self) -> int:
        return self.request.plan.max_iterations - sum(self.iterations.values())

    def _over(self) -> bool:
        return self._steps_left() <= 0 or self._seconds_left() <= 0

    def _count(self, row: Array, start: Stage | None) -> None:
        learned, newton = int(row[Column.LEARNED]), int(row[Column.NEWTON])
        self.iterations["learned"] += learned
        self.iterations["newton"] += newton
        stages = [start, *["learned"] * learned, *["newton"] * newton]
        errors = row[self.compiled.width :].tolist()
        self.trace += [{"stage": s, "kkt_error": e} for s, e in zip(stages, errors, strict=False) if s]

    def _offer(self, row: Array, stage: Stage) -> None:
        if _error(row) < _error(self.best):
            self.best, self.stage = row, stage

    def _judge(self, z: Array) -> Array:
        return self.compiled.solve(self.p, z, judging(self.request.tolerance))

    def _follow(self, compiled: Compiled, route: routes.Route, z: Array | None = None) -> Array:
        """One more route, within what is left of the request's limits."""
        plan = plan_of(route, self.request.tolerance, self._steps_left(), self._seconds_left())
        row = compiled.solve(self.p, z, plan, 1 + sum(stage.steps for stage in route) if self.request.trace else 0)
        self._count(row, None)
        return row

    def _newton(self, z: Array, interior: bool = False) -> Array:
        """Newton from z in the untrained units, along the central path first if ``interior``."""
        return self._follow(self.untrained, (routes.GIVEN, *(routes.COLD if interior else [routes.SEMISMOOTH])), z)

    def _run_ipopt(self, w: Array) -> tuple[Array, Array, str]:
        """IPOPT's best row, polished by Newton if it falls short; its last point; and its status."""
        best: Array | None = None

        def watch(z: Array) -> bool:
            nonlocal best
            row = self._judge(z)
            if best is not None:  # the first call shows the start
                self.iterations["ipopt"] += 1
                self.trace.append({"stage": "ipopt", "kkt_error": float(row[Column.KKT_ERROR])})
            best = row if best is None or _error(row) < _error(best) else best
            return self._over() or _error(row) <= _IPOPT_MARGIN * self.request.tolerance

        last, status = self.ipopt.run(self.p, w, watch)
        rows = [self._judge(last), *([] if best is None else [best])]
        hopeless = status in ("Infeasible_Problem_Detected", "Diverging_Iterates")
        if not (min(map(_error, rows)) <= self.request.tolerance or hopeless or self._over()):
            rows.append(self._newton(min(rows, key=_error)[self.compiled.z]))
        return min(rows, key=_error), last, status

    def _usable(self, z: Array) -> Array | None:
        """z, or a point nearby if the problem or its derivatives are undefined at z, as log(x) is at 0."""
        for candidate in (z, *self._nudged(z)):
            if _error(self._judge(candidate)) < math.inf:
                return candidate
        return None

    def _nudged(self, z: Array) -> Iterator[Array]:
        nlp, nw = self.kkt.nlp, self.kkt.nw
        w, spread = np.nan_to_num(z[:nw]), np.linspace(1, 0.5, nw)
        for size in (0.01, -0.01, 1.5, -1.5, 100):
            margin = 0.01 * spread * np.minimum(nlp.upper - nlp.lower, 1)
            moved = (w + size * spread * np.maximum(abs(w), 1)).clip(nlp.lower + margin, nlp.upper - margin)
            yield np.r_[moved, np.zeros(self.kkt.nz - nw)]

    def fall_back(self, given: Array | None) -> None:
        """Try what the method allows after its first route failed. ``given`` is the request's warm start."""
        method, kkt = self.request.method, self.kkt
        if self.certified or method == "learned" or self._over():
            return
        guess = kkt.guess if given is None or method == "auto" else given
        start = self._usable(guess)
        if start is None and _error(self.best) == math.inf:
            return
        start = self.best[self.compiled.z] if start is None else start

        # Each of Newton's two forms gets its turn from the guess, unless the first route was just that.
        tried = self.request.route == routes.UNTRAINED and start is guess
        for interior in () if method == "ipopt" else (False,) if tried else (True, False):
            row = self._newton(start, interior)
            self._offer(row, found_by(row, "initial"))
            if self.certified or self._over():
                return
        if method != "newton":
            self._last_resort(start[: kkt.nw])

    def _last_resort(self, w: Array) -> None:
        row, last, status = self._run_ipopt(w)
        self._offer(row, "ipopt")
        if self.certified:
            return
        final = self._judge(last)
        if status == "Diverging_Iterates" or abs(last[: self.kkt.nw]).max() > _HUGE:
            self.failure = (
                "diverged",
                "The variables grew without end. Is the objective bounded? Add the missing limit.",
            )
        elif status in ("Infeasible_Problem_Detected", "Restoration_Failed") and (
            final[Column.PRIMAL_FEASIBILITY] > self.request.tolerance
        ):
            self.best = final
            self.failure = "infeasible", diagnosis.conflict(self.kkt, last, self.p, self.request.tolerance)
        elif status not in ("User_Requested_Stop", "Maximum_Iterations_Exceeded"):
            self.failure = (
                "numerical_error",
                f"No stage got below a KKT error of {_error(self.best):.3g} (IPOPT: {status}). The problem may be "
                "badly scaled, not smooth or without multipliers at its solution, or the tolerance too tight.",
            )

    def _local_models(self) -> tuple[LocalModel, LocalModel]:
        """At the best point, and at that point refined as far as it goes, where active limits are clear-cut."""
        z = self.best[self.compiled.z]
        plan = plan_of((routes.GIVEN, routes.SEMISMOOTH), 0.0, 10)
        refined = self.compiled.solve(self.p, z, plan)[self.compiled.z]
        w, refined_w = z[: self.kkt.nw], refined[: self.kkt.nw]
        if abs(refined_w - w).max() > 0.05 * (1 + abs(w).max()):  # it slid off a saddle
            refined = z
        return LocalModel(self.kkt, z, self.p), LocalModel(self.kkt, refined, self.p)

    def _escape(self, direction: Array) -> bool:
        """Look for a certified point with a lower objective, from a step along negative curvature."""
        z, nw = self.best[self.compiled.z], self.kkt.nw
        stages: tuple[Stage, ...] = "newton", "ipopt"
        for stage in stages:
            for length in (0.1, -0.1):
                if self._over():
                    return False
                moved = np.r_[z[:nw] + length * direction, z[nw:]]
                row = self._newton(moved) if stage == "newton" else self._run_ipopt(moved[:nw])[0]
                if self._take_if_lower(row, stage, 1e-9):
                    return True
        return False

    def try_second_starts(self) -> None:
        """Run the model's rival routes and solve from its further starts too, and keep the best minimum."""
        for route in self.compiled.settings.rivals:
            if not self._over():
                row = self._follow(self.compiled, route)
                self._take_if_lower(row, found_by(row, "initial"), 1e-6)
        for z in self.compiled.second_starts:
            if not self._over():
                self._take_if_lower(self._follow(self.compiled, (routes.GIVEN, *routes.COLD), z), "newton", 1e-6)

    def _take_if_lower(self, row: Array, stage: Stage, margin: float) -> bool:
        level = self.best[Column.OBJECTIVE]
        gain = (level - row[Column.OBJECTIVE]) * (-1 if self.kkt.nlp.maximize else 1)
        if not (row[Column.CERTIFIED] and gain > margin * (1 + abs(level))):
            return False
        self.best, self.stage = row, stage
        return True

    def _verdict(self) -> tuple[Status, str]:
        if self.certified:
            return "solved", solved_message(self.stage)
        if self.failure:
            return self.failure
        error = _error(self.best)
        if error == math.inf:
            names = diagnosis.undefined(self.kkt, self.best[self.compiled.w], self.p) or "the KKT conditions"
            return "numerical_error", (
                f"The value or a derivative of {names} is not finite at the starting point. "
                "Check the parameters, or give an `initial` or bounds where it is defined."
            )
        reached = f"The best point has a KKT error of {error:.3g}."
        if self._seconds_left() <= 0:
            return "time_limit", f"The time limit was reached. {reached} Raise `time_limit_ms`."
        if self._steps_left() <= 0:
            return "iteration_limit", f"The iteration limit was reached. {reached} Raise `max_iterations`."
        advice = "" if self.request.method in ("auto", "ipopt") else " Method `auto` tries further stages."
        return "iteration_limit", f"The iterations stopped making progress. {reached}{advice}"

    def answer(self) -> Answer:
        request, extra_warnings = self.request, []
        second_order = sensitivities = None
        if self.certified and (request.second_order or request.sensitivities):
            rough, refined = self._local_models()
            for _ in range(_ESCAPES if request.second_order and request.method == "auto" else 0):
                direction = refined.descent()
                if direction is None or not self._escape(direction):
                    break
                rough, refined = self._local_models()
            second_order = refined.verdict(rough) if request.second_order else None
            if request.sensitivities:
                sensitivities, reason = refined.sensitivities()
                extra_warnings += [f"Some sensitivities do not exist here and are null: {reason}."] if reason else []
        elif request.sensitivities:
            sensitivities = np.full((self.kkt.nw, self.kkt.np), np.nan)
            extra_warnings.append("The sensitivities are null: the point is not certified.")

        answer = RowAnswer(self.layout, self.best, request)
        answer.status, answer.message = self._verdict()
        answer.solved_by = self.stage if self.certified else None
        answer.iterations = self.iterations
        answer.warnings += extra_warnings
        if request.trace:
            answer.trace = self.trace
        if request.second_order:
            answer.certificate.second_order = second_order or "inconclusive"
        if sensitivities is not None:
            nlp = self.kkt.nlp
            answer.sensitivities = {
                v.name: {
                    q.name: np.ascontiguousarray(sensitivities[v.span, q.span]).reshape(v.shape + q.shape)[()]
                    for q in nlp.parameters
                }
                for v in nlp.variables
                if v.name in answer.primal
            }
        answer.solve_time_ms = 1e3 * (time.monotonic() - self.began)
        return answer
