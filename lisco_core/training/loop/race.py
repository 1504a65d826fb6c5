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
from lisco_core.solving.loop_model import loop_engine
from lisco_core.solving.model import AUDIT_GAP, LoopSettings
from lisco_core.solving.routes import Route, Stage
from lisco_core.training.data.dataset import nearest_rows
from lisco_core.training.data.scaling import Units, conditioned_units, spread_units
from lisco_core.training.evaluate.measuring import Tick, clock, is_worse, minimised
from lisco_core.training.loop.calls import Calls, find_shift, likeliest_move, logged_changes, reach

_POLISH = Stage("semismooth", 10)
_SEMISMOOTH = Stage("semismooth", 20)


def _warm(mu: float) -> Route:
    return Stage("warm", 80, mu), _POLISH


_FINISHES: list[Route] = [(_SEMISMOOTH,), *map(_warm, (1e-5, 1e-3, 1e-7, 1e-9, 1e-1)), (Stage("semismooth", 20, 0.03),)]
_LEARNED: list[Route] = [(Stage("learned", steps, routes.AUTO_PATIENCE), _SEMISMOOTH) for steps in (1, 4)]
_STILL = Move(0)
_MOVES = [
    move | caution
    for caution in (_STILL, Move.CAUTIOUS)
    for move in (
        Move.SHIFTED | Move.EXTRAPOLATED,
        Move.EXTRAPOLATED,
        Move.SHIFTED,
        Move.CORRECTED,
        Move.SHIFTED | Move.CORRECTED,
        Move.PREDICTED,
    )
]
_NETWORKS = -1  # in place of units: the trained model's, with its networks
_STRETCH = 6  # calls in a row, which a stream's memory needs
_MOST_COMPARED = 400  # calls
_HARDEST = 4  # stretches, that choose the second finish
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

    def __init__(self, solver: Solver, known: Calls, held_out: Calls, fallback_s: float, tick: Tick) -> None:
        assert solver.model is not None
        self._kkt, self._model, self._tick = solver.kkt, solver.model, tick
        self._known, self._held_out, self._fallback_s = known, held_out, fallback_s
        kkt, plain = solver.kkt, solver.untrained
        some = known.spread(32)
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
        self._results: dict[Attempt, list[Array]] = {}  # for each stretch: seconds, failures, worse minima

    def run(self, seconds: float) -> list[tuple[Attempt, Route]]:
        """The best attempt, and then the same with no move. Each has a finish to follow it from the given start."""
        began, settings = time.monotonic(), self._model.settings
        move = likeliest_move(self._kkt, self._known.at(slice(_MOST_COMPARED)), self._shift, self._units[0].z_unit)
        first = [Attempt(units, finish, move) for finish, units in product(_FINISHES, range(len(self._units)))]
        first += [Attempt(_NETWORKS, finish, move) for finish in _FINISHES[:2] + _LEARNED * settings.has_learned_step]
        ranked = self._rank(first, began + 0.35 * seconds)
        leaders = ranked[:3] + [each for each in ranked[3:] if each.units == _NETWORKS][:2]
        moved = [
            each._replace(move=move)
            for move, each in product([_STILL, *_MOVES], leaders)
            if self._allows(each.units, move)
        ]
        best = self._rank([ranked[0], *moved], began + 0.6 * seconds)[0]

        others = [best._replace(finish=finish) for finish in _FINISHES]
        if best.finish[0].kind == "warm":
            others = [best._replace(finish=_warm(factor * best.finish[0].setting)) for factor in (10, 0.1)] + others
        others.append(best._replace(finish=(_SEMISMOOTH,), move=best.move | Move.OLD_FACTOR))
        best = self._rank([best, *others], began + 0.9 * seconds)[0]
        warm = [Attempt(best.units, finish) for finish in _FINISHES if finish[0].kind == "warm"]
        second = self._rank([each for each in warm if each != best], began + seconds, after=best)[0].finish
        return [(attempt, second) for attempt in dict.fromkeys([best, best._replace(move=_STILL)])]

    def _allows(self, units: int, move: Move) -> bool:
        if units == _NETWORKS:
            return not move & Move.CORRECTED and (
                self._model.settings.predictor_layers > 0 or not move & Move.PREDICTED
            )
        return not move & Move.PREDICTED

    def model(self, attempt: Attempt, route: Route, calls: Calls, audit_gap: float = AUDIT_GAP) -> Model:
        """The trained model with this loop, whose changes are those of ``calls``."""
        kkt, known, held_out, own = self._kkt, self._known, self._held_out, self._model.arrays
        shift = self._shift if attempt.move & Move.SHIFTED else None
        arrays: dict[str, Any] = {} if shift is None else {"loop_shift": shift}
        fields: dict[str, Any] = {"route": route, "audit_gap": audit_gap}
        if attempt.units == _NETWORKS:
            fields |= {"networks": True, "reach": reach(kkt, known.start, known.answer, own["z_unit"])}
        else:
            unit, fields["objective_factor"] = self._units[attempt.units]
            arrays["loop_z_unit"] = unit
            if attempt.move & Move.CORRECTED:
                arrays |= logged_changes(kkt, calls, unit, shift)
                near = nearest_rows(*((each.p - own["p_center"]) * own["p_gain"] for each in (known, held_out)))
                fields["reach"] = reach(kkt, held_out.start, known.start[near].astype(np.float32).astype(float), unit)
        return self._model.with_loop(LoopSettings(**fields), arrays)

    def _new_engine(self, units: int, move: Move) -> tuple[Engine, Any]:
        attempt = Attempt(units, _FINISHES[0], move)
        engine = loop_engine(self._kkt, self.model(attempt, attempt.route, self._known))
        assert engine is not None
        return engine, engine.new_workspace()

    def _rank(self, attempts: Iterable[Attempt], deadline: float, after: Attempt | None = None) -> list[Attempt]:
        """Best first. Each round adds a stretch, and drops attempts so that the time lasts for the rest.

        Earlier times are not used again, as the machine's speed may have changed since.
        """
        live, dropped = list(dict.fromkeys(attempts)), list[Attempt]()
        self._results |= {attempt: [] for attempt in live}
        stretches = self._stretches if after is None else self._hardest_first(after)
        for count, rows in enumerate(stretches, 1):
            began = time.monotonic()
            for k, attempt in enumerate(live):
                if count == 1 and k > 2 and time.monotonic() > deadline:
                    live, dropped = live[:k], live[k:]
                    break
                self._results[attempt].append(self._replay(attempt, rows))
            live.sort(key=self._cost)
            if (left := deadline - time.monotonic()) < 0:
                break
            if (time.monotonic() - began) * min(len(stretches) - count, 6) > left:
                keep = max(2 * len(live) // 3, 2)
                live, dropped = live[:keep], live[keep:] + dropped
        return live + dropped

    def _hardest_first(self, attempt: Attempt) -> list[Integers]:
        """The few stretches on which it failed most, or else took longest."""
        results = self._results[attempt]
        order = sorted(range(len(results)), key=lambda k: (-results[k][1].sum(), -results[k][0].sum()))
        return [self._stretches[k] for k in order[:_HARDEST]]

    def _cost(self, attempt: Attempt) -> float:
        seconds, has_failed, is_worse = np.hstack(self._results[attempt]).sum(axis=1)
        return float(seconds + self._fallback_s * (has_failed + _WORSE * is_worse))

    def _replay(self, attempt: Attempt, rows: Integers) -> Array:
        engine, workspace = self._engine(attempt.units, attempt.move & (Move.SHIFTED | Move.CORRECTED))
        plan = plan_of(attempt.route, DEFAULT_TOLERANCE, seconds=_LONGEST * self._fallback_s + 0.01).replace(
            remembers=True
        )
        before = np.arange(max(rows[0] - 2, 0), rows[0])
        calls, seconds = self._held_out.at(np.r_[before, rows]), []
        table, only_remembering = engine.table(calls.p, calls.start), plan.replace(max_iterations=0)
        self._tick()
        core.lisco_reset(workspace.ctypes.data)
        for k, row in enumerate(table):
            record, began = (plan if k >= len(before) else only_remembering).record, clock()
            solve(workspace, record, row, calls.p[k])
            seconds.append(clock() - began)
        table = table[len(before) :]
        worse = is_worse(minimised(engine, table), self._objective[rows])
        return np.array([seconds[len(before) :], table[:, Column.CERTIFIED] == 0, worse], float)
