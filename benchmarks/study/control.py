"""The double integrator: accuracy of the first control, run times, and longer horizons."""

import math
import time
from collections.abc import Callable

import numpy as np

from benchmarks.study import baseline, quoted
from benchmarks.study.common import Study, beside_quoted, draw, error_percentiles, time_row, time_table
from lisco_core.bench.certification import TOLERANCE, Result
from lisco_core.bench.child import PeerResult
from lisco_core.bench.measuring import Contender, route
from lisco_core.problems.nlp import Vector

_STEPS = {"predictor": 0, "1 step": 1, "5 steps": 5, "20 steps": 20, "to the end": None}


def accuracy_row(x: Vector, u: Vector, best: Vector) -> list[float]:
    beyond_u = abs(u) > baseline.CONTROL_LIMIT + TOLERANCE
    beyond_x = abs(baseline.advance(x, u)).max(axis=1) > baseline.STATE_LIMIT + TOLERANCE
    return [*np.percentile(abs(u - best), [50, 95, 100]), beyond_u.mean(), beyond_x.mean()]


def _timed(control: Callable[[Vector], float]) -> Contender:
    def one(x: Vector) -> Result:
        began = time.perf_counter()
        control(x)
        seconds = time.perf_counter() - began
        return Result(PeerResult(seconds, seconds, steps=0), math.inf)  # one control is no point to certify

    return lambda points: [one(x) for x in points]


def sections(study: Study) -> list[str]:
    problem = study.horizons[0]
    solver = study.solver(problem)
    control, pairs = baseline.approximate_mpc(problem, study.options, study.models)
    x, best = baseline.closed_loop(problem, study.points, seed=0)

    accuracy = {"approximate MPC": [None, *accuracy_row(x, np.array([control(row) for row in x]), best)]}
    for name, steps in _STEPS.items():
        results = route(solver, "learned", steps)(x)
        u = np.array([result.outcome.point.w[0] for result in results])
        accuracy[name] = [max(result.kkt_error for result in results), *accuracy_row(x, u, best)]

    first = study.race(problem, solver, x, study.variants(problem, solver) | {"approximate MPC": _timed(control)})
    races = [first] + [
        study.race(longer, study.solver(longer), baseline.closed_loop(longer, study.points, seed=0)[0], {})
        for longer in study.horizons[1:]
    ]
    horizons = {
        str(own.document["horizon"]): [
            *time_row(race.results, "with predictor", 99),
            time_row(race.results, "ipopt")[4],
        ]
        for own, race in zip(study.horizons, races, strict=True)
    }
    header = [
        "method",
        "max KKT error",
        "u₀ error: median",
        "p95",
        "max",
        "share past u₀'s limit",
        "past x₁'s",
    ]
    return [
        "## Double integrator",
        f"{len(x)} states from closed loops of {baseline.TRAJECTORY} steps (the paper has 5000). The error "
        "is the distance to IPOPT's first control at a tolerance of 1e-8. Approximate MPC is a 3×64 network, "
        f"fitted to {pairs} other such states within the same budget (the paper: 4×512, 25,000), and timed "
        "in NumPy.",
        beside_quoted(header, accuracy, quoted.CONTROL),
        time_table("method", {name: time_row(first.results, name) for name in first.results}, quoted.CONTROL_TIMES),
        draw(study.output / "double_integrator.png", [error_percentiles(solver, x)], first.results),
        "## Longer horizons",
        time_table("horizon", horizons, quoted.HORIZONS, 99, ["IPOPT's median ms"]),
    ]
