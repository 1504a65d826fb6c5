"""What the Python around a solve costs, and how long its tail is: ``python -m benchmarks.python_call [SOURCE]``.

The overhead is the whole call less the time that the compiled code measured itself.
"""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import lisco_core
from lisco_core.bench.measuring import sample
from lisco_core.bench.summary import number, table

CALLS = 20_000


def measure(name: str, call: Callable[[int, Any], Any], count: int) -> list[Any]:
    """``call`` gets the number of a point and the answer before."""
    whole, inside, answer = np.empty(CALLS), np.empty(CALLS), call(0, None)
    collections = sum(generation["collections"] for generation in gc.get_stats())
    for i in range(CALLS):
        began = time.perf_counter()
        answer = call(i % count, answer)
        whole[i], inside[i] = time.perf_counter() - began, answer.solve_time_ms / 1e3
    collections = sum(generation["collections"] for generation in gc.get_stats()) - collections
    seconds = np.median(whole - inside), np.percentile(whole - inside, 99.9), *np.percentile(whole, [50, 99])
    return [name, *(number(1e6 * value) for value in seconds), collections]


def main(source: str = "double_integrator") -> None:
    solver = lisco_core.load(source)
    answers = [answer for answer in solver.solve_batch(sample(solver, 300, 0)) if answer.status == "solved"]
    arrays = [answer.parameters or {} for answer in answers]
    lists = [{name: value.tolist() for name, value in values.items()} for values in arrays]
    flat = [np.concatenate(list(values.values()), axis=None) for values in arrays]

    def read(i: int, _: Any) -> Any:
        answer = solver.solve(flat[i])
        assert answer.status == "solved" and answer.primal
        return answer

    calls = {
        "flat vector": lambda i, _: solver.solve(flat[i]),
        "and read status and primal": read,
        "with an option": lambda i, _: solver.solve(flat[i], time_limit_ms=1000),
        "lists by name": lambda i, _: solver.solve(lists[i]),
        "arrays by name": lambda i, _: solver.solve(arrays[i]),
        "from the previous answer": lambda i, before: solver.solve(flat[0], initial=before),
    }
    solver.prepare()
    header = ["call", "overhead µs", "its p99.9", "whole µs", "its p99", "collections"]
    print(table(header, [measure(name, call, len(flat)) for name, call in calls.items()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
