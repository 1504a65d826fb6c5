"""Timing routes and whole solves, one point at a time."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array, Mask
from lisco_core.core.layout import Column
from lisco_core.options import DEFAULT_TOLERANCE, Method
from lisco_core.solving import Solver
from lisco_core.solving.engine import Engine, plan_of
from lisco_core.solving.routes import Route

# A thread's own time leaves out what else the machine does. Outside Linux it ticks too slowly for one solve.
clock = time.thread_time if sys.platform == "linux" else time.perf_counter

Tick = Callable[[], None]

_CHEAP_S = 0.01
FEWEST_SOLVED = 3  # for two routes to be compared


class Outcomes(NamedTuple):
    """One entry per point."""

    certified: Mask
    steps: Array
    seconds: Array
    error: Array
    objective: Array  # as minimised, and infinite where there is no solution
    status: NDArray[np.str_]  # an answer's, and empty where there is none to tell

    @classmethod
    def of(cls, rows: list[tuple[Any, ...]]) -> "Outcomes":
        certified, steps, seconds, error, objective = np.array([row[:-1] for row in rows], float).reshape(-1, 5).T
        return cls(certified == 1, steps, seconds, error, objective, np.array([row[-1] for row in rows], str))

    @property
    def points(self) -> int:
        return len(self.certified)

    @property
    def within_tolerance(self) -> Mask:
        """``certified``, less any success that IPOPT claims and our certificate does not pass."""
        return self.certified & (self.error <= DEFAULT_TOLERANCE)

    def at(self, points: Any) -> "Outcomes":
        return Outcomes(*(field[points] for field in self))

    def joined(self, more: "Outcomes") -> "Outcomes":
        return Outcomes(*(np.concatenate(fields) for fields in zip(self, more, strict=True)))


def run_route(engine: Engine, route: Route, p: Array, z: Array | None = None) -> Outcomes:
    """One compiled route, with no fallback."""
    table, plan, seconds = engine.table(p, z), plan_of(route, DEFAULT_TOLERANCE), np.zeros(len(p))
    for i in range(len(table)):
        row, began = table[i : i + 1], clock()
        engine.run(row, plan)
        seconds[i] = clock() - began
    certified, steps = table[:, Column.CERTIFIED] == 1, table[:, Column.LEARNED] + table[:, Column.NEWTON]
    error = table[:, Column.KKT_ERROR].copy()
    return Outcomes(certified, steps, seconds, error, minimised(engine, table), np.full(len(p), ""))


def run_steadily(engine: Engine, route: Route, p: Array) -> Outcomes:
    """The same, with the least of three times where that is cheap: a short solve is mostly noise."""
    outcomes = run_route(engine, route, p)
    for _ in range(2 if outcomes.seconds.sum() < _CHEAP_S else 0):
        np.minimum(outcomes.seconds, run_route(engine, route, p).seconds, out=outcomes.seconds)
    return outcomes


def minimised(engine: Engine, table: Array) -> Array:
    objective = table[:, Column.OBJECTIVE] * (-1 if engine.kkt.nlp.maximize else 1)
    return np.where(table[:, Column.CERTIFIED] == 1, objective, np.inf)


def run_method(solver: Solver, points: Array, method: Method, seconds: float, fewest: int, tick: Tick) -> Outcomes:
    """Whole solves, fallbacks included, of as many points as there is time for, and ``fewest`` however long they take.

    Any other solve gets a part of the time at most, and ends with `time_limit` beyond it. Until a few points are solved
    the time is stretched, as one that is infeasible can use it up.
    """
    began, sense, solved = time.monotonic(), -1 if solver.nlp.maximize else 1, 0
    rows: list[tuple[Any, ...]] = []
    for p in points:
        if len(rows) >= fewest and time.monotonic() - began > seconds * (1 if solved >= FEWEST_SOLVED else 2):
            break
        limit, before = None if len(rows) < fewest else 1e3 * max(seconds / 3, 0.25), clock()
        answer = solver.solve(p, method=method, time_limit_ms=limit)
        took, certified = clock() - before, answer.status == "solved"
        objective = sense * answer.objective if certified else np.inf
        steps = sum(answer.iterations.values())
        rows.append((certified, steps, took, answer.certificate.kkt_error, objective, answer.status))
        solved += certified
        tick()
    return Outcomes.of(rows)


def is_worse(objective: Array, reference: Array) -> Mask:
    """Where both are solutions, and the first is higher by more than two certified points of one minimum differ."""
    known = np.isfinite(reference)
    size = np.where(known, abs(reference), 0)
    margin = 1e-4 * (1 + size + (np.median(size[known]) / 10 if known.any() else 0))
    return np.isfinite(objective) & (objective > reference + margin)
