"""Finding certified answers to learn from, by continuation: each new point starts from what is known near it."""

from collections import Counter
from collections.abc import Callable
from itertools import product

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.errors import TrainingError
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.solving import Answer, Model, Solver, routes
from lisco_core.solving.batch import cores, run_table
from lisco_core.solving.engine import Engine, plan_of
from lisco_core.solving.model import ModelSettings
from lisco_core.solving.points import warm_start
from lisco_core.solving.untrained import untrained_route
from lisco_core.training.budget import TimeSlice
from lisco_core.training.data.dataset import Dataset
from lisco_core.training.data.sampling import ParameterSource
from lisco_core.training.data.scaling import Units, conditioned_units, spread_units
from lisco_core.training.evaluate.choosing import FINISHES
from lisco_core.training.evaluate.measuring import Tick, is_worse, minimised

Starts = Callable[[Array], Array]  # z for each row of p

_PILOTS, _FEWEST_PILOTS, _MOST_TRIES = 32, 4, 200
_OPERATIONS_PER_STEP = 5e6  # take about as long as one optimiser step
_OPERATIONS_PER_CHUNK = 1e8
_IPOPT_COST = 10  # of one of its iterations, in Newton steps
_AUDIT_SHARE, _RESCUE_SHARE = 0.1, 0.3  # of the steps, at most
_FEWEST_AUDITS = 40
_OTHER_UNITS_GAIN = 0.9  # at a near tie, conditioned units win: steps are learned best in them
_FAILURE_STEPS = 100  # what a failure of continuation is charged


def solve_pilots(
    solver: Solver, source: ParameterSource, time_slice: TimeSlice, tick: Tick
) -> tuple[Array, Array, bool]:
    """p and z of a few instances solved untrained, and whether any needed IPOPT."""
    solved: list[tuple[Array, Array]] = []
    failures: list[Answer] = []
    needs_ipopt = False
    for _ in range(_MOST_TRIES):
        p = source.draw(1)[0]
        # Once Newton has shown that it copes, its failures are not worth IPOPT's time.
        copes = len(solved) >= _FEWEST_PILOTS and not needs_ipopt
        answer = solver.solve(p, method="newton" if copes else "auto", max_iterations=1000)
        needs_ipopt |= answer.solved_by == "ipopt"
        if answer.status == "solved":
            solved.append((p, warm_start(solver.kkt, answer)))
        else:
            failures.append(answer)
        tick()
        late = time_slice.seconds_left < -3 * abs(time_slice.seconds)
        if len(solved) >= (2 if late else _FEWEST_PILOTS if time_slice.over else _PILOTS):
            break
    else:
        if len(solved) < _FEWEST_PILOTS:
            status = Counter(answer.status for answer in failures).most_common(1)[0][0]
            example = next(answer for answer in failures if answer.status == status)
            raise TrainingError(
                f"Only {len(solved)} of {_MOST_TRIES} sampled parameter vectors could be solved. Narrow the ranges, "
                f"soften the constraints or train on `samples`. The commonest outcome was {status}: {example.message}"
            )
    return np.array([p for p, _ in solved]), np.array([z for _, z in solved]), needs_ipopt


