"""Solves the rows of a batch, a chunk at a time on each of several threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache
from numbers import Integral

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.errors import InvalidInputError
from lisco_core.results.answer import Answer
from lisco_core.solving.engine import Engine, Plan
from lisco_core.solving.request import Request

_LEAST_CHUNK, _MOST_CHUNK = 32, 256
_MOST_HELPERS = 256
_PARTS_PER_THREAD = 8
# Compiled code does not notice Ctrl-C, so a large problem gets fewer rows: about this much work for each step.
_CHUNK_OPERATIONS = 20_000_000


def solve_rows(
    rows: Array, start: Array | None, request: Request, finish: Callable[[Array], Answer], threads: int | None
) -> tuple[Array, dict[int, Answer]]:
    """The solved table, and what ``finish`` made of each row that needed more than the compiled route."""
    if threads is not None and not isinstance(threads, Integral):
        raise InvalidInputError.at("threads", f"must be a whole number, not {threads!r}.")
    engine, threads = request.engine, threads if threads and threads > 0 else cores()
    table, stop = np.empty((len(rows), request.width)), threading.Event()
    parts = list(_chunks(len(rows), threads, math.ceil(_CHUNK_OPERATIONS / (1 + engine.operations))))
    chunks = iter(parts)
    finished: dict[int, Answer] = {}

    def work() -> None:
        for part in chunks:
            chunk = table[part]
            if stop.is_set():
                return
            chunk[:, engine.p] = rows[part]  # here, so that the threads share the cost of fresh memory
            if request.given:
                chunk[:, engine.z] = engine.kkt.starts(rows[part], start)
            if engine.run(chunk, request.plan) and request.plain:
                continue
            for i in np.flatnonzero((chunk[:, Column.CERTIFIED] == 0) | (not request.plain)).tolist():
                if stop.is_set():
                    return
                finished[part.start + i] = finish(chunk[i])

    _share(work, min(threads, len(parts)), stop)
    return table, finished


def run_table(engine: Engine, table: Array, plan: Plan, threads: int) -> None:
    """``Engine.run`` on several threads. The rows come out the same on any number of them."""
    parts = np.array_split(table, max(min(len(table), _PARTS_PER_THREAD * threads), 1))
    waiting = iter(parts)

    def work() -> None:
        for part in waiting:
            engine.run(part, plan)

    _share(work, min(threads, len(parts)), threading.Event())


def _chunks(count: int, threads: int, most: int) -> Iterator[slice]:
    """They shrink towards the end, so that the threads end together."""
    first = 0
    while first < count:
        size = min(max((count - first) // (2 * threads * _LEAST_CHUNK), 1) * _LEAST_CHUNK, _MOST_CHUNK, most)
        yield slice(first, first := first + size)


def _share(work: Callable[[], None], threads: int, stop: threading.Event) -> None:
    """This thread works too. If it is interrupted, the others stop after their present instance or chunk."""
    helpers: list[Future[None]] = []
    try:
        helpers += [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        stop.set()
        wait([helper for helper in helpers if not helper.cancel()])


@lru_cache(1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Its threads start when first needed and then stay, as starting one takes as long as a hundred small solves.

    A forked process has none of its parent's, so it gets a pool of its own.
    """
    return ThreadPoolExecutor(_MOST_HELPERS, "lisco-batch")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
