"""How a model does on parameters that training never saw: the report, `auto`'s route, and promotion."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lisco_core.solving import Model, Solver, routes
from lisco_core.solving.compiled import plan_of
from lisco_core.solving.kernels.state import Column
from lisco_core.solving.kernels.tape import Array, Integers, Mask
from lisco_core.solving.points import warm_start
from lisco_core.solving.report import RouteReport
from lisco_core.solving.request import Method, first_route

_ROUTES = 0, 1, 2, 3, 6, 12, 30  # the most learned steps before Newton
_FEWEST_POINTS = 30
_MOST_MISSED = 0.007  # the share of answers that may be a worse minimum than one that is known
_CANDIDATES, _MOST_STARTS = 6, 3


class Outcomes(NamedTuple):
    """One entry per point."""

    certified: Mask
    steps: Array
    seconds: Array
    error: Array
    objective: Array  # as minimised

    def summary(self) -> RouteReport:
        steps, milliseconds = np.percentile(self.steps, [50, 99]), np.percentile(1e3 * self.seconds, [50, 99])
        return RouteReport(
            certified=float(self.certified.mean()),
            median_steps=steps[0],
            p99_steps=steps[1],
            median_time_ms=milliseconds[0],
            p99_time_ms=milliseconds[1],
            median_kkt_error=float(np.median(np.nan_to_num(self.error, nan=1e300, posinf=1e300))),
        )


def run_compiled(
    solver: Solver, p: Array, method: Method, max_iterations: int | None = None, start: Array | None = None
) -> Outcomes:
    """A method's compiled route alone, one point at a time, with no fallback. Given a start, Newton from there."""
    route = first_route(method, solver.model and solver.model.settings, False, max_iterations) or routes.UNTRAINED
    compiled, plan = solver.compiled, plan_of(route if start is None else (routes.GIVEN, *routes.COLD), 1e-6)
    table = compiled.table(p, start)
    for i in range(len(table)):
        compiled.run(table[i : i + 1], plan)
    return Outcomes(
        table[:, Column.CERTIFIED] == 1,
        table[:, Column.LEARNED] + table[:, Column.NEWTON],
        table[:, Column.SECONDS],
        table[:, Column.KKT_ERROR],
        table[:, Column.OBJECTIVE] * (-1 if solver.nlp.maximize else 1),
    )


def run_method(solver: Solver, points: Array, method: Method, seconds: float, tick: Callable[[], None]) -> Outcomes:
    """Whole solves, fallbacks included, of as many of the points as there is time for."""
    deadline, rows = time.monotonic() + seconds, []
    sense = -1 if solver.nlp.maximize else 1
    for p in points:
        began = time.perf_counter()
        answer = solver.solve(p, method=method)
        took = time.perf_counter() - began
        steps = sum(answer.iterations.values())
        rows.append((answer.status == "solved", steps, took, answer.certificate.kkt_error, sense * answer.objective))
        tick()
        if len(rows) >= _FEWEST_POINTS and time.monotonic() > deadline:
            break
    return Outcomes(*map(np.array, zip(*rows, strict=True)))


def is_worse(objective: Array, reference: Array) -> Mask:
    """By more than two certified points of one minimum can differ."""
    return objective > reference + 1e-4 * (abs(reference) + np.median(abs(reference)) / 10) + 1e-5


def _cost(outcomes: Outcomes, fallback_seconds: float) -> float:
    """The mean time of a solve, robust to a stray slow one, with the fallback's for each failure."""
    typical = np.minimum(outcomes.seconds, np.percentile(outcomes.seconds, 99)).mean()
    return float(typical + fallback_seconds * (1 - outcomes.certified.mean()))


def choose_route(solver: Solver, p: Array, ipopt: Outcomes, tick: Callable[[], None]) -> Model:
    """The solver's model, with the route for `auto` that is measured quickest on the feasible points p."""
    assert solver.model is not None
    candidates = [solver.with_model(solver.model.changed(auto_learned_steps=steps)) for steps in _ROUTES]
    costs = np.full(len(candidates), np.inf)
    for _ in range(2):  # the better of two rounds, in case the machine was busy
        for k, candidate in enumerate(candidates):
            if costs[k] < 2 * costs.min() or np.isinf(costs[k]):
                costs[k] = min(costs[k], _cost(run_compiled(candidate, p, "auto"), 0.1 * np.median(ipopt.seconds)))
                tick()
    return solver.model.changed(auto_learned_steps=_ROUTES[int(costs.argmin())])


