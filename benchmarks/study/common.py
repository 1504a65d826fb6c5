"""What both halves of the study measure: run times, and the error after each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import Problem, trained
from lisco_core.bench.certification import TOLERANCE, Result
from lisco_core.bench.measuring import Contender, Measurement, measure, route
from lisco_core.bench.plots import draw_speedups, new_figure, png
from lisco_core.bench.summary import milliseconds, number, percent, table
from lisco_core.problems.nlp import Vector
from lisco_core.solving import Solver
from lisco_core.training.options import TrainingOptions

Results = Mapping[str, Sequence[Result]]

_PLOTTED_STEPS = 100
_PERCENTILES = (50, 90, 95, 99, 100)


@dataclass(frozen=True)
class Study:
    horizons: Sequence[Problem]  # the first is the one studied in full
    qps: Sequence[Problem]
    options: TrainingOptions
    points: int
    trial_points: int
    models: Path
    output: Path

    def solver(self, problem: Problem, predictor: bool = True) -> Solver:
        return trained(problem, self.options.model_copy(update={"predictor": predictor}), self.models)

    def race(self, problem: Problem, solver: Solver, points: Vector, others: Mapping[str, Contender]) -> Measurement:
        """The learned solver and ``others``, timed in turns with cold IPOPT."""
        contenders = {"with predictor": route(solver, "learned"), **others}
        return measure(solver, problem.document, points, ["ipopt"], trial_points=self.trial_points, others=contenders)

    def variants(self, problem: Problem, solver: Solver) -> dict[str, Contender]:
        alone = self.solver(problem, predictor=False)
        return {"without predictor": route(alone, "learned"), "predictor": route(solver, "learned", 0)}


def beside_quoted(header: Sequence[str], ours: Mapping[str, Sequence[Any]], quoted: Mapping[str, Sequence[Any]]) -> str:
    """Each row of ours, followed by the paper's."""
    rows = [
        [name, source, *(cell if isinstance(cell, str) else number(cell) for cell in figures[name])]
        for name in {**ours, **quoted}
        for source, figures in (("**measured**", ours), ("quoted", quoted))
        if name in figures
    ]
    return table([header[0], "source", *header[1:]], rows)


def time_row(results: Results, name: str, tail: int = 95) -> list[Any]:
    own, times = results[name], milliseconds(results[name])
    steps = np.array([result.outcome.steps for result in own])
    speedups = milliseconds(results["ipopt"]) / times
    return [
        np.mean([result.certified for result in own]),
        *(np.percentile(steps, [50, tail, 100], method="higher") if steps.any() else [None] * 3),
        *np.percentile(times, [50, tail, 100]),
        *(np.percentile(speedups, [0, 50, 100]) if name != "ipopt" else [None] * 3),
    ]


def time_table(
    first: str,
    ours: Mapping[str, Sequence[Any]],
    quoted: Mapping[str, Sequence[Any]],
    tail: int = 95,
    more: Sequence[str] = (),
) -> str:
    def cells(rows: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
        return {
            name: [percent(row[0]), *(" / ".join(map(number, row[k : k + 3])) for k in (1, 4, 7)), *row[10:]]
            for name, row in rows.items()
        }

    triple = f"median / p{tail} / max"
    header = [first, "certified", f"steps: {triple}", f"ms: {triple}", "speed-up: min / median / max", *more]
    return beside_quoted(header, cells(ours), cells(quoted))


def error_percentiles(solver: Solver, points: Vector) -> Vector:
    """Percentiles of the KKT error (rows) after each step (columns). A finished solve keeps its last."""
    errors = np.empty((len(points), _PLOTTED_STEPS + 1))
    for row, p in zip(errors, points, strict=True):
        trace = solver.solve(p, method="learned", max_iterations=_PLOTTED_STEPS, trace=True).trace
        row[:] = trace[-1]["kkt_error"]
        row[: len(trace)] = [entry["kkt_error"] for entry in trace]
    return np.percentile(np.nan_to_num(errors, nan=1e12).clip(max=1e12), _PERCENTILES, axis=0, method="higher")


def draw(path: Path, percentiles: Sequence[Vector], results: Results) -> str:
    """Convergence, as the median and range over instances, beside the speed-ups. Returns a link to it."""
    figure = new_figure(11, 3.8)
    convergence, speedups = figure.subplots(1, 2)
    curves = np.array(percentiles)
    unfinished = np.flatnonzero((curves > TOLERANCE).any(axis=(0, 1)))
    steps = np.arange(min(unfinished.max(initial=0) + 3, curves.shape[2]))
    for level, own in zip(_PERCENTILES, curves[:, :, steps].swapaxes(0, 1), strict=True):
        label = {50: "median", 100: "maximum"}.get(level, f"{level}th percentile")
        (line,) = convergence.semilogy(steps, np.median(own, axis=0), label=label)
        convergence.fill_between(steps, own.min(axis=0), own.max(axis=0), color=line.get_color(), alpha=0.15, lw=0)
    convergence.axhline(TOLERANCE, color="grey", linestyle="dashed")
    convergence.set_xscale("symlog", linthresh=10, linscale=2)
    ticks = [tick for tick in (0, 2, 4, 6, 8, 10, 20, 50, 100) if tick <= steps[-1]]
    convergence.set_xticks(ticks, map(str, ticks))
    convergence.set(xlabel="learned steps after the predictor", ylabel="KKT error", xlim=(0, steps[-1]))
    convergence.legend(fontsize="small")
    names = ("with predictor", "without predictor")
    draw_speedups(speedups, {n: milliseconds(results["ipopt"]) / milliseconds(results[n]) for n in names})
    path.write_bytes(png(figure))
    return f"![Convergence percentiles and speed-ups]({path.name})"
