"""The time to an answer that is not a plain solution: ``python -m benchmarks.verdicts``.

Infeasible starts of the double integrator, by ``auto`` and by ``ipopt``, and ``second_order`` under a time limit.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import lisco_core


def milliseconds(call: Callable[[], object]) -> float:
    """The median of three calls."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        call()
        times.append(1e3 * (time.perf_counter() - began))
    return float(np.median(times))


def infeasible_starts() -> None:
    solver = lisco_core.load("double_integrator")
    solver.kkt.wait_for_machine_code()
    starts = np.random.default_rng(0).uniform(-10, 10, (300, 2))
    points = [p for p in starts if solver.solve(p, method="ipopt").status == "infeasible"]
    agreed = sum(solver.solve(p).status == "infeasible" for p in points)
    print(f"Of {len(points)} starts that IPOPT finds infeasible, auto calls {agreed} so.")
    calls: dict[str, tuple[Callable[..., object], int]] = {
        "auto": (solver.solve, len(points)),
        "auto, and reading its message": (lambda p: solver.solve(p).message, len(points)),
        "ipopt": (partial(solver.solve, method="ipopt"), 30),
    }
    for method, (call, count) in calls.items():
        times = [milliseconds(partial(call, p)) for p in points[:count]]
        median, most, worst = np.percentile(times, [50, 90, 100])
        print(f"{method}: median {median:.2f} ms, 90th percentile {most:.2f} ms, worst {worst:.2f} ms")


def second_order_under_a_limit() -> None:
    for shape, objective in (("bowl", "sumsqr(x - 1)"), ("saddle", "sumsqr(x[1:]) - x[0]**2")):
        solver = lisco_core.load({"name": shape, "variables": {"x": {"shape": [1500]}}, "minimize": objective})
        call = partial(solver.solve, second_order=True, time_limit_ms=10)
        verdict = call().certificate.second_order
        print(f"A {shape} in 1,500 variables, with 10 ms allowed: {verdict} in {milliseconds(call):.1f} ms")


if __name__ == "__main__":
    infeasible_starts()
    second_order_under_a_limit()