def choose_second_starts(solver: Solver, p: Array, ipopt: Outcomes, tick: Callable[[], None]) -> Model:
    """The solver's model, with further starts for `auto` if it too often ends in a worse minimum than it could.

    A predictor follows one family of minima. The candidates are the document's guess and IPOPT's answers where the
    predictor missed. ``ipopt`` covers the first of the points p.
    """
    assert solver.model is not None
    kkt = solver.kkt

    def objectives(start: Array | None) -> Array:
        outcomes = run_compiled(solver, p, "auto", start=start)
        tick()
        return np.where(outcomes.certified, outcomes.objective, np.inf)

    reached, starts, results = objectives(None), [kkt.guess], [objectives(kkt.guess)]
    known = results[0].copy()
    count = len(ipopt.certified)
    known[:count] = np.minimum(known[:count], np.where(ipopt.certified, ipopt.objective, np.inf))
    reached = np.where(np.isfinite(reached), reached, results[0])  # a failed route starts again from the guess
    comparable = np.isfinite(known) & np.isfinite(reached)

    def missed(objective: Array) -> Integers:
        return np.flatnonzero(comparable)[is_worse(objective[comparable], known[comparable])]

    if len(missed(reached)) < max(2, _MOST_MISSED * len(p)):
        return solver.model
    for point in p[missed(reached)[:_CANDIDATES]]:
        starts.append(warm_start(kkt, {"primal": solver.solve(point, method="ipopt").primal}))
        results.append(objectives(starts[-1]))
    known, chosen = np.minimum(known, np.min(results, axis=0)), []
    for _ in range(_MOST_STARTS):
        best = int(np.argmin([len(missed(np.minimum(reached, result))) for result in results]))
        if len(missed(np.minimum(reached, results[best]))) < len(missed(reached)):
            reached = np.minimum(reached, results[best])
            chosen.append(starts[best][: kkt.nw])
    if not chosen:
        return solver.model
    arrays = solver.model.arrays | {"second_starts": np.array(chosen)}
    return Model(solver.model.settings, arrays).changed(auto_second_start=True)


class Evaluation(NamedTuple):
    model: Model
    routes: dict[str, RouteReport]
    feasible: Array  # the held-out points that some route solved
    drawn: int
    warnings: list[str]


def evaluate(solver: Solver, held_out: Array, seconds: float, tick: Callable[[], None]) -> Evaluation:
    """Choose `auto`'s route and measure every method, on as many of the held-out points as time allows."""
    first = run_method(solver, held_out, "auto", 0.6 * seconds, tick)
    drawn, p = len(first.certified), held_out[: len(first.certified)][first.certified]
    assert solver.model is not None
    if not len(p):
        return Evaluation(solver.model, {}, p, drawn, ["No held-out parameters could be solved."])
    ipopt = run_method(solver, p, "ipopt", 0.15 * seconds, tick)
    affordable = int(0.01 * seconds / np.median(first.seconds[first.certified]))
    model = choose_route(solver, p[: max(affordable, _FEWEST_POINTS)], ipopt, tick)
    model = choose_second_starts(solver.with_model(model), p[: max(affordable, len(ipopt.certified))], ipopt, tick)
    solver = solver.with_model(model)
    methods: tuple[Method, ...] = ("learned", "newton", "auto")
    outcomes = {method: run_method(solver, p, method, 0.05 * seconds, tick) for method in methods} | {"ipopt": ipopt}

    warnings = []
    if len(p) < 0.8 * drawn:
        warnings.append(f"{1 - len(p) / drawn:.0%} of the sampled parameters are infeasible.")
    if outcomes["learned"].certified.mean() < 0.9:
        warnings.append(
            "The learned solver alone certifies less than 90%. A larger budget may help; `auto` still works."
        )
    rows = {method: outcome.summary() for method, outcome in outcomes.items()}
    return Evaluation(model, rows, p, drawn, warnings)


def is_no_worse(candidate: Solver, incumbent: Solver, held_out: Array) -> bool:
    """Whether a new version may take over from the current one.

    It must certify as large a share without IPOPT, and by learned steps alone, give or take one point in a
    hundred for chance. Where the shares are level, it must not need a quarter more learned steps either.
    Times are left out, since they depend on what else the machine is doing.
    """
    if not len(held_out):
        return incumbent.model is None
    new, old = (run_compiled(solver, held_out, "auto") for solver in (candidate, incumbent))
    if new.certified.mean() < old.certified.mean() - 0.01:
        return False
    if incumbent.model is None or not incumbent.model.settings.step_layers:
        return True
    new, old = (run_compiled(solver, held_out, "learned", 100) for solver in (candidate, incumbent))
    gain = new.certified.mean() - old.certified.mean()
    return bool(gain > 0.01 or (gain >= -0.01 and new.steps.mean() <= 1.25 * old.steps.mean()))
