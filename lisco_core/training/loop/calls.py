"""The solved calls of a loop, and what they show about its next start."""

import time
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lisco_core.arrays import Array, Integers, Mask
from lisco_core.core.layout import Move
from lisco_core.solving import Solver
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.points import warm_start
from lisco_core.training.evaluate.measuring import Tick
from lisco_core.training.loop.simulation import episodes

_MOST_SIMULATED = 800
_SKETCH = 12  # numbers that stand for an entry's whole history, when the most alike is looked for
_CANDIDATES = 8  # that are then compared in full
_WORTH_SHIFTING = 0.5  # the share of an entry's squared error that is left, at most
_MOST_NUMBERS, _MOST_CHANGES = 4_000_000, 1024  # that a model stores
_REACH = 1.5


class Calls(NamedTuple):
    """A row for each warm call, in order. Several loops may follow each other."""

    p: Array
    start: Array
    answer: Array
    improved: Mask  # the answer is an audit's
    overhead_s: float = 0.0  # that the caller's wrapper adds to each

    @classmethod
    def of(cls, rows: list[tuple[Any, ...]], overhead_s: float = 0.0) -> "Calls":
        p, start, answer, improved = (np.array([row[k] for row in rows]) for k in range(4))
        return cls(p, start, answer, improved, overhead_s)

    def at(self, rows: Any) -> "Calls":
        return Calls(self.p[rows], self.start[rows], self.answer[rows], self.improved[rows], self.overhead_s)

    def spread(self, count: int) -> "Calls":
        """At most so many, taken evenly from all."""
        return self.at(np.linspace(0, len(self.p) - 1, min(count, len(self.p))).astype(int))


def follow(solver: Solver, points: Array, seconds: float, tick: Tick) -> Calls:
    """The calls that an untrained stream makes of ordered parameters, as far as there is time."""
    stream, deadline = solver.stream(time_limit_ms=1e3 * max(seconds / 3, 0.25)), time.monotonic() + seconds
    rows: list[tuple[Any, ...]] = []
    last: Array | None = None
    for p in points:
        improved = stream.improved
        if (answer := stream.solve(p)).status == "solved":
            z = warm_start(solver.kkt, answer)
            rows += [(p, last, z, stream.improved > improved)] * (last is not None)
            last = z
        tick()
        if time.monotonic() > deadline:
            break
    return Calls.of(rows)


def simulate(solver: Solver, starts: Array, seconds: float, tick: Tick) -> Calls:
    """Those of a controller's own loops."""
    deadline, kkt = time.monotonic() + seconds, solver.kkt
    rows: list[tuple[Any, ...]] = []
    for steps in episodes(solver, starts, np.random.default_rng(0), time_limit_ms=1e3 * max(seconds / 3, 0.25)):
        rows += [(p, warm_start(kkt, previous), warm_start(kkt, answer), False) for p, previous, answer in steps]
        tick()
        if time.monotonic() > deadline or len(rows) >= _MOST_SIMULATED:
            break
    return Calls.of(rows)


def find_shift(kkt: Kkt, calls: Calls) -> Integers:
    """For each entry of the answer, the entry of the start that predicts it best. In MPC that is the next stage's."""
    sizes = np.linalg.norm((calls.answer - calls.start)[:, : kkt.nw], axis=1)
    usual = calls.at(sizes <= np.percentile(sizes, 80))  # a jump of the set point would drown the rest
    starts, answers = usual.start.T, usual.answer.T
    shift, least = np.arange(kkt.nz), _WORTH_SHIFTING * ((answers - starts) ** 2).sum(axis=1)
    sketch = np.random.default_rng(0).normal(size=(len(usual.p), _SKETCH))
    for first, end in pairwise((0, kkt.nw, kkt.first_lam, kkt.nz)):
        if not len(moving := first + np.flatnonzero(least[first:end])):
            continue
        known, places = np.unique(starts[first:end] @ sketch, axis=0, return_index=True)
        ranks = np.arange(1, min(_CANDIDATES, len(known)) + 1)
        for candidates in first + places[KDTree(known).query(answers[moving] @ sketch, ranks)[1].T]:
            errors = ((answers[moving] - starts[candidates]) ** 2).sum(axis=1)
            wins = errors < least[moving]
            shift[moving[wins]], least[moving[wins]] = candidates[wins], errors[wins]
    return shift


def likeliest_move(kkt: Kkt, calls: Calls, shift: Integers, unit: Array) -> Move:
    """The one that leaves the starts nearest to their answers, in the median."""
    start, before, w = calls.start[1:], calls.start[:-1], shift[: kkt.nw]
    moved = {
        Move(0): start[:, : kkt.nw],
        Move.EXTRAPOLATED: (2 * start - before)[:, : kkt.nw],
        Move.SHIFTED | Move.EXTRAPOLATED: start[:, : kkt.nw] + (start - before)[:, w],
    }
    gaps = {move: (each - calls.answer[1:, : kkt.nw]) / unit[: kkt.nw] for move, each in moved.items()}
    return min(gaps, key=lambda move: float(np.median(np.linalg.norm(gaps[move], axis=1))))


def logged_changes(kkt: Kkt, calls: Calls, unit: Array, shift: Integers | None) -> dict[str, Any]:
    """A model's arrays for the move that corrects a start."""
    some = calls.spread(min(_MOST_CHANGES, _MOST_NUMBERS // (kkt.nz + kkt.nw)))
    change = (some.answer - (some.start if shift is None else some.start[:, shift])) / unit
    return {"loop_p": some.p, "loop_start": np.float32(some.start[:, : kkt.nw]), "loop_change": np.float32(change)}


def reach(kkt: Kkt, starts: Array, others: Array, unit: Array) -> float:
    """A distance within which nearly all of these starts lie from the other points."""
    distances = np.linalg.norm((starts - others)[:, : kkt.nw] / unit[: kkt.nw], axis=1)
    return _REACH * float(np.percentile(distances, 90))
