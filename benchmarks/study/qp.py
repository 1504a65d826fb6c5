"""The nonconvex QP: optimality gaps and run times over several instances."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.study import quoted
from benchmarks.study.common import Study, beside_quoted, draw, error_percentiles, time_row, time_table
from lisco_core.bench.certification import Result
from lisco_core.bench.measuring import route, sample
from lisco_core.problems.nlp import Vector

_STEPS = {"predictor": 0, "1 step": 1, "10 steps": 10, "to the end": None}


def gap_row(arrays: Mapping[str, Any], p: Vector, w: Vector, best: Vector) -> list[float]:
    """The gap has a sign, since an infeasible point can undercut the optimum. Here its size counts."""
    Q, c, A, G, h = (np.array(arrays[name]) for name in "QcAGh")
    gap = 100 * abs((0.5 * ((w @ Q) * w).sum(axis=1) + np.sin(w) @ c) / best - 1)
    equalities, inequalities = abs(w @ A.T - p), np.maximum(w @ G.T - h, 0)
    return [
        gap.max(),
        gap.mean(),
        equalities.max(),
        inequalities.max(),
        equalities.mean(),
        inequalities.mean(),
    ]


def _over_instances(rows: Sequence[Sequence[float]]) -> list[str]:
    return [f"{column.mean():.2g} ({column.std():.1g})" for column in np.array(rows).T]


def sections(study: Study) -> list[str]:
    gaps, curves = defaultdict(list), []
    pooled: dict[str, list[Result]] = defaultdict(list)
    for seed, problem in enumerate(study.qps):
        solver = study.solver(problem)
        points = sample(solver, study.points, seed)
        race = study.race(problem, solver, points, study.variants(problem, solver))
        for name, results in race.results.items():
            pooled[name] += results
        curves.append(error_percentiles(solver, points))
        solved = race.points[[result.certified for result in race.results["ipopt"]]]
        best = np.array([result.outcome.objective for result in race.results["ipopt"] if result.certified])
        for name, steps in _STEPS.items():
            w = np.array([result.outcome.point.w for result in route(solver, "learned", steps)(solved)])
            gaps[name].append(gap_row(problem.document["constants"], solved, w, best))

    header = [
        "method",
        "max gap %",
        "mean gap %",
        "max equality",
        "max inequality",
        "mean equality",
        "mean inequality",
    ]
    return [
        "## Nonconvex QP",
        f"{len(study.qps)} instances of {solver.nlp.w.numel()} variables, with {study.points} points each "
        "(the paper: 5, 100 and 1000). Means over the instances, with standard deviations in brackets. A "
        "maximum is over all points and constraints of an instance. Our gaps are absolute values; the paper "
        "defines its gap with a sign. PDL and DC3 are as the paper quotes them.",
        beside_quoted(header, {name: _over_instances(rows) for name, rows in gaps.items()}, quoted.GAPS),
        time_table("method", {name: time_row(pooled, name) for name in pooled}, quoted.QP_TIMES),
        draw(study.output / "nonconvex_qp.png", curves, pooled),
    ]
