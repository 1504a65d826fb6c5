"""Training for a loop's warm calls: race, then check the winner's whole calls against the untrained stream's."""

import math
import time
from collections.abc import Callable

import numpy as np

from lisco_core.arrays import Array
from lisco_core.results.report import FEWEST_POINTS, LoopReport
from lisco_core.solving import Model, Solver, routes
from lisco_core.solving.model import AUDIT_GAP, LoopSettings
from lisco_core.training.evaluate.measuring import Outcomes, Tick, clock, is_worse
from lisco_core.training.evaluate.plain_ipopt import time_ipopt
from lisco_core.training.evaluate.reporting import gain_over, route_report, times
from lisco_core.training.loop.calls import Calls, follow, simulate
from lisco_core.training.loop.race import Race
from lisco_core.training.options import DEFAULT_BUDGET_S, TrainingOptions
from lisco_core.training.progress import Tracker

_ORDERED_SHARE, _UNASKED_SHARE = 0.5, 0.1  # of the budget, at most
_LEAST_UNASKED_S = 20
_FEWEST_CALLS, _FEWEST_UNASKED = 9, 100
_STARTS = 1000
_HELD_OUT, _MOST_HELD_OUT = 0.35, 300
_WORTH_KEEPING = 0.9  # the share of the untrained mean time, at most
_MOST_WORSE = 0.01  # the share of calls that may end on a worse minimum than the untrained stream's
_RARE_AUDITS = 10  # times the usual gap, in a loop at which none found anything
_HARD = 90  # a failure is charged the mean untrained time from this percentile on, as it is hard calls that fail
_TURN = 10  # calls
_REPLAYS, _MOST_BY_IPOPT = 80, 100  # of the held-out calls, that a whole race takes; calls
_CACHE_BYTES = 4 << 20


def begin_loop(
    solver: Solver,
    options: TrainingOptions,
    samples: Array | None,
    logged: Callable[[Solver], Calls] | None,
    ipopt: Outcomes,
    tracker: Tracker,
) -> "LoopTraining | None":
    """Find the calls, and keep time back for them. A controller runs its own loops unasked, if the budget has room."""
    budget = tracker.budget
    has_room = _LEAST_UNASKED_S <= budget.seconds < math.inf and options.recipe == "default"
    if not (options.ordered or (has_room and samples is None and solver.nlp.is_controller)):
        return None
    seconds = (_ORDERED_SHARE if options.ordered else _UNASKED_SHARE) * (options.time_budget_s or DEFAULT_BUDGET_S)
    if logged:
        calls = logged(solver)
    elif samples is not None:
        calls = follow(solver, samples, 0.3 * seconds, tracker.tick)
    else:
        starts = np.random.default_rng([options.seed, 2]).uniform(*solver.nlp.sampling_box, (_STARTS, solver.kkt.np))
        calls = simulate(solver, starts, 0.3 * seconds, tracker.tick)
    if len(calls.p) < (_FEWEST_CALLS if options.ordered else _FEWEST_UNASKED):
        return None
    loop = LoopTraining(solver, calls, 0.8 * seconds, float(ipopt.seconds.mean()) if ipopt.points else 0, tracker.tick)
    budget.loop_s = loop.seconds if budget.timed else 0
    return loop


