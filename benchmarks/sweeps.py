"""Measure tables of many rows, on the double integrator.

    python -m benchmarks.sweeps files|kill|scaling|beside [--rows N]

files    `lisco solve` from CSV to CSV against `solve_batch` on the same rows, and its memory with ten times the rows
kill     a sweep on two Celery workers with Redis and PostgreSQL, one killed halfway, against the local result
scaling  dear solves (method ipopt) on one worker and on two, each worker on a core of its own
beside   POST /solve on a server that is idle, and that stores and runs a sweep itself

The exit status is 1 if a target is missed: 4 times `solve_batch`, 1.3 times the memory, equal rows, 1.8 times as fast.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import csv

import lisco_core
from benchmarks.http_load import PROBLEM, Connection, Figures, draw_requests, summarise
from tests.support.server import Server, environment, wait_for
from tests.support.services import Postgres, Redis, Worker

TURNS = 5
LIBRARY = f"import sys, numpy, lisco_core; lisco_core.load('{PROBLEM}').solve_batch(numpy.load(sys.argv[1]))"
# A child's peak memory starts at its parent's, so a small process stands between.
MEASURED = (
    "import resource, subprocess, sys, time; began = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3)"
)


def draw(rows: int, infeasible_share: float = 0) -> np.ndarray:
    """Uniform over the whole feasible part of the range, with that share from the rest."""
    solver, random = lisco_core.load(PROBLEM), np.random.default_rng(0)
    solver.kkt.wait_for_machine_code()
    states = random.uniform(-10, 10, (20_000, 2))
    is_solved = np.array(solver.solve_batch(states).to_table()["status"]) == "solved"
    # The feasible states are a convex set, so a point between two is feasible too.
    one, other = random.choice(states[is_solved], (2, rows))
    drawn = one + random.uniform(0, 1e-3, (rows, 1)) * (other - one)
    replaced = random.random(rows) < infeasible_share
    drawn[replaced] = random.choice(states[~is_solved], replaced.sum())
    return drawn


def write(path: Path, states: np.ndarray) -> Path:
    csv.write_csv(pa.table({"id": np.arange(len(states)), "x_init[0]": states[:, 0], "x_init[1]": states[:, 1]}), path)
    return path


def timed(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def files(folder: Path, rows: int = 100_000) -> tuple[Figures, bool]:
    solver, states = lisco_core.load(PROBLEM), draw(10 * rows)
    solver.kkt.wait_for_machine_code()
    small, large = write(folder / "small.csv", states[:rows]), write(folder / "large.csv", states)
    np.save(folder / "small.npy", states[:rows])

    def run(*words: Any) -> list[float]:
        command = [sys.executable, "-c", MEASURED, sys.executable, *words]
        return list(map(float, subprocess.check_output(command, env=environment(folder / "home")).split()))

    def solve(table: Path) -> list[float]:
        (folder / "out.csv").unlink(missing_ok=True)
        return run("-m", "app.cli", "solve", PROBLEM, "--parameters", table, "--output", folder / "out.csv")

    turns = [
        (
            timed(lambda: solver.solve_batch(states[:rows])),
            timed(lambda: lisco_core.sweep(solver, small, folder / "in_process.csv", progress=False)),
            run("-c", LIBRARY, folder / "small.npy")[0],
            *solve(small),
        )
        for _ in range(TURNS)
    ]
    call_s, sweep_s, program_s, command_s, memory_mb = map(median, zip(*turns, strict=True))
    large_s, large_mb = solve(large)
    figures = {
        "solve_batch_s": call_s,
        "sweep_call_s": sweep_s,
        "program_with_solve_batch_s": program_s,
        "command_s": command_s,
        "command_ten_times_s": large_s,
        "sweep_call_to_solve_batch": sweep_s / call_s,
        "command_to_solve_batch": command_s / call_s,
        "command_to_program": command_s / program_s,
        "memory_mb": memory_mb,
        "memory_ratio": large_mb / memory_mb,
    }
    return figures, command_s <= 4 * call_s and large_mb <= 1.3 * memory_mb


@contextlib.contextmanager
def cluster(folder: Path) -> Iterator[tuple[lisco_core.Client, list[Worker], Server]]:
    """The two workers are not started yet."""
    with contextlib.ExitStack() as stack:
        redis, postgres = stack.enter_context(Redis(folder / "redis")), stack.enter_context(Postgres())
        urls = {"broker_url": redis.url, "database_url": postgres.new_database()}
        server, workers = stack.enter_context(Server(folder / "api", **urls)), []
        for number, core in zip(range(2), cycle(sorted(os.sched_getaffinity(0)))):
            command = ["taskset", "-c", core, sys.executable, "-m", "app.cli", "worker"]
            workers.append(Worker(folder / f"worker{number}", command, **urls))
            stack.callback(workers[-1].kill)
        yield stack.enter_context(lisco_core.Client(server.url, "")), workers, server


def kill(folder: Path, rows: int = 1_000_000) -> tuple[Figures, bool]:
    table = write(folder / "in.csv", draw(rows, infeasible_share=1e-3))
    with cluster(folder) as (client, workers, server):
        api = psutil.Process(server.process.pid)
        for worker in workers:
            worker.start()
        began, before_mb = time.perf_counter(), api.memory_info().rss / 1e6
        sweep = client.sweep(PROBLEM, table)
        submitted_s = time.perf_counter() - began
        wait_for(lambda: sweep.refresh().record["done"] >= rows / 2, 600)
        at_kill = sweep.record
        workers[0].kill()
        record, ended_s = sweep.wait(600, progress=False).record, time.perf_counter() - began
        download_s = timed(lambda: sweep.save(folder / "out.csv"))
        remote, grown_mb = sweep.table(), api.memory_info().rss / 1e6 - before_mb
    local = lisco_core.sweep(PROBLEM, table, progress=False)
    differing = [t for t in local.column_names if t != "solve_time_ms" and not local[t].equals(remote[t])]
    figures = {name: record[name] for name in ("rows", "solved", "unsolved", "lost_attempts")} | {
        "done_at_kill": at_kill["done"],
        "runners_at_kill": at_kill["runners"],
        "submitted_s": submitted_s,
        "ended_s": ended_s,
        "csv_download_s": download_s,
        "api_grew_mb": grown_mb,
        "columns_that_differ_in_any_bit": differing,
    }
    return figures, not differing and record["lost_attempts"] > 0


def scaling(folder: Path, rows: int = 20_000) -> tuple[Figures, bool]:
    """From the submission to the downloaded table, in the order one, two, two, one."""
    table, seconds = write(folder / "in.csv", draw(rows)), {1: 0.0, 2: 0.0}
    with cluster(folder) as (client, (first, second), _):
        first.start()
        for count in (1, 2, 2, 1):
            if count == 2:
                second.start()
            elif second.is_running:
                second.process.terminate()
                second.process.wait()
            seconds[count] += (
                timed(lambda: client.sweep(PROBLEM, table, method="ipopt").wait(900, progress=False).table()) / 2
            )
    figures = {"cores": len(os.sched_getaffinity(0)), "one_worker_s": seconds[1], "two_workers_s": seconds[2]}
    return figures | {"speedup": seconds[1] / seconds[2]}, seconds[1] >= 1.8 * seconds[2]


def beside(folder: Path, rows: int = 1_000_000) -> tuple[Figures, bool]:
    table = write(folder / "in.csv", draw(rows))
    with Server(folder / "api", api_key="key") as server, lisco_core.Client(server.url, "key") as client:
        connection, requests = Connection(server.port), cycle(draw_requests(server, 500)[0])

        def during(work: Callable[[], Any]) -> Figures:
            with ThreadPoolExecutor(1) as pool:
                running, outcomes = pool.submit(work), []
                while not running.done() or not outcomes:
                    outcomes.append(connection.exchange(next(requests)))
                    time.sleep(0.002)
                running.result()
            return summarise(outcomes)

        figures = {
            "idle": during(lambda: time.sleep(5)),
            "storing": during(lambda: client.sweep(PROBLEM, table)),
            "solving": during(lambda: client.sweeps()[0].wait(900, progress=False)),
            "downloading": during(lambda: client.sweeps()[0].save(folder / "out.csv")),
        }
    return figures, not any(each["errors"] for each in figures.values())


def main() -> None:
    parts = {part.__name__: part for part in (files, kill, scaling, beside)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rows", type=int, help="fewer, for a quick look")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lisco_core.LiscoWarning)  # of the column `id`
    with tempfile.TemporaryDirectory() as folder:
        figures, is_met = parts[arguments.part](Path(folder), *filter(None, [arguments.rows]))
    print(json.dumps({name: round(v, 3) if isinstance(v, float) else v for name, v in figures.items()}, indent=2))
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