class Collector:
    """Counts its effort in Newton steps, never in seconds, so that a run can be repeated."""

    def __init__(
        self,
        solver: Solver,
        source: ParameterSource,
        pilots: tuple[Array, Array, bool],
        tick: Tick,
        threads: int | None = None,
        is_timed: bool = False,
    ) -> None:
        self._solver, self._source, self._tick = solver, source, tick
        self._threads = threads or cores()
        self._parallel = self._threads if is_timed else 1  # chunks that grew with the cores could not be repeated
        p, z, self._needs_ipopt = pilots
        self._engine, self._finish, self.prefers_predictor = solver.untrained, FINISHES[0], False
        self._plain = Units(solver.untrained.model.z_unit, solver.untrained.settings.objective_factor)
        self.units = self._plain
        self.answers = Dataset(solver.kkt, z[0], source.gain)
        self.answers.add(p, z, self._engine)
        self.tried = len(p)
        self._steps: Counter[str] = Counter()  # by purpose
        self._audited = self._improved = 0
        self._operations = solver.untrained.operations + 1000

    @property
    def has_several_minima(self) -> bool:
        """Continuation keeps to one family of minima, and solves from the guess have too often found a better one."""
        return self._improved >= max(2, 0.01 * self._audited)

    def _candidates(self) -> list[Units]:
        kkt, rows = self._solver.kkt, self.answers.spread(32)
        z, p = self.answers.z(rows), self.answers.p[rows]
        with np.errstate(all="ignore"):
            found = [conditioned_units(kkt, z, p), spread_units(kkt, z, p, self._plain.z_unit)]
        return [*(units for units in found if units.is_usable), self._plain]

    def tune(self, time_slice: TimeSlice, predictor: Starts | None = None) -> None:
        """Take up the units, the start and the finish that need the fewest steps."""
        if time_slice.over:
            return
        kkt, candidates = self._solver.kkt, self._candidates()
        plain, time_slice = Model.plain(kkt).arrays, TimeSlice(time_slice.seconds, time_slice.steps)
        engines = [
            Engine(kkt, Model(ModelSettings(objective_factor=factor), plain | {"z_unit": unit}))
            for unit, factor in candidates
        ]
        starts = [*([predictor] if predictor else []), self.answers.nearest]
        costs = dict.fromkeys(product(range(len(engines)), starts, FINISHES), 0.0)
        for turn in range(24):
            p = self._source.draw(self._chunk(min(turn + 1, 4)))
            z = {start: start(p) for start in starts}
            tables = {
                (k, start, finish): self._run(engines[k], (routes.GIVEN, *finish), p, z[start], "tuning", time_slice)
                for k, start, finish in costs
            }
            feasible = np.any([table[:, Column.CERTIFIED] for table in tables.values()], axis=0)
            for (k, start, finish), table in tables.items():
                # A warm step solves twice, and none reuses its factor.
                steps = 1 + table[:, Column.NEWTON] * (1.5 if finish[0].kind == "warm" else 1)
                cost = (steps + _FAILURE_STEPS * (1 - table[:, Column.CERTIFIED]))[feasible].sum()
                costs[k, start, finish] += cost / (_OTHER_UNITS_GAIN if k else 1)
            bar = 1.5 * min(costs.values()) + _FAILURE_STEPS
            costs = {key: cost for key, cost in costs.items() if cost <= bar}
            if time_slice.over or len(costs) == 1:
                break
        best, start, finish = min(costs, key=costs.__getitem__)
        self._engine, self.units, self._finish = engines[best], candidates[best], finish
        self.prefers_predictor = start is predictor

    def collect(self, time_slice: TimeSlice, predictor: Starts | None = None, enough: float = np.inf) -> None:
        """Until the slice is over, there are ``enough`` answers, or everything that was stored has been replaced."""
        answers, engine = self.answers, self._engine
        enough = min(enough, answers.found + answers.room)
        while not time_slice.over and answers.found < enough:
            audit = self.has_several_minima or self._is_below("audit", _AUDIT_SHARE * (1 + self._is_early))
            p = self._source.draw(self._chunk(max(len(answers) // 3, 2), 8 if audit else 1))
            table = self._run(
                engine, (routes.GIVEN, *self._finish), p, (predictor or answers.nearest)(p), "first", time_slice
            )
            if (failed := table[:, Column.CERTIFIED] == 0).any():
                z = answers.nearest(p[failed])
                table[failed] = self._run(engine, (routes.GIVEN, *routes.WARM), p[failed], z, "second", time_slice)
            if audit:
                self._audit(table, time_slice)
            for i in np.flatnonzero(table[:, Column.CERTIFIED] == 0):
                if self._is_below("rescue", _RESCUE_SHARE) and not time_slice.over:
                    self._rescue(table[i], time_slice)
            table = table[table[:, Column.CERTIFIED] == 1]
            answers.add(table[:, engine.p], table[:, engine.z], engine)
            self.tried += len(p)

    @property
    def _is_early(self) -> bool:
        return self._audited < _FEWEST_AUDITS

    def _is_below(self, purpose: str, share: float) -> bool:
        return self._steps[purpose] <= share * (self._steps.total() - self._steps["tuning"])

    def _chunk(self, most: int, dearer: int = 1) -> int:
        """Few enough points that the clock is read often."""
        each = np.clip(_OPERATIONS_PER_CHUNK / (8 * dearer * self._operations), 1, 512 // dearer)
        return int(min(self._parallel * each, max(most, self._parallel)))

    def _spend(self, steps: float, purpose: str, time_slice: TimeSlice) -> None:
        self._steps[purpose] += int(steps)
        time_slice.spent += steps * self._operations / _OPERATIONS_PER_STEP
        self._tick()

    def _run(
        self, engine: Engine, route: routes.Route, p: Array, z: Array | None, purpose: str, time_slice: TimeSlice
    ) -> Array:
        table = engine.table(p, z)
        run_table(engine, table, plan_of(route, DEFAULT_TOLERANCE), self._threads)
        self._spend(table[:, Column.NEWTON].sum() + len(table), purpose, time_slice)
        return table

    def _run_cold(self, p: Array, purpose: str, time_slice: TimeSlice) -> Array:
        kkt = self._solver.kkt
        return self._run(self._solver.untrained, untrained_route(kkt), p, kkt.starts(p), purpose, time_slice)

    def _audit(self, table: Array, time_slice: TimeSlice) -> None:
        """Solve the certified rows from the guess too, and keep the lower minimum."""
        untrained, rows = self._solver.untrained, np.flatnonzero(table[:, Column.CERTIFIED])
        cold = self._run_cold(table[rows, untrained.p], "audit", time_slice)
        better = is_worse(minimised(untrained, table)[rows], minimised(untrained, cold))
        table[rows[better]] = cold[better]
        self._audited, self._improved = self._audited + len(rows), self._improved + int(better.sum())

    def _rescue(self, row: Array, time_slice: TimeSlice) -> None:
        """Solve a row that continuation did not. Those are the hard instances, which training needs most."""
        untrained = self._solver.untrained
        if not self._needs_ipopt:
            row[:] = self._run_cold(row[None, untrained.p], "rescue", time_slice)[0]
            return
        answer = self._solver.solve(row[untrained.p].copy(), max_iterations=1000)
        self._spend(answer.iterations["newton"] + _IPOPT_COST * answer.iterations["ipopt"], "rescue", time_slice)
        if answer.status == "solved":
            row[Column.CERTIFIED], row[untrained.z] = 1, warm_start(self._solver.kkt, answer)
