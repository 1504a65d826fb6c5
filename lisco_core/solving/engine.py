"""The binding to the core: a problem and its model, safe to call from many threads."""

import copy
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array
from lisco_core.core.layout import HEAD, Column, Trace
from lisco_core.core.library import address_of, core, solve
from lisco_core.core.structs import Struct
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model
from lisco_core.solving.routes import GIVEN, NO_LIMIT, Route, Stage, encode
from lisco_core.solving.weights import lay_out_model

Plan = Struct  # a ``lisco_plan``
_Workspace = NDArray[np.uint8]

_BATCH_LANES, _MOST_FOR_LANES = 16, 2000
_NOTHING = np.zeros(0)
_STAGES = int(Column.STAGES)


def plan_of(route: Route, tolerance: float, max_iterations: int = NO_LIMIT, seconds: float = np.inf) -> Plan:
    limits = {"max_iterations": max(max_iterations, 0), "tolerance": tolerance, "seconds": seconds}
    return Struct("plan", stages=encode(route), stage_count=len(route), **limits)


@lru_cache(16)
def judging(tolerance: float, start: Stage = GIVEN) -> Plan:
    """The plan that takes no step: it only certifies the given point."""
    return plan_of((start,), tolerance)


class Engine:
    """Runs plans on tables. A table has one row per instance: ``Column``, then p, z, the duals and the trace."""

    def __init__(self, kkt: Kkt, model: Model, **fields: Any) -> None:
        """``fields`` are further ones of the core's ``lisco_model``."""
        self.kkt, self.settings = kkt, model.settings
        self.model = lay_out_model(kkt, model).replace(**fields)
        self.p = slice(HEAD, HEAD + kkt.np)
        self.z = slice(self.p.stop, self.p.stop + kkt.nz)
        self.w = slice(self.z.start, self.z.start + kkt.nw)
        self.dual = slice(self.z.stop, self.z.stop + kkt.constraint_count + kkt.nw)
        self.width = self.dual.stop

        settings = model.settings
        further = model.arrays["second_starts"] if settings.auto_second_start else np.zeros((0, kkt.nw))
        self.second_starts = np.pad(further, ((0, 0), (0, kkt.nz - kkt.nw)))
        weights = sum(layer.inputs * layer.outputs for layer in (*self.model.step.layers, *self.model.gated))
        self.operations = kkt.operations + weights / 16 + kkt.ldl.products  # per step
        # Lanes share each pass over the weights. On a large problem they would push each other out of the cache.
        has_weights = settings.predictor_layers or settings.step_layers
        self._gains_from_lanes = bool(has_weights) and kkt.nz <= _MOST_FOR_LANES
        # Workspaces wait here between calls. A deque's pop and append are atomic.
        self._idle = deque([self.new_workspace()])
        self._idle_wide: deque[_Workspace] = deque()

    def with_fields(self, **fields: Any) -> "Engine":
        """With these of the core's ``lisco_model`` changed."""
        other = copy.copy(self)
        other.model, other._idle, other._idle_wide = self.model.replace(**fields), deque(), deque()
        return other

    def row_width(self, traced_steps: int | None = None) -> int:
        """With room to trace the start and that many steps."""
        return self.width + (0 if traced_steps is None else len(Trace) * (1 + traced_steps))

    def table(self, p: Array, z: Array | None = None, traced_steps: int | None = None) -> Array:
        """A table for the rows of p."""
        table = np.empty((len(p), self.row_width(traced_steps)))
        table[:, self.p] = p
        if z is not None:
            table[:, self.z] = z
        return table

    def run(self, table: Array, plan: Plan, p: Array = _NOTHING) -> bool:
        """Solve each row in place, while other threads run. Returns whether all had finite p and are certified.

        With p, the table is one row, and may be a vector. Nothing is checked, as that would show in a small solve:
        the table is contiguous and wide enough, and p is a vector of the problem's length, both in float64.
        """
        idle = self._idle_wide if p is _NOTHING and len(table) > 1 and self._gains_from_lanes else self._idle
        try:
            workspace = idle.pop()
        except IndexError:
            workspace = self.new_workspace(1 if idle is self._idle else _BATCH_LANES)
        certified = solve(workspace, plan.record, table, p)
        idle.append(workspace)
        return certified

    def solve(self, p: Array, z: Array | None, plan: Plan, traced_steps: int | None = None) -> Array:
        """The finished row for one instance."""
        row = np.empty(self.row_width(traced_steps))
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

    def new_workspace(self, lanes: int = 1) -> _Workspace:
        memory = np.empty(core.lisco_workspace_size(self.kkt.problem, self.model, lanes), np.uint8)
        core.lisco_init(memory.ctypes.data, self.kkt.problem, self.model, lanes, address_of(core.lisco_clock))
        return memory
