"""Choosing `auto`'s route: attempts race on held-out points, and the best are chained.

An attempt is one start and one finish. Each begins afresh, so the time of a chain follows from those of its attempts,
with the untrained route charged for whatever all of them leave.
"""

from itertools import product

import numpy as np

from lisco_core.arrays import Array, Mask
from lisco_core.solving import Solver, routes
from lisco_core.solving.model import ModelSettings
from lisco_core.solving.routes import Route, Stage
from lisco_core.training.budget import TimeSlice
from lisco_core.training.evaluate.measuring import Outcomes, Tick, is_worse, run_steadily

_POLISH = Stage("semismooth", 6)
FINISHES: list[Route] = [
    (Stage("semismooth", 20),),
    *((Stage("warm", 40, mu), _POLISH) for mu in (1e-4, 1e-2, 1e-6)),
    (Stage("semismooth", 20, 0.03),),
]
_MORE_FINISHES: list[Route] = [(Stage("warm", 40, mu), _POLISH) for mu in (1e-3, 1e-5, 1e-7, 1e-1)]
_LEARNED_STEPS = 3, 12, 1, 6, 30, 2

_TAIL_WEIGHT = 0.05  # of the 99th percentile, beside the mean
_STEP_S = 5e-7  # charged for each step, which decides where the problem is too small for timing to
_MOST_MISSED = 0.005  # the share of points at which a route may reach a worse minimum than the untrained one does
_MOST_RIVALS = 2
_FIRST_POINTS, _FEWEST_ATTEMPTS = 6, 4


def _attempts(settings: ModelSettings, has_answers: bool) -> list[Route]:
    """The likeliest first, in case the time is short."""
    starts = [routes.PREDICTOR, *[routes.NEAREST] * has_answers]
    plain, more = ([(start, *finish) for finish in some for start in starts] for some in (FINISHES, _MORE_FINISHES))
    learned = [
        (routes.PREDICTOR, Stage("learned", steps, routes.AUTO_PATIENCE), *FINISHES[0])
        for steps in _LEARNED_STEPS * settings.has_learned_step
    ]
    return plain + learned + more


def _learns(attempt: Route) -> bool:
    return attempt[1].kind == "learned"


def _is_warm(attempt: Route) -> bool:
    return attempt[1].kind == "warm"


def _then(first: Outcomes, second: Outcomes) -> Outcomes:
    """The second runs where the first fails."""
    done = first.certified
    return Outcomes(
        done | second.certified,
        first.steps + ~done * second.steps,
        first.seconds + ~done * second.seconds,
        np.where(done, first.error, second.error),
        np.where(done, first.objective, second.objective),
        first.status,
    )


def _beside(first: Outcomes, rival: Outcomes) -> Outcomes:
    """The rival runs too, and the lower minimum counts."""
    objective = np.where(first.certified, np.minimum(first.objective, rival.objective), np.inf)
    return first._replace(seconds=first.seconds + first.certified * rival.seconds, objective=objective)


