"""Training for a loop's warm calls: race, then check the winner's whole calls against the untrained stream's."""

import time
from typing import NamedTuple

import numpy as np

from lisco_core.results.report import FEWEST_POINTS, LoopReport
from lisco_core.solving import Model, Solver, routes
from lisco_core.solving.model import AUDIT_GAP, LoopSettings
from lisco_core.training.evaluate.measuring import Outcomes, clock, is_worse
from lisco_core.training.evaluate.plain_ipopt import time_ipopt
from lisco_core.training.evaluate.reporting import gain_over, route_report, times
from lisco_core.training.loop.calls import Calls
from lisco_core.training.loop.race import Race, blank_model

FEWEST_CALLS = 9
_HELD_OUT, _MOST_HELD_OUT = 0.35, 300
_WORTH_KEEPING = 0.9  # the share of the untrained mean time, at most
_MOST_WORSE = 0.01  # the share of calls that may end on a worse minimum than the untrained stream's
_RARE_AUDITS = 10  # times the usual gap, in a loop at which none found anything
_HARD = 95  # the percentile of the untrained time that a failure is charged, as it is hard calls that fail
_TURN = 10  # calls


class TrainedLoop(NamedTuple):
    model: Model  # its settings and arrays for the loop count, and no others
    report: LoopReport


def train_loop(solver: Solver, calls: Calls, seconds: float) -> TrainedLoop:
    """The last calls are held out. ``solver`` is untrained."""
    solver.kkt.wait_for_machine_code(0.1 * seconds, whole=False)
    count = min(int(_HELD_OUT * len(calls.p)), _MOST_HELD_OUT)
    known, held_out = calls.at(slice(-count)), calls.at(slice(-count, None))
    (first,) = _replay([solver], held_out.at(slice(None, None, max(count // 100, 1))), 0.05 * seconds)
    race, base = (
        Race(solver, known, held_out, float(np.percentile(first.seconds, _HARD))),
        blank_model(solver.kkt, known),
    )
    attempt, second = race.run(0.55 * seconds)
    route = *attempt.route, routes.GIVEN, *second
    gap = AUDIT_GAP * (1 if calls.improved.any() else _RARE_AUDITS)

    def finished(some: Calls) -> Model:
        model = race.model(base, attempt, route, some)
        assert model.settings.loop
        return model.changed(loop=model.settings.loop.model_copy(update={"audit_gap": gap}))

    trained, untrained = _replay([solver.with_model(finished(known)), solver], held_out, 0.2 * seconds)
    worse = (
        is_worse(trained.objective, untrained.objective).sum() - is_worse(untrained.objective, trained.objective).sum()
    )
    has_gained = (
        trained.certified.sum() >= untrained.certified.sum()
        and worse <= _MOST_WORSE * trained.points
        and trained.seconds.mean() < _WORTH_KEEPING * untrained.seconds.mean()
    )
    spread = np.random.default_rng(0).permutation(trained.points)
    ipopt = time_ipopt(
        solver, held_out.p[spread], 0.15 * seconds, 0.1 * seconds, 0, lambda: None, held_out.start[spread]
    )
    trained, untrained = (each._replace(seconds=each.seconds + calls.overhead_s) for each in (trained, untrained))
    if not has_gained:
        return TrainedLoop(base.with_loop(LoopSettings(), {}), _report(None, untrained, untrained, ipopt, spread))
    return TrainedLoop(finished(calls), _report(route, trained, untrained, ipopt, spread))


def _replay(solvers: list[Solver], calls: Calls, seconds: float) -> list[Outcomes]:
    """Through a stream of each solver, in turns, as far as there is time."""
    streams = [solver.stream(time_limit_ms=1e3 * max(seconds / 3, 0.25)) for solver in solvers]
    deadline = time.monotonic() + seconds
    rows: list[list[tuple]] = [[] for _ in solvers]
    sense = -1 if solvers[0].nlp.maximize else 1
    for first in range(0, len(calls.p), _TURN):
        for stream, outcomes in zip(streams, rows, strict=True):
            for p, start in zip(calls.p[first : first + _TURN], calls.start[first:], strict=False):
                improved, began = stream.improved, clock()
                answer = stream.solve_from(p, start)
                took, is_solved = clock() - began, answer.status == "solved"
                objective, steps = sense * answer.objective if is_solved else np.inf, sum(answer.iterations.values())
                objective = objective if stream.improved == improved else np.inf  # an audit's says nothing of a route
                outcomes.append((is_solved, steps, took, answer.certificate.kkt_error, objective, answer.status))
        if time.monotonic() > deadline:
            break
    return [Outcomes.of(each) for each in rows]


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
