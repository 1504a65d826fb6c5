"""Choosing the units, the move and the finish for a loop's warm calls, by replaying calls that were held out."""

import time
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.core.layout import Column, Move
from lisco_core.core.library import core, solve
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.solving import Model, Solver, routes
from lisco_core.solving.engine import Engine, plan_of
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.loop_model import loop_engine
from lisco_core.solving.model import LoopSettings
from lisco_core.solving.routes import Route, Stage
from lisco_core.training.data.scaling import Units, conditioned_units, spread_units
from lisco_core.training.evaluate.measuring import clock, is_worse, minimised
from lisco_core.training.loop.calls import Calls, find_shift, logged_changes, reach

_POLISH = Stage("semismooth", 10)
_FINISHES: list[Route] = [
    *((Stage("semismooth", 20, damping),) for damping in (0.0, 0.03)),
    *((Stage("warm", 80, mu), _POLISH) for mu in (1e-3, 1e-5, 1e-1, 1e-7, 1e-4, 1e-2)),
]
_STILL = Move(0)
_MOVES = Move.EXTRAPOLATED, Move.CORRECTED, Move.SHIFTED, Move.SHIFTED | Move.CORRECTED
_STRETCH = 6  # calls in a row, which a stream's memory needs
_WORSE = 5  # what a worse minimum is charged, in failures
_LONGEST = 2  # times what a failure costs, after which an attempt has failed


class Attempt(NamedTuple):
    units: int
    finish: Route
    move: Move = _STILL

    @property
    def route(self) -> Route:
        return routes.INITIAL, *[Stage("moved", 0, self.move)] * bool(self.move), *self.finish


