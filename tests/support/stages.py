"""Runs a route in the compiled core, with no fallback behind it. The tests of stages reach internals only here."""

from typing import NamedTuple

import numpy as np

from lisco_core.core.layout import Column, Ending, InteriorMode
from lisco_core.solving import Model
from lisco_core.solving.engine import plan_of
from lisco_core.solving.routes import NO_LIMIT, Stage

TOLERANCE = 1e-6
GIVEN = Stage("given")
PREDICTOR = Stage("predictor")


def nearest(skipped=0):
    return Stage("nearest", 0, skipped)


def learned(steps=500, patience=NO_LIMIT):
    return Stage("learned", steps, patience)


def semismooth(steps=100, damping=0.0):
    return Stage("semismooth", steps, damping)


def warm(steps=50, mu=1e-3):
    return Stage("warm", steps, mu)


def interior(mode="usual", steps=200):
    return Stage("interior", steps, InteriorMode[mode.upper()])


class Outcome(NamedTuple):
    certified: bool
    infeasible: bool
    stages: tuple[str, ...]  # those that set a point or took a step
    learned: int
    newton: int
    error: float
    violation: float
    objective: float
    w: np.ndarray


def _outcome(solver, route, row):
    return Outcome(
        certified=row[Column.CERTIFIED] == 1,
        infeasible=row[Column.ENDING] == Ending.INFEASIBLE,
        stages=tuple(stage.kind for k, stage in enumerate(route) if int(row[Column.STAGES]) >> k & 1),
        learned=int(row[Column.LEARNED]),
        newton=int(row[Column.NEWTON]),
        error=row[Column.KKT_ERROR],
        violation=row[Column.PRIMAL_FEASIBILITY],
        objective=row[Column.OBJECTIVE],
        w=row[solver.engine.w],
    )


def run(solver, route, p=()):
    """``GIVEN`` starts at the document's guess."""
    row = solver.engine.solve(np.array(p, float), solver.kkt.guess, plan_of(route, TOLERANCE))
    return _outcome(solver, route, row)


def run_batch(solver, route, points):
    """All points in one call, so that they share the lanes."""
    table = solver.engine.table(points)
    solver.engine.run(table, plan_of(route, TOLERANCE))
    return [_outcome(solver, route, row) for row in table]


def altered(solver, arrays=None, **settings):
    """The solver with some of its model's arrays and settings replaced."""
    model = solver.model.changed(**settings)
    return solver.with_model(Model(model.settings, model.arrays | (arrays or {})))


def with_gates(solver):
    """Two gated layers after the stored factor, each of which about doubles its step, and a γ that takes that back."""
    arrays, random = solver.model.arrays, np.random.default_rng(0)
    size = len(arrays["kept"])
    features = arrays["factor_activity"].shape[1] + 1 + len(arrays["p_center"])

    def noise(*shape):
        return 0.05 * random.normal(size=shape) / np.sqrt(shape[-1])

    layers = [noise(16, features), noise(2 * size, 16), *(np.eye(size) + noise(size, size) for _ in range(4))]
    added = {f"weight.{k}": weight for k, weight in enumerate([*layers, arrays["weight.4"]], start=4)}
    added |= {"bias.4": noise(16), "bias.5": np.ones(2 * size)}
    added = {name: array.astype(np.float32) for name, array in added.items()}
    return altered(solver, added, step_layers=2, gated_layers=2, gamma=0.25)
