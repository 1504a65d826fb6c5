"""This checkout beside another, on the same bundles and points, and also without its machine code.

    python -m benchmarks.against CHECKOUT springs cart_pole --python CHECKOUT/.venv/bin/python

The names are those of benchmarks.suite and benchmarks.targets. The other checkout trains what the folder of bundles
lacks. Times are medians of the whole call, in µs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.problems import ROOT, problem
from benchmarks.suite.subjects import NAMES, subject
from lisco_core.bench.summary import number, table
from lisco_core.problems.build import build_nlp

POINTS, LEAST_TURNS, SECONDS = 60, 5, 4
HEADER = ["problem", "points", "other", "this", "ratio", "interpreted", "over this", "prepare, s"]

# It uses only what every release has. All run on one processor, since their speeds differ.
CHILD = """
import json, os, sys, time, numpy, lisco_core
solver, began = lisco_core.load(sys.argv[1]), time.perf_counter()
getattr(solver, "prepare", int)()
print(time.perf_counter() - began, flush=True)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
for line in sys.stdin:
    times = []
    for p in numpy.array(json.loads(line)):
        began = time.perf_counter()
        answer = solver.solve(p)
        seconds = time.perf_counter() - began
        times.append(seconds if answer.status == "solved" else None)
    print(json.dumps(times), flush=True)
"""


def environment(checkout: Path, **more: str) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | more


def bundle_and_points(name: str, arguments: argparse.Namespace) -> tuple[Path, np.ndarray]:
    samples = None
    if name in NAMES:
        document, case, _ = subject(name)
        points, samples = case.draw(5, POINTS), case.draw(1, 2000) if case.logged else None
    else:
        document, nlp = (chosen := problem(name)).document, build_nlp(chosen.document)
        drawn = np.random.default_rng(0).uniform(nlp.parameter_lower, nlp.parameter_upper, (POINTS, nlp.p.numel()))
        points = drawn if chosen.points is None else chosen.points[:POINTS]
    bundle = arguments.bundles.absolute() / f"{name}.lisco"
    if not bundle.exists():
        bundle.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "problem.json").write_text(json.dumps(document))
            words = ["-m", "app.cli", "train", "problem.json", "--budget", str(arguments.budget), "--output", bundle]
            if samples is not None:
                Path(folder, "log.json").write_text(json.dumps([{"p": p} for p in samples.tolist()]))
                words += ["--samples", "log.json"]
            options = {"cwd": folder, "env": environment(arguments.checkout), "stdout": sys.stderr}
            subprocess.run([arguments.python, *words], check=True, **options)
    return bundle, points


def times_of(child: subprocess.Popen, points: np.ndarray) -> np.ndarray:
    """NaN where it is not solved."""
    print(json.dumps(points.tolist()), file=child.stdin, flush=True)
    return np.array(json.loads(child.stdout.readline()), float)


def compare(name: str, arguments: argparse.Namespace) -> list[object]:
    bundle, points = bundle_and_points(name, arguments)
    sides = [(arguments.python, environment(arguments.checkout)), (sys.executable, environment(ROOT))]
    sides.append((sys.executable, environment(ROOT, LISCO_MACHINE_CODE="0")))
    with ExitStack() as stack:
        children, waits = [], []
        for python, variables in sides:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": variables}
            children.append(stack.enter_context(subprocess.Popen([python, "-P", "-c", CHILD, bundle], **pipes)))
            waits.append(float(children[-1].stdout.readline()))
        points = points[np.isfinite(times_of(children[0], points))]
        turns, began = [], time.monotonic()
        while len(turns) < LEAST_TURNS or time.monotonic() - began < SECONDS:
            turns.append([1e6 * np.median(times_of(child, points)) for child in children])  # NaN if a point is lost
    other, this, interpreted = np.array(turns).T
    figures = other, this, other / this, interpreted, interpreted / this
    return [name, len(points), *(number(np.median(each)) for each in figures), number(waits[1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=lambda text: Path(text).resolve())
    parser.add_argument("names", nargs="+", metavar="NAME")
    parser.add_argument("--python", type=os.path.abspath, default=sys.executable, help="of the other checkout")
    parser.add_argument("--bundles", type=Path, default=ROOT / "results" / "older", help="a folder of NAME.lisco")
    parser.add_argument("--budget", type=float, default=60, help="seconds for each training (default: 60)")
    arguments = parser.parse_args()
    if not (arguments.checkout / "lisco_core").is_dir():
        parser.error(f"{arguments.checkout} is not a checkout of LISCO")
    print(table(HEADER, [compare(name, arguments) for name in arguments.names]))


if __name__ == "__main__":
    main()
