"""Trains the suite's problems, unless their models exist, and measures them beside IPOPT.

    python -m benchmarks.suite rover crane --budget 180

With --budget 0 it measures them untrained. Times are the thread's own, in ms.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # before NumPy loads its BLAS

import argparse
import json
import sys
from pathlib import Path

from benchmarks.problems import MODELS
from benchmarks.suite.measure import Figures, measure, train
from benchmarks.suite.subjects import NAMES, subject
from lisco_core.bench.summary import number, percent, table
from lisco_core.errors import LiscoError

HEADER = ["problem", "unknowns", "points", "IPOPT ms", "untrained vs IPOPT", "in the mean"]
TRAINED = ["auto vs IPOPT", "in the mean", "mean vs untrained", "solved", "by IPOPT", "worse, better"]
TRAINED += ["false", "learned"]


def row(name: str, figures: Figures) -> list[object]:
    ipopt, untrained = figures["ipopt"], figures["untrained"]
    cells = [name, figures["unknowns"], ipopt["points"], number(ipopt["median"])]
    cells += [number(ipopt[key] / untrained[key], "×") for key in ("median", "mean")]
    if auto := figures.get("trained"):
        cells += [number(ipopt[key] / auto[key], "×") for key in ("median", "mean")]
        cells += [number(untrained["mean"] / auto["mean"], "×"), percent(auto["solved"]), auto["by"].get("ipopt", 0)]
        cells += [f"{auto['worse']}, {auto['better']}", auto["false"], percent(figures["learned"]["solved"])]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="+", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--budget", type=float, default=180, help="seconds for each training (default: 180)")
    parser.add_argument("--points", type=int, default=200, help="default: 200")
    parser.add_argument("--seconds", type=float, default=15, help="for each solver, at most (default: 15)")
    parser.add_argument("--train-only", action="store_true")
    parser.add_argument("--models", type=Path, default=MODELS, help="default: results/models")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.problems:
        chosen = subject(name)
        bundle = arguments.models / f"{name}-default-{arguments.budget:g}.lisco" if arguments.budget else None
        if bundle and not bundle.with_suffix(".json").exists():  # which other benchmarks do not leave
            arguments.models.mkdir(parents=True, exist_ok=True)
            train(chosen, arguments.budget, bundle)
        if not arguments.train_only:
            figures = measure(chosen, bundle, arguments.points, arguments.seconds)
            print(name, json.dumps(figures, default=float), file=sys.stderr, flush=True)
            rows.append(row(name, figures))
    if rows:
        print(table(HEADER + TRAINED * bool(arguments.budget), rows))


if __name__ == "__main__":
    try:
        main()
    except LiscoError as error:
        sys.exit(f"Error: {error.message}")
