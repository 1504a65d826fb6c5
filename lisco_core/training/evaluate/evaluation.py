"""How a model does on parameters that training never saw: `auto`'s route, the report's rows, and promotion."""

import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from lisco_core.arrays import Array
from lisco_core.options import Method
from lisco_core.solving import Model, Solver, routes
from lisco_core.solving.request import first_route
from lisco_core.solving.untrained import untrained_route
from lisco_core.training.budget import TimeSlice
from lisco_core.training.evaluate.choosing import Race
from lisco_core.training.evaluate.measuring import FEWEST_SOLVED, Outcomes, Tick, run_method, run_route

_CLEAR_GAIN = 0.9  # of the untrained route's mean time: a trained route that takes more may only have been lucky
_SHORT_S, _SHORT_POINTS = 3e-4, 100  # solves as short as this are compared in turns, as noise would decide
_PROMOTION_S, _PROMOTION_MARGIN = 5.0, 1.25
_LEARNED_MARGIN = 0.1  # of the share that learned steps alone certify


class Evaluation(NamedTuple):
    model: Model
    rows: dict[str, Outcomes]  # by method, and `untrained`; each on the first of the feasible points
    feasible: Array  # the held-out points that were tried, less those that no route solved
    unsolved: Counter[str]  # the others, by `auto`'s status
    refusal: str | None  # why `auto` keeps to the untrained route

    @property
    def tried(self) -> int:
        return len(self.feasible) + self.unsolved.total()


def evaluate(solver: Solver, held_out: Array, ipopt: Outcomes, seconds: float, fewest: int, tick: Tick) -> Evaluation:
    """Choose `auto`'s route and measure every method. ``ipopt`` covers the first of the held-out points."""
    assert solver.model is not None
    time_slice, model = TimeSlice(seconds), solver.model.changed(route=())
    untrained = run_method(solver.with_model(None), held_out, "auto", 0.3 * seconds, fewest, tick)
    refusal: str | None = "too few held-out points were solved in the time to show that another is quicker"
    if untrained.certified.sum() >= min(FEWEST_SOLVED, len(held_out)):
        known = np.full(max(untrained.points, ipopt.points), np.inf)
        for outcomes in (untrained, ipopt):
            known[: outcomes.points] = np.minimum(known[: outcomes.points], outcomes.objective)
        race = Race(solver, held_out, untrained, known)
        race.run(TimeSlice(0.55 * time_slice.seconds_left), tick)
        route, rivals = race.best()
        model, refusal = model.changed(route=route, rivals=rivals), None if route else "the others miss better minima"

    solver = solver.with_model(model)
    auto = (
        run_method(solver, held_out, "auto", 0.45 * time_slice.seconds_left, fewest, tick) if not refusal else untrained
    )
    if not refusal and (refusal := _shortfall(solver, held_out, auto, untrained)):
        solver, auto = solver.with_model(model := model.changed(route=(), rivals=())), untrained

    solved = auto.certified.copy()
    for outcomes in (untrained, ipopt):
        solved[: outcomes.points] |= outcomes.within_tolerance[: auto.points]
    points = held_out[: auto.points][solved]
    shares: dict[Method, float] = {"learned": 0.7, "newton": 0.9}
    rows: dict[str, Outcomes] = {}
    for method, share in shares.items():
        rows[method] = run_method(solver, points, method, share * time_slice.seconds_left, fewest, tick)
    rows["auto"] = auto.at(solved)
    for name, outcomes in (("untrained", untrained), ("ipopt", ipopt)):
        count = min(outcomes.points, auto.points)
        rows[name] = outcomes.at(slice(count)).at(solved[:count])
    return Evaluation(model, rows, points, Counter(auto.status[~solved].tolist()), refusal)


def _shortfall(solver: Solver, points: Array, trained: Outcomes, untrained: Outcomes) -> str | None:
    """Of whole solves with the chosen route, on the points that both have seen."""
    both = slice(min(trained.points, untrained.points))
    new, old = trained.at(both), untrained.at(both)
    if new.certified.sum() < old.certified.sum():
        return "the others certified fewer points"
    new, old, points = new.at(old.certified), old.at(old.certified), points[both][old.certified]
    if old.points and old.seconds.mean() < _SHORT_S:
        new, old = _side_by_side((solver, solver.with_model(None)), points[:_SHORT_POINTS], "auto")
    is_quicker = old.points and new.seconds.mean() <= _CLEAR_GAIN * old.seconds.mean()
    return None if is_quicker else "no other was clearly quicker"


def is_no_worse(candidate: Solver, incumbent: Solver, held_out: Array) -> bool:
    """Whether a new version may take over from the current one, on one point or more.

    `auto` must certify as large a share without IPOPT, give or take one point in a hundred for chance, and must not
    be slower in the mean by more than timing can tell. The share of learned steps alone must not collapse.
    """
    solvers = candidate, incumbent
    for solver in solvers:
        solver.kkt.wait_for_machine_code(10 * _PROMOTION_S)
    new, old = _side_by_side(solvers, held_out, "auto")
    if new.certified.mean() < old.certified.mean() - 0.01:
        return False
    if new.seconds.mean() > _PROMOTION_MARGIN * old.seconds.mean():
        return False
    if not incumbent.engine.settings.has_learned_step:
        return True
    if not candidate.engine.settings.has_learned_step:
        return False
    new, old = _side_by_side(solvers, held_out, "learned")
    return bool(new.certified.mean() >= old.certified.mean() - _LEARNED_MARGIN)


def _side_by_side(solvers: tuple[Solver, Solver], points: Array, method: Method) -> list[Outcomes]:
    """The method's compiled routes, in turns of a few points. Each time is the least of three."""
    results, deadline = [Outcomes.of([])] * 2, time.monotonic() + _PROMOTION_S
    for first in range(0, len(points), 10):
        turns = [[_compiled(solver, points[first : first + 10], method) for solver in solvers] for _ in range(3)]
        for k, repeats in enumerate(zip(*turns, strict=True)):
            least = np.min([outcomes.seconds for outcomes in repeats], axis=0)
            results[k] = results[k].joined(repeats[0]._replace(seconds=least))
        if first >= 20 and time.monotonic() > deadline:
            break
    return results


def _untrained(solver: Solver, p: Array) -> Outcomes:
    return run_route(solver.untrained, untrained_route(solver.kkt), p, solver.kkt.starts(p))


def _compiled(solver: Solver, p: Array, method: Method) -> Outcomes:
    """What the method does short of IPOPT: its route, and for `auto` its rivals and the safety net."""
    settings = solver.model.settings if solver.model else None
    route = first_route(method, settings, False, 100)
    if not route or settings is None:
        return _untrained(solver, p)
    outcomes = run_route(solver.engine, route, p)
    if method == "auto":
        failed = ~outcomes.certified
        rescue = _untrained(solver, p[failed])
        outcomes.certified[failed] = rescue.certified
        outcomes.seconds[failed] += rescue.seconds
        for rival in settings.rivals:
            outcomes.seconds[:] += run_route(solver.engine, rival, p).seconds
        for z in solver.engine.second_starts:
            outcomes.seconds[:] += run_route(solver.engine, (routes.GIVEN, *routes.COLD), p, z).seconds
    return outcomes
