"""Solves chunks in slices that are short enough to show progress, and counts how their rows ended."""

import os
import time
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from lisco_core.problems.blocks import Vector
from lisco_core.results.answer import Answer
from lisco_core.sweeps.chunks import values_of, with_answers

MOST_WARNINGS = 5

_SLICE_S = 1.0
_FEWEST_ROWS = 32 * (os.cpu_count() or 1)  # ``solve_batch`` gives a thread no fewer than 32
_GROWTH = 4


class Sweeper:
    """``solve_batch`` gets the parameters by name, and ``on_progress`` the number of rows so far.

    ``warnings`` has the first distinct ones, and one more than `MOST_WARNINGS` if there are more.
    """

    def __init__(
        self,
        solve_batch: Callable[[dict[str, Vector]], Sequence[Answer]],
        on_progress: Callable[[int], None] = lambda _: None,
        duals: Sequence[str] = (),
    ) -> None:
        self._solve_batch, self._duals = solve_batch, duals
        self.on_progress = on_progress
        self._size = _FEWEST_ROWS
        self.done = self.unsolved = 0
        self.first_unsolved: tuple[int, Answer] | None = None
        self.warnings: list[str] = []

    def solve(self, chunk: pa.Table) -> pa.Table:
        return pa.concat_tables(with_answers(*solved, self._duals) for solved in self.slices(chunk))

    def slices(self, chunk: pa.Table) -> Iterator[tuple[pa.Table, Sequence[Answer]]]:
        while len(chunk):
            part, chunk, began = chunk[: self._size], chunk[self._size :], time.perf_counter()
            answers = self._solve_batch(values_of(part))
            fitting = int(len(part) * _SLICE_S / (time.perf_counter() - began))
            self._size = max(min(fitting, _GROWTH * self._size), _FEWEST_ROWS)
            self._count(answers)
            yield part, answers

    def _count(self, answers: Sequence[Answer]) -> None:
        for index in answers.unusual() if hasattr(answers, "unusual") else range(len(answers)):
            answer = answers[index]
            if answer.status != "solved":
                self.unsolved += 1
                self.first_unsolved = self.first_unsolved or (self.done + index, answer)
            if len(self.warnings) <= MOST_WARNINGS:
                self.warnings = list(dict.fromkeys(self.warnings + answer.warnings))[: MOST_WARNINGS + 1]
        self.done += len(answers)
        self.on_progress(self.done)
