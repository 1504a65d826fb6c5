"""The time to import and load a problem: ``python -m benchmarks.loading [--against CHECKOUT] [NAME ...]``.

Each figure comes from a fresh process: CPU seconds from the user's problem to a solver, and the process's peak memory.
Machine code, which another process makes while the solver already answers, is not part of it.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from benchmarks.suite.builder import Program
from benchmarks.suite.problems import ALL

ROOT = Path(__file__).parents[1]
COMPARED = ("neural", "quadrotor", "scenarios", "power_flow")


class Cost(NamedTuple):
    seconds: float
    peak: float  # megabytes
    added: float  # to what the process held before


def network(width: int, steps: int) -> Any:
    """Control through a tanh network with two hidden layers."""
    program, random = Program(4, ca.MX), np.random.default_rng(0)
    inputs = signal = ca.MX.sym("inputs", 6)
    for _ in range(2):
        signal = ca.tanh(random.normal(0, signal.numel() ** -0.5, (width, signal.numel())) @ signal)
    change = ca.Function("network", [inputs], [random.normal(0, width**-0.5, (4, width)) @ signal])
    state = program.p
    for _ in range(steps):
        control, following = program.var(2, -1, 1), program.var(4)
        program.require(following - 0.95 * state - 0.3 * change(ca.vertcat(state, control)))
        program.cost += ca.sumsqr(following) + 0.1 * ca.sumsqr(control)
        state = following
    return program.case()


def power_flow(path: Path) -> Any:
    from lisco_core import grid

    return grid.document(path, ["loads"])


def cart_pole(steps: int) -> Any:
    from examples import cart_pole

    return cart_pole.document(steps)


def megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1024


def load(checkout: Path, make: Callable[[], Any]) -> Cost:
    """``make`` gives a document or a case in CasADi. Only lisco_core is taken from the checkout."""
    sys.path.insert(0, str(checkout))
    import lisco_core

    sys.path.pop(0)
    if Path(lisco_core.__file__).resolve().parents[1] != checkout.resolve():
        raise FileNotFoundError(f"{checkout} is not a checkout of LISCO")
    problem, x = make(), ca.SX.sym("x")
    lisco_core.load(lisco_core.from_casadi({"x": x, "f": x**2}, name="first")).solve({})  # the imports
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began = megabytes("VmRSS"), time.process_time()
    document = (
        problem if isinstance(problem, dict) else lisco_core.from_casadi(problem.nlp, name="it", **problem.limits)
    )
    lisco_core.load(document)
    return Cost(time.process_time() - began, megabytes("VmHWM"), megabytes("VmHWM") - before)


def measure(checkout: Path, make: Callable[[], Any]) -> Cost:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(load, (checkout, make))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Reads memory from /proc, so needs Linux.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(ALL)}, power_flow, wide or horizon")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also load with this older checkout")
    parser.add_argument("--case", type=Path, help="the MATPOWER file for power_flow, such as PGLib's 1354-bus case")
    arguments = parser.parse_args()
    for name in arguments.names or (*COMPARED, "wide", "horizon"):
        if name == "wide":
            cost = measure(ROOT, partial(network, 256, 20))
            print(f"{'2 × 256 network':18}{cost.seconds:7.2f} s {cost.peak:6.0f} MB", flush=True)
        elif name == "horizon":
            for title, make in (("network", partial(network, 64)), ("cart-pole", cart_pole)):
                short, long = (measure(ROOT, partial(make, steps)) for steps in (40, 400))
                print(
                    f"{title}, 40 → 400 steps: {short.seconds:.2f} → {long.seconds:.2f} s "
                    f"({long.seconds / short.seconds:.1f}×), {short.added:.0f} → {long.added:.0f} MB added "
                    f"({long.added / short.added:.1f}×)",
                    flush=True,
                )
        elif name == "power_flow" and not arguments.case:
            print("power_flow is skipped: it needs --case")
        elif name == "power_flow" or name in ALL:
            make = partial(power_flow, arguments.case) if name == "power_flow" else ALL[name]
            cost = measure(ROOT, make)
            line = f"{name:18}{cost.seconds:7.2f} s {cost.peak:6.0f} MB"
            if arguments.against:
                old = measure(arguments.against, make)
                line += (
                    f"   against {old.seconds:6.2f} s {old.peak:6.0f} MB   {old.seconds / cost.seconds:5.1f}× quicker"
                )
            print(line, flush=True)
        else:
            parser.error(f"unknown problem {name}")


if __name__ == "__main__":
    main()
