"""Trains the problems named, unless their models exist, and measures accuracy and speed.

    python -m benchmarks.targets double_integrator reference_qp --budget 300

Training and accuracy use one thread and do not mind a busy machine. Speed needs a quiet one.
"""

import os

if __name__ == "__main__":  # before NumPy loads its BLAS
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import argparse
import json
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.reference import feasible_points
from lisco_core.bench import measuring, plots
from lisco_core.bench.certification import is_no_worse
from lisco_core.bench.loop import describe_loop, measure_loop
from lisco_core.bench.summary import FORMAT_VERSION, describe, number, percent, spread, summarise, table
from lisco_core.errors import LiscoError
from lisco_core.solving import Solver
from lisco_core.training.options import TrainingOptions

Figures = dict[str, Any]


def accuracy(problem: Problem, solver: Solver, count: int, seed: int) -> Figures:
    """In other units, the points and IPOPT's answers are the original's, and the tolerance is still 1e-6."""
    points, reference, dropped = feasible_points(problem.original or problem, count, seed)
    learned, auto = (measuring.route(solver, method)(points) for method in ("learned", "auto"))
    solved = [(own, theirs) for own, theirs in zip(auto, reference, strict=True) if theirs.certified]
    no_worse = [
        own.certified and is_no_worse(own.outcome.objective / problem.objective_factor, theirs.outcome.objective)
        for own, theirs in solved
    ]
    figures = {
        "points": len(points),
        "published_points": problem.points is not None,
        "infeasible_draws": dropped,
        "learned_certified": float(np.mean([r.certified for r in learned])),
        "learned_steps": spread(r.outcome.steps for r in learned),
        "learned_error_when_uncertified": spread(r.kkt_error for r in learned if 1e-6 < r.kkt_error < np.inf),
        "auto_certified": float(np.mean([r.certified for r in auto])),
        "auto_certified_without_ipopt": float(np.mean([r.certified and r.solved_by != "ipopt" for r in auto])),
        "auto_solved_by": dict(Counter(r.solved_by for r in auto if r.certified)),
        "ipopt_solved": len(solved),
        "ipopt_solved_but_not_auto": sum(not own.certified for own, _ in solved),
        "auto_no_worse_than_ipopt": float(np.mean(no_worse)) if no_worse else None,
        "distance_to_published": None,
    }
    if problem.answers is not None:
        pairs = zip(auto, problem.answers, strict=False)
        figures["distance_to_published"] = spread(abs(r.outcome.point.w - w).max() for r, w in pairs)
    return figures


def speed(problem: Problem, solver: Solver, arguments: argparse.Namespace, stem: Path) -> Figures:
    count = arguments.speed_points
    points = problem.points
    if points is None:
        points = feasible_points(problem.original or problem, count, arguments.seed)[0]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        options: dict[str, Any] = {"block": arguments.block, "trial_points": arguments.trial_points}
        options |= {"seed": arguments.seed, "folder": Path(folder)}
        measurement = measuring.measure(solver, problem.document, points[:count], arguments.solvers, **options)
        figures = summarise(measurement)
        if "auto" in figures["solvers"]:
            figures["floor"] = measuring.measure_floor(solver, measurement.points)
            figures["batch"] = measuring.measure_batch(solver, measurement.points, 1024)
        looped = measure_loop(
            solver, problem.document, measurement.points, arguments.loop, arguments.solvers, **options
        )
    if looped:
        figures["loop"] = {"description": describe_loop(solver.nlp)} | summarise(looped, "ipopt-warm")
    if arguments.plots:
        for name, content in plots.plots(measurement, problem.name).items():
            stem.with_name(f"{stem.name}-{name}").write_bytes(content)
    return figures


def accuracy_table(measured: dict[str, Figures]) -> str:
    header = ["problem", "points", "learned", "steps", "p99", "auto", "without IPOPT", "through IPOPT"]
    header += ["IPOPT solved", "of those, missed", "no worse", "distance: median, max"]
    rows = []
    for name, f in measured.items():
        distance = f["distance_to_published"]
        rows.append(
            [
                name,
                f"{f['points']} {'published' if f['published_points'] else 'fresh'}",
                percent(f["learned_certified"]),
                number(f["learned_steps"]["median"]),
                number(f["learned_steps"]["p99"]),
                percent(f["auto_certified"]),
                percent(f["auto_certified_without_ipopt"]),
                f["auto_solved_by"].get("ipopt", 0),
                f["ipopt_solved"],
                f["ipopt_solved_but_not_auto"],
                percent(f["auto_no_worse_than_ipopt"]),
                f"{distance['median']:.1e}, {distance['max']:.1e}" if distance else "-",
            ]
        )
    return table(header, rows)