class Race:
    """``known`` calls are learned from, and ``held_out`` ones replayed. A failure costs ``fallback_s``."""

    def __init__(self, solver: Solver, known: Calls, held_out: Calls, fallback_s: float) -> None:
        self._kkt, self._known, self._held_out, self._fallback_s = solver.kkt, known, held_out, fallback_s
        kkt, plain = solver.kkt, solver.untrained
        some = known.at(np.linspace(0, len(known.p) - 1, min(32, len(known.p))).astype(int))
        with np.errstate(all="ignore"):
            found = (
                spread_units(kkt, some.answer, some.p, plain.model.z_unit),
                conditioned_units(kkt, some.answer, some.p),
            )
        self._units = [Units(plain.model.z_unit, plain.settings.objective_factor), *(u for u in found if u.is_usable)]
        self._shift = find_shift(kkt, known)
        self._objective = kkt.objective_at(held_out.answer, held_out.p) * (-1 if kkt.nlp.maximize else 1)
        self._objective[held_out.improved] = np.inf  # no warm route is asked to match an audit
        firsts = np.random.default_rng(0).permutation(np.arange(0, len(held_out.p), _STRETCH))
        self._stretches = [np.arange(first, min(first + _STRETCH, len(held_out.p))) for first in firsts]
        self._engine = cache(self._new_engine)
        self._results: dict[Attempt, list[Array]] = {}  # for each stretch so far: seconds, failures, worse minima

    def run(self, seconds: float) -> tuple[Attempt, Route]:
        """The best attempt, and the finish to follow it from the caller's start."""
        began = time.monotonic()
        plain = [Attempt(units, finish) for finish, units in product(_FINISHES, range(len(self._units)))]
        ranked = self._rank(plain, began + 0.4 * seconds)
        moves = [*_MOVES, *(move | Move.CAUTIOUS for move in _MOVES)]
        moved = [each._replace(move=move) for move, each in product(moves, ranked[:4])]
        best = self._rank([*ranked[:2], *moved], began + 0.85 * seconds)[0]
        if best.finish[0].kind == "semismooth":
            best = self._rank([best, best._replace(move=best.move | Move.OLD_FACTOR)], began + 0.9 * seconds)[0]
        warm = [each for each in ranked if each.units == best.units and each.finish[0].kind == "warm"]
        others = [each for each in warm if each.finish != best.finish]
        return best, self._rank(others[:4], began + seconds, after=best)[0].finish if others else routes.WARM

    def model(self, base: Model, attempt: Attempt, route: Route, calls: Calls) -> Model:
        """``base`` with this loop, whose changes are those of ``calls``."""
        unit, factor = self._units[attempt.units]
        shift = self._shift if attempt.move & Move.SHIFTED else None
        arrays: dict[str, Any] = {"loop_z_unit": unit} | ({} if shift is None else {"loop_shift": shift})
        distance = 0.0
        if attempt.move & Move.CORRECTED:
            arrays |= logged_changes(self._kkt, calls, unit, shift)
            distance = reach(self._kkt, self._known, self._held_out, unit, base.arrays["p_gain"])
        return base.with_loop(LoopSettings(objective_factor=factor, route=route, reach=distance), arrays)

    def _new_engine(self, units: int, move: Move) -> tuple[Engine, Any]:
        attempt = Attempt(units, _FINISHES[0], move)
        engine = loop_engine(
            self._kkt, self.model(blank_model(self._kkt, self._known), attempt, attempt.route, self._known)
        )
        assert engine is not None
        return engine, engine.new_workspace()

    def _rank(self, attempts: Iterable[Attempt], deadline: float, after: Attempt | None = None) -> list[Attempt]:
        """Best first. Each round adds a stretch, and drops attempts so that the time lasts for the rest."""
        live, dropped = list(attempts), list[Attempt]()
        for count in range(1, len(self._stretches) + 1):
            began = time.monotonic()
            for k, attempt in enumerate(live):
                if count == 1 and k > 2 and time.monotonic() > deadline:
                    live, dropped = live[:k], live[k:]
                    break
                results = self._results.setdefault(attempt, [])
                if len(results) < count:
                    results.append(self._replay(attempt, self._stretches[count - 1]))
            live.sort(key=lambda attempt: self._cost(attempt, count, after))
            if (left := deadline - time.monotonic()) < 0:
                break
            if (time.monotonic() - began) * min(len(self._stretches) - count, 4) > left:
                keep = max(2 * len(live) // 3, 2)
                live, dropped = live[:keep], live[keep:] + dropped
        return live + dropped

    def _cost(self, attempt: Attempt, stretches: int, after: Attempt | None) -> float:
        """As the second of two, it counts mostly where the first has failed."""
        seconds, has_failed, is_worse = np.hstack(self._results[attempt][:stretches])
        weights = np.ones(len(seconds))
        if after:
            first = np.hstack(self._results[after])[1, : len(seconds)]
            weights[: len(first)] += 50 * first
        return float(weights @ (seconds + self._fallback_s * (has_failed + _WORSE * is_worse)))

    def _replay(self, attempt: Attempt, rows: Integers) -> Array:
        engine, workspace = self._engine(attempt.units, attempt.move & (Move.SHIFTED | Move.CORRECTED))
        plan = plan_of(attempt.route, DEFAULT_TOLERANCE, seconds=_LONGEST * self._fallback_s + 0.01).replace(
            remembers=True
        )
        before = np.arange(max(rows[0] - 2, 0), rows[0])
        calls, seconds = self._held_out.at(np.r_[before, rows]), []
        table, only_remembering = engine.table(calls.p, calls.start), plan.replace(max_iterations=0)
        core.lisco_reset(workspace.ctypes.data)
        for k, row in enumerate(table):
            record, began = (plan if k >= len(before) else only_remembering).record, clock()
            solve(workspace, record, row, calls.p[k])
            seconds.append(clock() - began)
        table = table[len(before) :]
        worse = is_worse(minimised(engine, table), self._objective[rows])
        return np.array([seconds[len(before) :], table[:, Column.CERTIFIED] == 0, worse], float)


def blank_model(kkt: Kkt, calls: Calls) -> Model:
    """One without networks, which knows only the range of these calls' parameters."""
    lower, upper = calls.p.min(axis=0), calls.p.max(axis=0)
    gain = np.divide(2, upper - lower, out=np.zeros(len(lower)), where=upper > lower)
    plain = Model.plain(kkt)
    return Model(plain.settings, plain.arrays | {"p_center": (lower + upper) / 2, "p_gain": gain}).changed(route=())
