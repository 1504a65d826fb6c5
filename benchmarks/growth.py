"""How the time and memory of registering a problem grow with its horizon.

Each figure comes from a fresh process, so that memory freed by one build cannot serve the next.
"""

import argparse
import json
import multiprocessing
import statistics
import sys
import time
from importlib.resources import files
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the examples

from examples import cart_pole, vehicle
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver

DOUBLE_INTEGRATOR = json.loads(files("lisco_core").joinpath("builtin/double_integrator.json").read_text())
PROBLEMS = {
    "double integrator": lambda horizon: DOUBLE_INTEGRATOR | {"horizon": horizon},
    "cart-pole": cart_pole.document,
    "vehicle": vehicle.document,
}


def resident_megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1024


def register(document: dict[str, Any]) -> tuple[float, float]:
    """CPU seconds and added peak megabytes of build_nlp and Solver."""
    Solver(build_nlp(DOUBLE_INTEGRATOR | {"horizon": 2}))  # loads the kernels
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = resident_megabytes("VmRSS"), time.process_time()
    Solver(build_nlp(document))
    return time.process_time() - start, resident_megabytes("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Reads memory from /proc, so needs Linux.")
    parser.add_argument("--horizons", type=int, nargs=2, default=[20, 200])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, make in PROBLEMS.items():
            short, long = (
                map(statistics.median, zip(*pool.map(register, [make(n)] * arguments.repeats, 1), strict=True))
                for n in arguments.horizons
            )
            figures = [
                f"{a:.3f} → {b:.3f} {unit} ({b / a if a else float('nan'):.1f}×)"
                for a, b, unit in zip(short, long, ("s", "MB"), strict=True)
            ]
            print(f"{name:18}", *figures, sep="   ")


if __name__ == "__main__":
    main()
