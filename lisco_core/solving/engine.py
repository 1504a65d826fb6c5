"""A problem and its model, laid out for the kernels and safe to call from many threads."""

from collections import deque
from typing import Any

import numba
import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import HEAD, Column, Plan
from lisco_core.solving.kernels.anderson import History
from lisco_core.solving.kernels.borrowed import BORROWED
from lisco_core.solving.kernels.dense import PADDING, aligned_zeros
from lisco_core.solving.kernels.engine import Parts, solve_table
from lisco_core.solving.kernels.linear_system import lay_out_matrix, new_newton_work
from lisco_core.solving.kernels.literal import new_literal_work
from lisco_core.solving.kernels.networks import NetworkWork
from lisco_core.solving.kernels.pinned import Pinned
from lisco_core.solving.kernels.rounded import Rounded
from lisco_core.solving.kernels.state import LANE, Bounds, Duals, Rounding, System, Work
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model
from lisco_core.solving.routes import GIVEN, NO_LIMIT, Route, encode
from lisco_core.solving.weights import lay_out_networks

_BATCH_LANES, _MOST_FOR_LANES = 16, 2000
_NOTHING = np.zeros(0)
_STAGES = int(Column.STAGES)
_PLAN_TYPE = numba.types.Tuple((BORROWED, numba.int64, numba.float64, numba.float64))


def plan_of(route: Route, tolerance: float, max_iterations: int = NO_LIMIT, seconds: float = np.inf) -> Plan:
    return Plan(encode(route), max_iterations, tolerance, seconds)


def judging(tolerance: float) -> Plan:
    """The plan that takes no step: it only certifies the given point."""
    return plan_of((GIVEN,), tolerance)


def _bounds(kkt: Kkt) -> Bounds:
    nlp, rows = kkt.nlp, kkt.nlp.rows
    chosen = np.flatnonzero(rows.dual >= kkt.constraint_count)
    variable = rows.dual[chosen] - kkt.constraint_count
    limit = np.where(rows.sign[chosen] > 0, nlp.upper[variable], nlp.lower[variable]).astype(float)
    sign = rows.sign[chosen] * (kkt.nw + chosen >= kkt.first_lam)
    return Bounds((kkt.nw + chosen).astype(np.uint32), variable.astype(np.uint32), limit, sign)


def _rounding(kkt: Kkt, model: Model) -> Rounding:
    varying = slice(len(kkt.entry_row) - len(kkt.constant_entries))
    entries = kkt.entries(model.arrays["nominal"][None], model.arrays["p_center"][None])[0, varying]
    is_constraint = np.r_[np.zeros(kkt.nw), kkt.nlp.rows.dual < kkt.constraint_count]
    is_constraint[: kkt.first_lam] = 0
    row, column = (each[varying].astype(np.uint32) for each in (kkt.entry_row, kkt.entry_column))
    return Rounding(kkt.magnifications, row, column, np.nan_to_num(entries, posinf=0, neginf=0), is_constraint)


