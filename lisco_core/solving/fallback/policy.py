"""One solve beyond the first compiled call: other routes and starts, IPOPT, and the way out of a saddle."""

import math
import time
from collections.abc import Generator, Iterator
from functools import lru_cache
from itertools import chain, islice

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Analyse, Analysis, Column, InteriorMode
from lisco_core.results.answer import Answer, SecondOrder, SolvedBy
from lisco_core.solving import routes
from lisco_core.solving.engine import Engine, Plan, judging, plan_of
from lisco_core.solving.fallback import starts, status
from lisco_core.solving.fallback.evidence import Attempts, error_of
from lisco_core.solving.fallback.ipopt import Ipopt
from lisco_core.solving.lazy_answer import RowAnswer, RowLayout, found_by, solved_message
from lisco_core.solving.request import Request, first_route
from lisco_core.solving.second_order import LocalModel
from lisco_core.solving.untrained import untrained_route

_COLD = routes.GIVEN, *routes.COLD
_SEMISMOOTH = routes.GIVEN, routes.SEMISMOOTH
_RESTORING = routes.GIVEN, routes.Stage("interior", 400, InteriorMode.FEASIBILITY_FIRST), routes.SEMISMOOTH
_ELASTIC = routes.GIVEN, routes.Stage("interior", 200, InteriorMode.ELASTIC), routes.SEMISMOOTH
_PATIENT = routes.GIVEN, routes.Stage("interior", 3000, InteriorMode.PATIENT), routes.SEMISMOOTH

_TINY, _LARGE = 40, 3000  # unknowns, up to which starts cost next to nothing, and from which they are dear
_SMALL = 500  # unknowns, up to which agreeing starts settle a conflict without IPOPT
_TIGHT, _LOOSE = 1e-12, 1e-8  # how far IPOPT relaxes the limits: a loose one helps where they leave no interior
_CLEARLY_LOWER = 1e-4  # than two certified points of one minimum differ
_MOST_STARTS, _ESCAPES = 48, 8

_Finding = tuple[Array, SolvedBy]  # a row, and who gets the credit for it


@lru_cache(16)
def _curvature_plan(tolerance: float) -> Plan:
    return judging(tolerance, routes.UNTOUCHED).replace(analysis=Analyse.CURVATURE)