def speed_table(measured: dict[str, Figures]) -> str:
    header = ["problem", "auto ms", "certified", "cold IPOPT ms", "vs IPOPT", "fastest peer", "vs that peer"]
    rows = []
    for name, f in measured.items():
        auto, ipopt = f["solvers"].get("auto"), f["solvers"].get("ipopt")
        if auto and ipopt:
            rows.append(
                [
                    name,
                    number(auto["time_ms"]["median"]),
                    percent(auto["certified"]),
                    number(ipopt["time_ms"]["median"]),
                    number(auto["speedup_over_ipopt"], "×"),
                    f["fastest_peer"] or "none",
                    number(auto["speedup_over_fastest_peer"], "×"),
                    number(auto["time_ms"]["p99"] / ipopt["time_ms"]["median"]),
                    number(f["batch"]["ratio"]),
                ]
            )
    return table([*header, "our p99 / IPOPT's median", "batch / single"], rows)


def read_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=problems.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problems", nargs="+", metavar="NAME")
    parser.add_argument("--budget", type=float, default=600, help="seconds for each training (default: 600)")
    parser.add_argument("--recipe", choices=["default", "paper"], default="default")
    only = parser.add_mutually_exclusive_group()
    for part in ("train", "accuracy", "speed"):
        only.add_argument(f"--{part}-only", dest="only", action="store_const", const=part)
    parser.add_argument("--points", type=positive, default=1000, help="for accuracy (default: 1000)")
    parser.add_argument("--speed-points", type=positive, default=300, help="default: 300")
    parser.add_argument("--trial-points", type=positive, default=100, help="to set up peers (default: 100)")
    parser.add_argument("--block", type=positive, default=25, help="points in a solver's turn (default: 25)")
    parser.add_argument("--loop", type=int, default=0, help="steps of a closed loop, with warm peers (default: none)")
    parser.add_argument("--solvers", type=lambda text: text.split(","), default=measuring.DEFAULT)
    parser.add_argument("--seed", type=int, default=0, help="of fresh points")
    parser.add_argument("--plots", action="store_true", help="write PNG files beside the JSON")
    parser.add_argument("--models", type=Path, default=problems.MODELS, help="default: results/models")
    parser.add_argument("--output", type=Path, default=problems.MODELS.parent / "targets", help="for JSON")
    return parser.parse_args(argv)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = read_arguments(argv)
    measuring.check_names(arguments.solvers)
    options = TrainingOptions(time_budget_s=arguments.budget, recipe=arguments.recipe, device="cpu")
    chosen = [problems.problem(name) for name in arguments.problems]
    solvers = [problems.trained(problem, options, arguments.models) for problem in chosen]
    if arguments.only == "train":
        return
    arguments.output.mkdir(parents=True, exist_ok=True)
    for part in [arguments.only] if arguments.only else ["accuracy", "speed"]:
        print(f"## {part.capitalize()}, after {arguments.budget:g} s of the {arguments.recipe} recipe\n")
        measured = {}
        for problem, solver in zip(chosen, solvers, strict=True):
            stem = arguments.output / f"{problem.name}-{arguments.recipe}-{arguments.budget:g}"
            if part == "accuracy":
                figures = accuracy(problem, solver, arguments.points, arguments.seed)
            else:
                figures = speed(problem, solver, arguments, stem)
                print(f"### {problem.name}\n\n{describe(figures)}\n", flush=True)
            measured[problem.name] = figures
            training = solver.model.report.model_dump(mode="json")
            record = {
                "format_version": FORMAT_VERSION,
                "problem": problem.name,
                "training": training,
            } | figures
            stem.with_name(f"{stem.name}-{part}.json").write_text(json.dumps(record, indent=1), encoding="utf-8")
        print((accuracy_table if part == "accuracy" else speed_table)(measured), end="\n\n", flush=True)


if __name__ == "__main__":
    try:
        main()
    except LiscoError as error:
        sys.exit(f"Error: {error.message}")
