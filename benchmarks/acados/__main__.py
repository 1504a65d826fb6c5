"""Times LISCO beside acados in closed loops with noise. acados needs a C compiler, make, and a Python of its own:

    python -m venv ../acados && ../acados/bin/pip install comma-deps-acados
    python -m benchmarks.acados --python ../acados/bin/python

Times are medians in µs: of the whole call for LISCO, and by its own clock for acados.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # before NumPy loads its BLAS

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

import lisco_core
from benchmarks.acados import peer
from benchmarks.acados.loops import STEPS, closed_loops, follow, quickest, take_turns
from benchmarks.acados.plants import PLANTS
from benchmarks.problems import Problem, problem, trained
from benchmarks.suite.subjects import NAMES, subject
from lisco_core import LiscoError, Solver
from lisco_core.bench.summary import number, percent, table
from lisco_core.training.options import TrainingOptions

TRIAL_LOOPS = 6
SAME_CONTROL = 3e-3  # of its limit. At a weakly active bound, an interior point at 1e-6 is √(1e-6 / curvature) away
HEADER = ["problem", "ours, cold", "from the last answer", "acados to 1e-6", "ratio", "one real-time iteration"]
HEADER += ["ratio", "its control off, p99"]


def our_solver(name: str, bundles: Path | None, budget: float) -> Solver:
    if bundles and (bundles / f"{name}.lisco").exists():
        return lisco_core.load(bundles / f"{name}.lisco")
    chosen = Problem(name, subject(name).document) if name in NAMES else problem(name)
    return trained(chosen, TrainingOptions(time_budget_s=budget, device="cpu"))


def compare(acados: peer.Acados, name: str, solver: Solver, count: int) -> tuple[list[str], str]:
    """A row of the table, and a note on it. Each side's set-up is chosen on other loops than the timed ones."""
    plant = PLANTS[name]
    solver.prepare()
    trial = closed_loops(solver, plant, TRIAL_LOOPS, seed=0)
    converging, real_time = peer.tune(acados, name, trial)
    ours = {"cold": partial(follow, solver, plant, False), "warm": partial(follow, solver, plant, True)}
    start = quickest(ours, trial)
    theirs = {"converged": partial(acados, name, converging), "one": partial(acados, name, real_time)}
    runs = take_turns(ours | theirs, closed_loops(solver, plant, count, seed=1))
    own, converged, one = runs[start], runs["converged"], runs["one"]

    gap, off = (abs(run.controls - own.controls).max(axis=1) / plant.control_limit for run in (converged, one))
    largest_gap = gap[converged.solved].max()
    if not largest_gap <= SAME_CONTROL:
        raise LiscoError(f"On {name}, acados's first control differs from ours by {largest_gap:.2g} of its limit.")
    row = [name, number(runs["cold"].median_us), number(runs["warm"].median_us)]
    for run in converged, one:
        row += [number(run.median_us), number(run.median_us / own.median_us, "×")]
    row.append(number(100 * np.percentile(off, 99), "% of its limit"))
    note = (
        f"- {name}: the ratios are to our {start} start, which solved {percent(own.solved.mean())}. "
        f"acados converged on {percent(converged.solved.mean())} ({converging}), to our first control within "
        f"{largest_gap:.1g} of its limit. Its real-time iteration succeeded on {percent(one.solved.mean())} "
        f"({real_time})."
    )
    return row, note


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="NAME", default=list(PLANTS), help=", ".join(PLANTS))
    parser.add_argument("--python", type=Path, required=True, help="the one that has comma-deps-acados")
    parser.add_argument("--bundles", type=Path, help="a folder of NAME.lisco; what it lacks is trained and kept")
    parser.add_argument("--budget", type=float, default=75, help="seconds for each training (default: 75)")
    parser.add_argument("--loops", type=int, default=80, help=f"of {STEPS} timed steps each (default: 80)")
    arguments = parser.parse_args()
    for name in set(arguments.problems) - set(PLANTS):
        parser.error(f"there is no problem {name!r}")
    if arguments.loops < 1 or not arguments.budget > 0:
        parser.error("--loops and --budget must be positive")
    if arguments.bundles and not arguments.bundles.is_dir():
        parser.error(f"{arguments.bundles} is not a folder")
    results = []
    with peer.started(arguments.python.absolute()) as acados:
        for name in arguments.problems:
            solver = our_solver(name, arguments.bundles, arguments.budget)
            print(f"Building and trying acados's set-ups for {name}", file=sys.stderr, flush=True)
            results.append(compare(acados, name, solver, arguments.loops))
    rows, notes = zip(*results, strict=True)
    print(table(HEADER, rows), "", *notes, sep="\n")


if __name__ == "__main__":
    try:
        main()
    except LiscoError as error:
        sys.exit(f"Error: {error.message}")