class Search(Attempts):
    """Decides what to try next, and makes the answer."""

    def __init__(self, layout: RowLayout, untrained: Engine, ipopt: Ipopt, request: Request, row: Array) -> None:
        super().__init__(layout.engine, untrained, ipopt, request, row)
        self.layout, self.first = layout, row
        self._exhausted = False
        self._rushed = False

    def fall_back(self, given: Array | None) -> None:
        """Try what the method allows after its first route failed. ``given`` is the request's warm start."""
        if self.certified or self.request.method == "learned" or self.over():
            return
        for row, stage in self._findings(given):
            self.offer(row, stage)
            if self.certified or self.runaway is not None or self.over():
                return
        self._exhausted = True

    def audit(self, start: Array) -> bool:
        """Returns whether the interior method, from the start of a certified solve, reaches a lower minimum."""
        return not self.over() and self.take_if_lower(*self._by_newton(_COLD, start), _CLEARLY_LOWER)

    def _findings(self, given: Array | None) -> Iterator[_Finding]:
        """The attempts in order, each run only when it is asked for. Those of `auto` include every other method's."""
        guess = self.kkt.start(self.p)
        given = None if given is None else self.kkt.start(self.p, given)
        own = self._own_starts(guess, given)
        if not own:
            return
        if self.request.method == "ipopt":
            yield from self._ipopt_alone(own)
            return
        yield from self._interior_method(own, guess)
        further = self._further_starts(own[-1])
        if (yield from self._confirm_conflict(own, further)):
            return
        yield from self._slower_methods(own, given)
        yield from self._distant_starts(further)
        if self.request.method == "auto" and not self.ipopt_confirms:
            yield from self._by_ipopt(own, _LOOSE)
        yield from self._follow_closest_point()

    def _own_starts(self, guess: Array, given: Array | None) -> list[Array]:
        """The request's warm start and the guess. If neither is usable, the best point so far, if that is."""
        wanted = [guess] if given is None else [given] if self.request.method == "ipopt" else [given, guess]
        own = [z for z in map(self._usable, wanted) if z is not None]
        if not own and error_of(self.best) < math.inf:
            return [self.best[self.engine.z]]
        return own

    def _ipopt_alone(self, own: list[Array]) -> Iterator[_Finding]:
        yield from self._by_ipopt(own, _TIGHT)
        if not self.dead_ends:
            yield from self._by_ipopt(own, _LOOSE)

    def _interior_method(self, own: list[Array], guess: Array) -> Iterator[_Finding]:
        """From each start, unless that was the request's first route."""
        for z in own:
            if not (z is guess and self.request.route == untrained_route(self.kkt)):
                yield self._by_newton(_COLD, z)

    def _confirm_conflict(self, own: list[Array], further: Iterator[Array]) -> Generator[_Finding, None, bool]:
        """Other starts either find a feasible point or confirm a conflict. Returns whether they confirmed one."""
        if self.feasible or not self.dead_ends:
            return False
        for z in self._second_opinions(own[-1], further):
            ends = len(self.dead_ends)
            yield from self._from_afar(_RESTORING, z)
            if status.agreeing(self) <= ends:
                return False
        if self.request.method == "auto" and self.kkt.nz > _SMALL:  # few starts were tried, and all may lie in one trap
            yield from self._by_ipopt(own, _LOOSE)
        return True

    def _slower_methods(self, own: list[Array], given: Array | None) -> Iterator[_Finding]:
        """Newton's other routes, and for `auto` IPOPT and the other methods' first routes."""
        kkt = self.kkt
        is_auto = self.request.method == "auto"
        # A large problem on which the interior method made no headway goes to IPOPT before anything slow.
        hurried = is_auto and kkt.nz > _LARGE and not self.dead_ends
        if hurried:
            yield from self._by_ipopt(own, _TIGHT)
        for route in (
            (_SEMISMOOTH, _PATIENT) if self.dead_ends or kkt.first_lam == kkt.nw else (_SEMISMOOTH, _ELASTIC, _PATIENT)
        ):
            yield from (self._by_newton(route, z) for z in own)
        if is_auto:
            yield from self._by_ipopt([] if hurried else own, _TIGHT)
            yield from self._by_other_methods(given)

    def _distant_starts(self, further: Iterator[Array]) -> Iterator[_Finding]:
        for k in range(self._affordable(8 if self.kkt.nz <= _LARGE else 2)):
            yield from self._from_afar(_RESTORING if k % 2 and not self.feasible else _COLD, next(further))

    def _follow_closest_point(self) -> Iterator[_Finding]:
        """A point that came much closer to feasible casts doubt on a conflict, unless it leads to one too."""
        if status.is_contradicted(self):
            ends = len(self.dead_ends)
            yield self._by_newton(_RESTORING, self.closest[self.engine.z])
            self.in_doubt = len(self.dead_ends) == ends

    def _second_opinions(self, own: Array, further: Iterator[Array]) -> Iterator[Array]:
        """The starts that must all end at the same conflict before the search is called off.

        The first start is among them, since it may have been the objective that led from there into a trap.
        """
        row = self.dead_ends[-1]
        is_slight = row[Column.PRIMAL_FEASIBILITY] < 1e-3 * abs(row[self.engine.w]).max()
        if self.engine is self.untrained or self.kkt.nz <= _TINY or is_slight:
            return chain([own], islice(further, self._affordable(6 if is_slight else 4)))
        return islice(further, 2)  # a controller cannot wait, and its trained route has failed too

    def _affordable(self, fewest: int) -> int:
        """How many further starts to try: more on a smaller problem."""
        return min(max(_LARGE // self.kkt.nz, fewest), _MOST_STARTS)

    def _by_newton(self, route: routes.Route, z: Array) -> _Finding:
        row = self.follow(self.untrained, route, z)
        return row, found_by(row, "initial")

    def _from_afar(self, route: routes.Route, z: Array) -> Iterator[_Finding]:
        """Far out, an objective may be flat and high. Such a plateau meets the KKT conditions, but is no answer."""
        row, stage = self._by_newton(route, z)
        if stage == "newton" and not self.cost(row) > self.lowest + 1e-3 * (1 + abs(self.lowest)):
            yield row, stage

    def _by_ipopt(self, points: list[Array], relaxation: float) -> Iterator[_Finding]:
        for z in points:
            yield self.run_ipopt(z[: self.kkt.nw], relaxation, status.agreeing(self) > 1), "ipopt"

    def _by_other_methods(self, given: Array | None) -> Iterator[_Finding]:
        """The first routes of `newton` and `learned`, where a trained version's differ from that of `auto`."""
        settings = self.engine.settings
        for method in ("newton", "learned") if settings.has_learned_step else ():
            route = first_route(method, settings, given is not None, None)
            if route and route != self.request.route:
                row = self.follow(self.engine, route, given)
                yield row, found_by(row, self.request.start)

    def _further_starts(self, z: Array) -> Iterator[Array]:
        """Stored answers, nearest first, in turn with the states held still and then points scattered about z."""
        stored = min(len(self.engine.model.answers), 4)
        others = chain(starts.held(self.kkt, z, self.p), starts.scattered(self.kkt, z, 2 * _MOST_STARTS))
        for k, point in enumerate(others):
            if k < stored:
                nearest = plan_of((routes.Stage("nearest", 0, k),), 0.0)
                yield self.engine.solve(self.p, None, nearest)[self.engine.z]
            yield point

    def _usable(self, z: Array) -> Array | None:
        """z, or a point nearby if the problem or its derivatives are undefined at z."""
        if error_of(self.judge(z)) < math.inf:
            return z
        return next((near for near in starts.nudged(self.kkt, z) if error_of(self.judge(near)) < math.inf), None)

    def try_second_starts(self) -> None:
        """Run the model's rival routes and solve from its further starts too, and keep the best minimum."""
        for route in self.engine.settings.rivals:
            if not self.over():
                row = self.follow(self.engine, route)
                self.take_if_lower(row, found_by(row, "initial"), 1e-6)
        for z in self.engine.second_starts:
            if not self.over():
                self.take_if_lower(self.follow(self.engine, _COLD, z), "newton", 1e-6)

    def _refined(self) -> Array:
        """The best point, refined as far as it goes, so that the active limits are clear-cut."""
        z, nw = self.best[self.engine.z], self.kkt.nw
        refined = self.engine.solve(self.p, z, plan_of(_SEMISMOOTH, 0.0, 10, self.seconds_left()))[self.engine.z]
        slid_off_a_saddle = abs(refined[:nw] - z[:nw]).max() > 0.05 * (1 + abs(z[:nw]).max())
        return z if slid_off_a_saddle else refined

    def _has_time(self, seconds: float) -> bool:
        enough = seconds < self.seconds_left()
        self._rushed |= not enough
        return enough

    def _escape(self, direction: Array) -> bool:
        """Look for a certified point with a lower objective, from a step along negative curvature."""
        z, nw = self.best[self.engine.z], self.kkt.nw
        for route in (_SEMISMOOTH, _COLD, None):
            for length in (0.1, -0.1):
                if self.over():
                    return False
                moved = np.r_[z[:nw] + length * direction, z[nw:]]
                row = self.follow(self.untrained, route, moved) if route else self.run_ipopt(moved[:nw], _TIGHT)
                if self.take_if_lower(row, "newton" if route else "ipopt", 1e-9):
                    return True
        return False

    def _is_clear_minimum(self) -> bool:
        plan = _curvature_plan(self.request.tolerance)
        analysis = self.engine.analysing.analyse(self.p, self.best[self.engine.z], plan, len(Analysis))
        return bool(analysis[Analysis.IS_MINIMUM])

    def _second_order(self) -> SecondOrder:
        """Judge the best point, after `auto` has left any saddle."""
        escapes = _ESCAPES if self.request.method == "auto" else 0
        while self.seconds_left() > 0:
            if self._is_clear_minimum():
                return "minimum"
            model = LocalModel(self.kkt, self._refined(), self.p, self._has_time)
            direction = model.descent() if escapes else None
            if direction is None or not self._escape(direction):
                return model.verdict(self.best[self.engine.z])
            escapes -= 1
        return "inconclusive"

    def answer(self) -> Answer:
        request = self.request
        second_order = self._second_order() if self.certified and request.second_order else None
        is_rushed = second_order == "inconclusive" and (self._rushed or self.seconds_left() <= 0)
        outcome = ("solved", solved_message(self.stage)) if self.certified else status.failure(self, self._exhausted)
        answer = RowAnswer(self.layout, self.best, request)
        answer.status, answer.explanation = outcome
        answer.solved_by = self.stage if self.certified else None
        answer.iterations = self.iterations
        answer.stages = self.stages
        if (wanted := request.sensitivities) and self.best is not self.first:
            plan = wanted.added_to(judging(request.tolerance, routes.UNTOUCHED))
            answer.analysis = self.engine.differentiating.analyse(self.p, answer.z, plan, wanted.width)
        if is_rushed:
            answer.warnings += ["The time limit cut the second-order check short."]
        if request.trace:
            answer.trace = self.trace
        if request.second_order:
            answer.certificate.second_order = second_order or "inconclusive"
        answer.solve_time_ms = 1e3 * (time.monotonic() - self.began)
        return answer