class Race:
    """``untrained`` and ``best_known`` cover the first of the points, as many as there was time for."""

    def __init__(self, solver: Solver, points: Array, untrained: Outcomes, best_known: Array) -> None:
        self._engine, self._points, self._untrained = solver.engine, points, untrained
        self._known = np.r_[best_known, np.full(len(points) - len(best_known), np.inf)]
        self._fallback_s = float(untrained.seconds[untrained.certified].mean())
        attempts = _attempts(solver.engine.settings, len(solver.engine.model.answers) > 0)
        self._results = dict.fromkeys(attempts, Outcomes.of([]))
        self._count = 0

    def run(self, time_slice: TimeSlice, tick: Tick) -> None:
        """Successive halving: twice the points for the better two thirds, until the points or the time run out."""
        while self._count < len(self._points):
            end, before = min(max(2 * self._count, _FIRST_POINTS), len(self._points)), time_slice.seconds_left
            if self._count:
                each = sum(outcomes.seconds.mean() for outcomes in self._results.values())
                end = min(end, self._count + int(before / (1.2 * each + 1e-4)))
            if end <= self._count:
                return
            for k, attempt in enumerate(list(self._results)):
                if not self._count and k >= _FEWEST_ATTEMPTS and time_slice.over:
                    del self._results[attempt]
                    continue
                more = run_steadily(self._engine, attempt, self._points[self._count : end])
                self._results[attempt] = self._results[attempt].joined(more)
                self._known[self._count : end] = np.minimum(self._known[self._count : end], more.objective)
                tick()
            self._count = end
            if end > _FIRST_POINTS:
                self._narrow()

    def _narrow(self) -> None:
        """Keep the attempts of the best chains."""
        ranked = list(dict.fromkeys(attempt for pair in self._ranked_pairs(each_first_once=True) for attempt in pair))
        keep = max(2 * len(self._results) // 3, _FEWEST_ATTEMPTS + 2)
        self._results = {attempt: self._results[attempt] for attempt in ranked[:keep]}

    def _missed(self, outcomes: Outcomes) -> Mask:
        return is_worse(outcomes.objective, self._known[: outcomes.points])

    def _cost(self, outcomes: Outcomes) -> float:
        """Over the points that have a solution. A worse minimum is charged as two failures."""
        feasible = np.isfinite(self._known[: outcomes.points])
        seconds = outcomes.seconds + _STEP_S * outcomes.steps
        seconds += self._fallback_s * (~outcomes.certified + 2 * self._missed(outcomes))
        seconds = np.sort(seconds[feasible])
        return float(seconds.mean() + _TAIL_WEIGHT * seconds[int(0.99 * len(seconds))]) if len(seconds) else 0.0

    def _ranked_pairs(self, each_first_once: bool = False) -> list[tuple[Route, Route]]:
        results = self._results
        alone = {attempt: self._cost(outcomes) for attempt, outcomes in results.items()}

        def rank(pair: tuple[Route, Route]) -> float:
            # Where the first never failed, the second is one that is good by itself and finishes another way.
            alike = _is_warm(pair[0]) == _is_warm(pair[1])
            return self._cost(_then(results[pair[0]], results[pair[1]])) + 1e-3 * alone[pair[1]] * (1 + 3 * alike)

        pairs = sorted(((a, b) for a, b in product(results, repeat=2) if a != b and not _learns(b)), key=rank)
        best_for_each = {first: (first, second) for first, second in reversed(pairs)}
        return sorted(best_for_each.values(), key=pairs.index) if each_first_once else pairs

    def _is_as_good(self, outcomes: Outcomes) -> bool:
        """In its minima, on the points that the untrained route has seen too."""
        both = slice(min(outcomes.points, self._untrained.points))
        ours, theirs = (self._missed(each.at(both)).sum() for each in (outcomes, self._untrained))
        return bool(ours <= theirs + _MOST_MISSED * both.stop)

    def best(self) -> tuple[Route, tuple[Route, ...]]:
        """The route, and the rivals that run beside it. Both are empty if no route reaches minima as good."""
        for first, second in self._ranked_pairs():
            outcomes = _then(self._results[first], self._results[second])
            rivals: list[Route] = []
            # Where a problem has several minima, each start follows its own.
            while len(rivals) < _MOST_RIVALS and self._missed(outcomes).mean() > _MOST_MISSED:
                tried = {attempt: _beside(outcomes, other) for attempt, other in self._results.items()}
                rival = min(tried, key=lambda attempt: self._cost(tried[attempt]))
                if self._cost(tried[rival]) >= self._cost(outcomes):
                    break
                outcomes = tried[rival]
                rivals.append(rival)
            if self._is_as_good(outcomes):
                return (*self._trimmed(first), *second), tuple(rivals)
        return (), ()

    def _trimmed(self, attempt: Route) -> Route:
        """With its Newton steps limited to about what its successes took, so that a failure is noticed early."""
        start, finish, *rest = attempt
        outcomes = self._results[attempt]
        if _learns(attempt) or outcomes.certified.sum() < 50:
            return attempt
        enough = int(1.5 * np.percentile(outcomes.steps[outcomes.certified], 98)) + 4
        return start, finish._replace(steps=min(finish.steps, enough)), *rest
