"""Solves the rows of a batch, a chunk at a time on each of several threads."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.solving.answer import Answer
from lisco_core.solving.kernels.state import Column
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.request import Request

_LEAST_CHUNK, _MOST_CHUNK = 64, 256
_CHUNKS_PER_THREAD = 4  # so that the threads end together
# Compiled code does not notice Ctrl-C, so a large problem gets fewer rows: about this much work for each step.
_CHUNK_OPERATIONS = 20_000_000


def solve_rows(
    rows: Array, start: Array | None, request: Request, finish: Callable[[Array], Answer], threads: int | None
) -> tuple[Array, dict[int, Answer]]:
    """The solved table, and what ``finish`` made of each row that needed more than the compiled route."""
    if threads is not None and not isinstance(threads, Integral):
        raise InvalidInputError.at("threads", f"must be a whole number, not {threads!r}.")
    compiled, threads = request.compiled, threads if threads and threads > 0 else _cores()
    size = min(max(len(rows) // (_CHUNKS_PER_THREAD * threads * _LEAST_CHUNK), 1) * _LEAST_CHUNK, _MOST_CHUNK)
    size = min(size, math.ceil(_CHUNK_OPERATIONS / (1 + compiled.operations)))
    table = np.empty((len(rows), request.width))
    chunks, stop = iter(range(0, len(table), size)), threading.Event()
    finished: dict[int, Answer] = {}

    def work() -> None:
        for first in chunks:
            chunk = table[first : first + size]
            if stop.is_set():
                return
            chunk[:, compiled.p] = rows[
                first : first + size
            ]  # here, so that the threads share the cost of fresh memory
            if start is not None:
                chunk[:, compiled.z] = start
            if compiled.run(chunk, request.plan) and request.plain:
                continue
            for i in np.flatnonzero((chunk[:, Column.CERTIFIED] == 0) | (not request.plain)).tolist():
                if stop.is_set():
                    return
                finished[first + i] = finish(chunk[i])

    _share(work, min(threads, math.ceil(len(table) / size)), stop)
    return table, finished


def _share(work: Callable[[], None], threads: int, stop: threading.Event) -> None:
    """This thread works too. If it is interrupted, the others stop after their present instance or chunk."""
    if threads <= 1:
        work()
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            helpers = [pool.submit(work) for _ in range(threads - 1)]
            work()
            for helper in helpers:
                helper.result()
        finally:
            stop.set()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