class Compiled:
    """Runs plans on tables. A table has one row per instance: ``Column``, then p, z, the duals and the trace."""

    def __init__(self, kkt: Kkt, model: Model) -> None:
        model.check_fits(kkt)
        self.kkt, self.settings = kkt, model.settings
        self.p = slice(HEAD, HEAD + kkt.np)
        self.z = slice(self.p.stop, self.p.stop + kkt.nz)
        self.w = slice(self.z.start, self.z.start + kkt.nw)
        self.dual = slice(self.z.stop, self.z.stop + kkt.constraint_count + kkt.nw)
        self.width = self.dual.stop

        settings, rows = model.settings, kkt.nlp.rows
        z_unit = np.array(model.arrays["z_unit"], float)
        r_factor = settings.objective_factor * z_unit
        partner, sides = np.arange(kkt.nz - kkt.first_lam), kkt.pairs - kkt.first_lam
        partner[sides] = sides[:, ::-1]
        self.system = System(
            kkt.tape,
            kkt.linear,
            kkt.literal,
            _bounds(kkt),
            _rounding(kkt, model),
            kkt.nw,
            kkt.first_lam,
            kkt.nz,
            partner.astype(np.uint32),
            z_unit,
            1 / z_unit,
            r_factor,
            settings.objective_factor * (-1 if kkt.nlp.maximize else 1),
            settings.epsilon,
            settings.rho,
        )
        self.nets, self._factors = lay_out_networks(kkt, model)
        further = model.arrays["second_starts"] if settings.auto_second_start else np.zeros((0, kkt.nw))
        self.second_starts = np.pad(further, ((0, 0), (0, kkt.nz - kkt.nw)))
        self._duals = Duals(rows.dual.astype(np.uint32), rows.sign, self.width)
        self._matrix = lay_out_matrix(kkt, self.system, self.nets.kept)
        columns = np.diff(kkt.pattern.column_start).astype(float)
        self.operations = kkt.operations + len(self.nets.step.matrices.values) / 8 + columns @ columns / 2  # per step
        # Lanes share each pass over the weights. On a large problem they would push each other out of the cache.
        has_weights = settings.predictor_layers or settings.step_layers
        self._gains_from_lanes = bool(has_weights) and kkt.nz <= _MOST_FOR_LANES
        # Engines wait here between calls. A deque's pop and append are atomic.
        self._idle = deque([self._new_engine(1)])
        self._idle_wide: deque[Pinned] = deque()
        # Calling the compiled function itself skips numba's look at the argument types, which takes longer than
        # a small solve. So nothing checks them: tables come from ``table``, and p is a float64 vector.
        arguments = self._idle[0].type, BORROWED, BORROWED, _PLAN_TYPE
        self._solve = solve_table.compile(arguments)

    def table(self, p: Array, z: Array | None = None, trace: int = 0) -> Array:
        """A table for the rows of p, with room for ``trace`` errors."""
        table = np.empty((len(p), self.width + trace))
        table[:, self.p] = p
        if z is not None:
            table[:, self.z] = z
        return table

    def run(self, table: Array, plan: Plan, p: Array = _NOTHING) -> bool:
        """Solve each row in place, as ``solve_table`` does. With p, the table is one row, and may be a vector.

        The interpreter is free meanwhile.
        """
        idle = self._idle_wide if p is _NOTHING and len(table) > 1 and self._gains_from_lanes else self._idle
        try:
            engine = idle.pop()
        except IndexError:
            engine = self._new_engine(1 if idle is self._idle else _BATCH_LANES)
        certified = self._solve(engine.address, p, table, plan)
        idle.append(engine)
        return certified

    def solve(self, p: Array, z: Array | None, plan: Plan, trace: int = 0) -> Array:
        """The finished row for one instance."""
        row = np.empty(self.width + trace)
        if z is not None:
            row[self.z] = z
        self.run(row, plan, np.asarray(p, float).reshape(self.kkt.np))
        return row

    def stages_run(self, route: Route, row: Array, is_warm: bool = False) -> list[str]:
        """The names of those that set a point or took a step on the way to this row."""
        names = {
            "given": "initial" if is_warm else "guess",
            "predictor": "predictor" if self.settings.predictor_layers else "guess",
        }
        bits = int(row.item(_STAGES))
        return [names.get(stage.kind, stage.kind) for k, stage in enumerate(route) if bits >> k & 1]

    def _new_engine(self, lanes: int) -> Pinned:
        kkt, nets, memory = self.kkt, self.nets, self.settings.memory
        every = [layers.matrices for layers in (nets.predictor, nets.step, nets.lookup, nets.factors.lookup)]
        nz, ng = kkt.nz, kkt.nz - kkt.first_lam

        def rows(length: int, dtype: type = np.float64) -> Any:
            return aligned_zeros((lanes, length + PADDING + -length % PADDING), dtype)

        newton_work = new_newton_work(kkt, self._matrix)
        work = Work(
            values=np.tile(kkt.values, (lanes, 1)),
            conditions=rows(nz),
            r=rows(nz),
            anchor=rows(nz),
            best=rows(nz),
            dphi_dg=np.zeros(ng),
            dphi_dlam=np.zeros(ng),
            scaled_lam=np.zeros(ng),
            spare=np.zeros(nz),
            entries=newton_work.entries,
            literal=new_literal_work(kkt.literal),
            lane=np.zeros(lanes, LANE),
            live=np.zeros(lanes, np.uint32),
        )
        widest = max([kkt.np, 2 * len(nets.kept), *(size for m in every for size in (*m.inputs, *m.outputs))])
        a, b, x = (rows(widest, np.float32) for _ in range(3))
        moves, points = np.zeros((2, lanes, memory, len(nets.kept)))
        gram, scratch = np.zeros((lanes, memory, memory)), np.zeros((memory, memory + 1))
        history = History(moves, points, gram, scratch, self.system.per_unit[nets.kept])
        network_work = NetworkWork(a, b, x, Rounded(rows(widest, np.int16), np.zeros(lanes, np.float32)), history)
        return Pinned(Parts(self.system, self._duals, self.nets, self._matrix, work, network_work, newton_work))
