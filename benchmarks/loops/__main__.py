"""Trains the stand-in for nlpsol on closed loops, and measures its whole call on new ones.

    python -m benchmarks.loops car swing_up --budget 60

`wrapper` measures what the stand-in adds to a solve. Times are the thread's own.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # before NumPy loads its BLAS

import argparse
import json
import sys
import time
from typing import Any

import casadi as ca
import numpy as np

import lisco_core
from benchmarks.loops.measure import measure, train
from benchmarks.loops.plants import ALL
from lisco_core.bench.summary import number, percent, table
from lisco_core.problems.ipopt_options import QUIET_IPOPT

HEADER = ["loop", "calls", "IPOPT ms", "vs IPOPT: in the loop, replayed, reported", "mean vs untrained: the same"]
HEADER += ["solved", "worse, better", "cost vs IPOPT's"]


def row(name: str, figures: dict[str, Any], report: Any) -> list[object]:
    ipopt, places = figures["ipopt"]["median"], (" in the loop", "")
    over_ipopt = [ipopt / figures["trained" + place]["median"] for place in places]
    over_untrained = [figures["untrained" + place]["mean"] / figures["trained" + place]["mean"] for place in places]
    over_ipopt.append(report.over_ipopt and report.over_ipopt.median)
    over_untrained.append(report.over_untrained and report.over_untrained.mean)
    gains = [", ".join(number(gain, "×") for gain in each) for each in (over_ipopt, over_untrained)]
    minima = f"{percent(figures['worse'])}, {percent(figures['better'])}"
    quality = percent(figures["trained in the loop"]["solved"]), minima, f"{figures['cost']:+.1%}"
    return [name, figures["calls"], number(ipopt), *gains, *quality]


def added_microseconds(size: int, start: str) -> float:
    """The median call less its solve, on a trivial problem."""
    x, p = ca.SX.sym("x", size), ca.SX.sym("p")
    solver = lisco_core.nlpsol({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[1::2] - x[::2]})
    ones, zeros = ca.DM.ones(size), ca.DM.zeros(size // 2)
    given, added = {"x0": 0 * ones, "lbx": -5 * ones, "ubx": 5 * ones, "lbg": zeros, "ubg": zeros}, []
    for k in range(2000):
        given["p"] = ca.DM(np.sin(k / 10))
        if start == "pinned state":
            given["lbx"][0] = given["ubx"][0] = np.sin(k / 9)
        began = time.perf_counter()
        result = solver(**given)
        added.append(1e6 * (time.perf_counter() - began) - 1e3 * solver.answer.solve_time_ms)
        x0 = result["x"] + 1e-3 * (start == "own start")
        given |= {"x0": x0, "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}
    return float(np.median(added))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("loops", nargs="+", choices=[*ALL, "wrapper"])
    parser.add_argument("--budget", type=float, default=60, help="seconds for each training (default: 60)")
    arguments, rows = parser.parse_args(), []
    for name in arguments.loops:
        if name == "wrapper":
            starts = ["last answer", "own start", "pinned state"]
            added = [[size, *(number(added_microseconds(size, start)) for start in starts)] for size in (200, 2000)]
            print(table(["µs added, by variables", *starts], added))
            continue
        loop = ALL[name]()
        ipopt = ca.nlpsol(name, "ipopt", loop.case.nlp, QUIET_IPOPT)
        trained = train(ipopt, loop.run, 6, time_budget_s=arguments.budget)
        figures, report = measure(ipopt, trained, loop.run, 3), trained.solver.report
        print(name, report.loop.route, json.dumps(figures), file=sys.stderr, flush=True)
        rows.append(row(name, figures, report))
    if rows:
        print(table(HEADER, rows))


if __name__ == "__main__":
    main()
