"""Exports problems, builds them with GCC and Clang, and compares them with the Python call.

    python -m benchmarks.export cart_pole rover hill_drive --budget 30
    python -m benchmarks.export cart_pole --boards

Names are those of benchmarks.targets, of the suite and of the examples. With --budget 0 they are exported untrained.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # before NumPy loads its BLAS

import argparse
import ctypes
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lisco_core
from benchmarks import problems
from benchmarks.export import boards
from benchmarks.export.library import Library, casadi_error
from benchmarks.suite import subjects
from examples import hill_drive, learned_pendulum, stiff_reactor
from lisco_core.bench.summary import number, table
from lisco_core.export.design import new_points
from lisco_core.solving import Solver

EXAMPLES = {module.__name__.rpartition(".")[2]: module for module in (hill_drive, learned_pendulum, stiff_reactor)}
COMPILERS = "gcc", "clang"
HEADER = ["problem", "points", "Python µs", "certified by its routes"]
HEADER += [f"{name}: {what}" for name in COMPILERS for what in ("s to build", "certified, confirmed", "speed")]
_TURN, _SECONDS = 10, 4


def solver_for(name: str, budget: float) -> Solver:
    path = problems.MODELS / f"{name}-default-{budget:g}.lisco"
    if path.exists():
        return lisco_core.load(path)
    samples = None
    if name in subjects.NAMES:
        document, case, _ = subjects.subject(name)
        samples = case.draw(1, 2000) if case.logged else None
    else:
        document = EXAMPLES[name].document() if name in EXAMPLES else problems.problem(name).document
    if not budget:
        return lisco_core.load(document)
    problems.MODELS.mkdir(parents=True, exist_ok=True)
    return lisco_core.load(lisco_core.train(document, samples=samples, time_budget_s=budget, progress=False).save(path))


def speed(solver: Solver, library: Library, points: np.ndarray) -> tuple[float, float]:
    """The median seconds of a call in Python, and of one in C through ctypes, in turns."""
    solve, work, result = library.functions["solve"], library.work, library.result_address
    addresses = [ctypes.c_void_p(p.ctypes.data) for p in points]
    calls = lambda k: solver.solve(points[k]), lambda k: solve(work, addresses[k], result)
    times, deadline, first = ([], []), time.monotonic() + _SECONDS / 2, 0
    while time.monotonic() < deadline:
        for call, own in zip(calls, times, strict=True):
            for k in range(first, first + _TURN):
                began = time.perf_counter()
                call(k % len(points))
                own.append(time.perf_counter() - began)
        first += _TURN
    return np.median(times[0]), np.median(times[1])


def compare(solver: Solver, folder: Path) -> list[object]:
    """The points are those that Python has time for. Its routes are those without its further attempts."""
    name, error = solver.export(folder).name, casadi_error(solver.document)
    solver.prepare()
    points, by_routes, deadline = new_points(solver, 200), [], time.monotonic() + _SECONDS
    for p in points:
        answer = solver.solve(p)
        by_routes.append(
            answer.status == "solved" and answer.stages.count("interior") < 2 and answer.solved_by != "ipopt"
        )
        if time.monotonic() > deadline:
            break
    points, cells = points[: len(by_routes)], []
    for compiler in COMPILERS:
        began = time.monotonic()
        library = Library(folder, name, compiler)
        building_s, certified, confirmed = time.monotonic() - began, 0, 0
        for p in points:
            if (result := library.call("solve", p))["certified"]:
                certified += 1
                confirmed += error(p, result["primal"], result["dual"]) <= 1e-6
        python_s, c_s = speed(solver, library, points)
        cells += [round(building_s), f"{certified}, {confirmed}", number(python_s / c_s, "×")]
    return [len(points), number(1e6 * python_s), sum(by_routes), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="+", metavar="NAME")
    parser.add_argument("--budget", type=float, default=30, help="seconds for each training (default: 30)")
    parser.add_argument("--boards", action="store_true", help="run the small form on aarch64 and a Cortex-M7 instead")
    arguments, rows = parser.parse_args(), []
    for name in arguments.problems:
        solver = solver_for(name, arguments.budget)
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            if arguments.boards:
                exported = solver.export(folder, small=True)
                print(exported.summary, boards.on_aarch64(folder, exported.name), sep="\n")
                print(boards.on_cortex_m7(folder, exported.name))
            else:
                rows.append([name, *compare(solver, folder)])
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    if rows:
        print(table(HEADER, rows))


if __name__ == "__main__":
    main()