class LoopTraining:
    """The last calls are held out. ``solver`` is untrained, and ``seconds`` is what ``finish`` takes at most."""

    def __init__(self, solver: Solver, calls: Calls, most_s: float, ipopt_s: float, tick: Tick) -> None:
        self._solver, self._calls, self._tick = solver, calls, tick
        count = min(int(_HELD_OUT * len(calls.p)), _MOST_HELD_OUT)
        self.known, self.held_out = calls.at(slice(-count)), calls.at(slice(-count, None))
        (first,) = self._replay([solver], self.held_out.at(slice(None, None, max(count // 40, 1))), 0.05 * most_s)
        self._fallback_s = float(first.seconds[first.seconds >= np.percentile(first.seconds, _HARD)].mean())
        self.seconds = min(1 + _REPLAYS * count * first.seconds.mean() + _MOST_BY_IPOPT * ipopt_s, most_s)

    def finish(self, model: Model) -> tuple[Model, LoopReport]:
        """The trained model with its loop."""
        solver, calls, held_out, seconds = self._solver, self._calls, self.held_out, self.seconds
        deadline = time.monotonic() + seconds
        race = Race(solver.with_model(model), self.known, held_out, self._fallback_s, self._tick)
        gap = AUDIT_GAP * (1 if calls.improved.any() else _RARE_AUDITS)
        for attempt, second in race.run(0.55 * seconds):
            route = *attempt.route, routes.GIVEN, *second
            candidate = solver.with_model(race.model(attempt, route, self.known, gap))
            trained, untrained = self._replay([candidate, solver], held_out, 0.15 * seconds)
            if has_gained := _has_gained(trained, untrained):
                break
        some = np.random.default_rng(0).permutation(trained.points)[:_MOST_BY_IPOPT]
        left = max(0.8 * (deadline - time.monotonic()), 0.25 * seconds)
        ipopt = time_ipopt(solver, held_out.p[some], left, 0.1 * seconds, 0, self._tick, held_out.start[some])
        trained, untrained = (each._replace(seconds=each.seconds + calls.overhead_s) for each in (trained, untrained))
        if not has_gained:
            return model.with_loop(LoopSettings(), {}), _report(None, untrained, untrained, ipopt, some)
        return race.model(attempt, route, calls, gap), _report(route, trained, untrained, ipopt, some)

    def _replay(self, solvers: list[Solver], calls: Calls, seconds: float) -> list[Outcomes]:
        """Through a stream of each solver, in turns, as far as there is time.

        A real loop does other work between its calls, so each begins with the processor's nearer caches cold.
        """
        streams = [solver.stream(time_limit_ms=1e3 * max(seconds / 3, 0.25)) for solver in solvers]
        deadline, other_work = time.monotonic() + seconds, np.zeros(_CACHE_BYTES, np.uint8)
        rows: list[list[tuple]] = [[] for _ in solvers]
        sense = -1 if solvers[0].nlp.maximize else 1
        for first in range(0, len(calls.p), _TURN):
            for stream, outcomes in zip(streams, rows, strict=True):
                for p, start in zip(calls.p[first : first + _TURN], calls.start[first:], strict=False):
                    other_work += 1
                    improved, began = stream.improved, clock()
                    answer = stream.solve_from(p, start)
                    took, is_solved = clock() - began, answer.status == "solved"
                    is_own = is_solved and stream.improved == improved  # an audit's objective says nothing of a route
                    objective, steps = sense * answer.objective if is_own else np.inf, sum(answer.iterations.values())
                    outcomes.append((is_solved, steps, took, answer.certificate.kkt_error, objective, answer.status))
            self._tick()
            if time.monotonic() > deadline:
                break
        return [Outcomes.of(each) for each in rows]


def _has_gained(trained: Outcomes, untrained: Outcomes) -> bool:
    ours, theirs = trained.objective, untrained.objective
    return bool(
        trained.certified.sum() >= untrained.certified.sum()
        and is_worse(ours, theirs).sum() - is_worse(theirs, ours).sum() <= _MOST_WORSE * trained.points
        and trained.seconds.mean() < _WORTH_KEEPING * untrained.seconds.mean()
    )


def _report(
    route: routes.Route | None, ours: Outcomes, untrained: Outcomes, ipopt: Outcomes, order: np.ndarray
) -> LoopReport:
    over_untrained, over_ipopt = gain_over(ours, untrained), gain_over(ours.at(order), ipopt)
    lines = [] if route else ["Warm calls gained nothing, and keep the untrained route."]
    for name, gain in [*[("untrained", over_untrained)] * bool(route), ("warm IPOPT", over_ipopt)]:
        lines.append(
            f"Against {name}, a warm call is {times(gain.median)} as fast in the median and {times(gain.mean)} in "
            f"the mean, on {gain.points} calls."
            if gain
            else f"There is no figure for warm calls against {name}, as under {FEWEST_POINTS} could be compared."
        )
    return LoopReport(
        summary=" ".join(lines),
        route=routes.describe(route) if route else "untrained",
        over_untrained=over_untrained,
        over_ipopt=over_ipopt,
        auto=route_report(ours),
        untrained=route_report(untrained),
        ipopt=route_report(ipopt) if ipopt.points else None,
    )
