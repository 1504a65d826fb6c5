"""This checkout beside an older one: ``python -m benchmarks.native_code --against CHECKOUT [NAME ...]``.

Both solve the same points with the same bundle, which the older one ships or trains. ``compile`` is the CPU time of
the first solve after an install.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.suite.problems import ALL

ROOT = Path(__file__).parents[1]
SHIPPED = "double_integrator", "nonconvex_qp"
NAMES = "compile", *SHIPPED, "cart_pole", "quadrotor", "power_flow"
POINTS, BLOCK, ROUNDS = 200, 25, 9


def library(checkout: Path) -> Any:
    sys.path.insert(0, str(checkout))
    import lisco_core

    if Path(lisco_core.__file__).resolve().parents[1] != checkout.resolve():
        raise FileNotFoundError(f"{checkout} is not a checkout of LISCO")
    return lisco_core


def first_solve(checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = os.environ["LISCO_HOME"] = empty
        library(checkout).load("double_integrator").solve({"x_init": [1, 1]})
    return time.process_time()


def document(checkout: Path, name: str, case: Path) -> Any:
    lisco_core = library(checkout)
    if name in ALL:
        it = ALL[name]()
        return lisco_core.from_casadi(it.nlp, name=name, p_lower=it.box[0], p_upper=it.box[1], **it.limits)
    from examples import cart_pole, power_flow

    return cart_pole.document() if name == "cart_pole" else power_flow.document(case)


@cache
def loaded(checkout: Path, bundle: Path) -> tuple[Any, Any]:
    solver = library(checkout).load(bundle)
    if hasattr(solver.kkt, "wait_for_machine_code"):
        solver.kkt.wait_for_machine_code()
    ends = solver.nlp.parameter_lower, solver.nlp.parameter_upper
    return solver, np.random.default_rng(0).uniform(*ends, (POINTS, len(ends[0])))


def solve_times(checkout: Path, bundle: Path, method: str, chosen: Any) -> list[float]:
    """NaN for a point that is not solved."""
    (solver, points), times = loaded(checkout, bundle), []
    solve = solver.solve if method == "auto" else partial(solver.solve, method=method)
    for p in points[chosen]:
        began = time.perf_counter()
        answer = solve(p)
        seconds = time.perf_counter() - began
        times.append(seconds if answer.status == "solved" else np.nan)
    return times


def side_by_side(checkouts: tuple[Path, Path], bundle: Path, method: str) -> Any:
    """For each checkout and point, the median of a few rounds. They take turns, as the machine's speed drifts."""
    times, context = np.full((ROUNDS, len(checkouts), POINTS), np.nan), multiprocessing.get_context("spawn")
    with context.Pool(1) as older, context.Pool(1) as newer:
        for turn, block in product(range(ROUNDS), np.arange(POINTS).reshape(-1, BLOCK)):
            chosen = block[np.isfinite(times[0][:, block]).all(axis=0)] if turn else block
            for side, (pool, checkout) in enumerate(zip((older, newer), checkouts, strict=True)):
                times[turn, side, chosen] = pool.apply(solve_times, (checkout, bundle, method, chosen))
    return np.where(np.isnan(times[1]), times[0], np.median(times, axis=0))


def apart(function: Any, *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def old_bundle(name: str, arguments: argparse.Namespace) -> Path:
    if name in SHIPPED:
        return arguments.against / "lisco_core" / "builtin" / f"{name}.lisco"
    stem = arguments.case.stem if name == "power_flow" else name
    bundle = ROOT / "results" / "older" / f"{stem}-{arguments.budget:g}s.lisco"
    if not bundle.exists():
        source = bundle.with_suffix(".json")
        source.parent.mkdir(parents=True, exist_ok=True)
        source.write_text(json.dumps(apart(document, arguments.against, name, arguments.case)))
        command = ["-m", "app.cli", "train", source, "--budget", str(arguments.budget), "--output", bundle]
        subprocess.run([sys.executable, *command], cwd=arguments.against, check=True, stdout=subprocess.DEVNULL)
    return bundle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--against", type=lambda text: Path(text).resolve(), required=True, metavar="CHECKOUT")
    parser.add_argument("--case", type=Path, help="the MATPOWER file for power_flow, such as PGLib's 118-bus case")
    parser.add_argument("--budget", type=float, default=60, help="seconds to train; bundles are kept in results/older")
    arguments = parser.parse_args()
    checkouts = arguments.against, ROOT
    for name in arguments.names or NAMES:
        if name not in NAMES:
            parser.error(f"unknown name {name}")
        elif name == "compile":
            old, new = (apart(first_solve, checkout) for checkout in checkouts)
            print(f"{'first solve':26}{old:9.1f} → {new:9.1f} s  {old / new:5.1f}×", flush=True)
        elif name == "power_flow" and not arguments.case:
            print("power_flow is skipped: it needs --case")
        else:
            bundle = old_bundle(name, arguments)
            for method in ("auto", "newton") if name == "nonconvex_qp" else ("auto",):
                times = side_by_side(checkouts, bundle, method)
                solved = np.isfinite(times)
                old, new = 1e6 * np.median(times[:, solved.all(axis=0)], axis=1)
                counts = "{} → {} of {} solved".format(*solved.sum(axis=1), POINTS)
                print(f"{f'{name}, {method}':26}{old:9.1f} → {new:9.1f} µs {old / new:5.1f}×   {counts}", flush=True)


if __name__ == "__main__":
    main()
