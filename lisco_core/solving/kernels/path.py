"""What the interior method keeps about the barrier problem that it is solving, and how it measures a point.

    minimise  φ = σ f(w) − μ Σ log s + ε ‖ν‖² / 2    subject to  c = (h(w) − ε ν, g(w) + s − relaxation) = 0

Usually ε = 0. A small ε > 0 lets the equalities stretch, which keeps ν small where they nearly depend on each other.
Everything here is in the method's own units, which it chooses anew at each start. Arrays are as long as z, and the
slack of an inequality has the index of its multiplier. Numbers in brackets are those of the equations in Wächter and
Biegler, "On the implementation of an interior-point filter line-search algorithm", Math. Program. 106 (2006).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.residual import evaluate, take_objective
from lisco_core.solving.kernels.state import System, Work
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy, dot, largest, sum_of_logs, way_to_zero

REFINEMENTS = 6
_FILTER_ROOM = 256
_OFF_CENTRE = 1e10  # κ_Σ of (16): how far s λ may stray from μ

_SCALARS = np.dtype(
    [
        ("mu", "f8"),
        ("sigma", "f8"),
        ("stretch", "f8"),  # ε
        ("theta", "f8"),  # ‖c‖ at the iterate
        ("phi", "f8"),
        ("trial_theta", "f8"),
        ("trial_phi", "f8"),
        ("first_theta", "f8"),  # at the start, and at least 1
        ("shift", "f8"),  # δ of the factorisation that stands
        ("last_shift", "f8"),  # the last δ that was not zero
        ("damping", "f8"),  # the least δ for the next step
        ("filter_size", "i8"),
        ("barred", "i8"),  # whether only the filter stood against the last trial point that was turned down
        # What ``safeguards`` watches: runs of steps that were barred, short or no use, and the best so far.
        ("barred_steps", "i8"),
        ("filter_resets", "i8"),
        ("short_steps", "i8"),
        ("idle_steps", "i8"),
        ("least_error", "f8"),
        ("least_theta", "f8"),
        ("least_phi", "f8"),
    ]
)


class Path(NamedTuple):
    scalars: NDArray[Any]  # one record
    unit: Array  # the method sees z / unit
    factor: Array  # and the conditions times factor
    relaxation: Array
    point: Array  # the iterate (w, ν, λ)
    slack: Array
    residual: Array  # (∇L, c) there
    trial_slack: Array  # the same two at the trial point, which is the lane's z
    trial_residual: Array
    step: Array
    slack_step: Array
    corrected: Array  # c as a second-order correction has it, or the multipliers that restoration aims at
    filter: Array  # rows of θ and φ
    entries: Array  # of the KKT matrix
    diagonal: Array  # what is added to them: δ, and −E
    right: Array
    basis: Array  # for refining a step


def new_path(nz: int, entries: int) -> Path:
    shapes = {"filter": (_FILTER_ROOM, 2), "entries": entries, "basis": (2 * REFINEMENTS, nz)}
    return Path(np.zeros(1, _SCALARS), *(np.zeros(shapes.get(name, nz)) for name in Path._fields[1:]))


@kernel
def weigh_objective(system: System, path: Path, sigma: float) -> None:
    """Choose the units of ∇L and of the multipliers in which the objective counts σ times."""
    for k in range(system.nw):
        path.factor[k] = sigma * path.unit[k]
    for k in range(system.nw, system.nz):
        path.unit[k] = path.factor[k] / sigma


@kernel
def measure(system: System, work: Work, path: Path, lane: int, row: Array) -> None:
    """Find θ, φ and the residual of the trial point, whose conditions are up to date. θ is NaN if any is undefined."""
    at, conditions = path.scalars[0], work.conditions[lane]
    objective = at.sigma * take_objective(system, work, lane, row)
    penalty = 0.0
    for k in range(system.nz):
        path.trial_residual[k] = conditions[k] * path.factor[k]
    for k in range(system.nw, system.first_lam if at.stretch else 0):
        nu = work.values[lane, k] / path.unit[k]
        path.trial_residual[k] -= at.stretch * nu
        penalty += at.stretch * nu * nu / 2
    for k in range(system.first_lam, system.nz):
        path.trial_residual[k] += path.trial_slack[k] - path.relaxation[k]
    c, logs = path.trial_residual[system.nw :], sum_of_logs(path.trial_slack[system.first_lam :])
    at.trial_phi = objective - at.mu * logs + penalty
    at.trial_theta = math.sqrt(dot(c, c)) if math.isfinite(at.trial_phi + work.lane[lane].error) else math.nan


@kernel
def try_step(system: System, work: Work, path: Path, lanes: Indices, row: Array, t: float, t_lam: float) -> None:
    """Make the trial point: t of the step, but t_lam of the step in λ (14)."""
    z, mu, first = work.values[lanes[0]], path.scalars[0].mu, system.first_lam
    for k in range(first):
        z[k] = (path.point[k] + (t * path.step[k] if t else 0.0)) * path.unit[k]
    for k in range(first, system.nz):
        path.trial_slack[k] = path.slack[k] + (t * path.slack_step[k] if t else 0.0)
    for k in range(first, system.nz):
        lam, central = path.point[k] + (t_lam * path.step[k] if t_lam else 0.0), mu / path.trial_slack[k]
        z[k] = min(max(lam, central * (1 / _OFF_CENTRE)), central * _OFF_CENTRE) * path.unit[k]
    evaluate(system, work, lanes, math.inf)
    measure(system, work, path, lanes[0], row)


@kernel
def accept(system: System, work: Work, path: Path, lane: int) -> None:
    """The trial point becomes the iterate."""
    at = path.scalars[0]
    at.theta, at.phi = at.trial_theta, at.trial_phi
    for k in range(system.nz):
        path.point[k] = work.values[lane, k] / path.unit[k]
    copy(path.trial_slack, path.slack, system.nz)
    copy(path.trial_residual, path.residual, system.nz)


@kernel
def refresh(system: System, work: Work, path: Path, lanes: Indices, row: Array) -> None:
    """Evaluate at the iterate, after it was changed in place or a trial point was turned down."""
    try_step(system, work, path, lanes, row, 0.0, 0.0)
    accept(system, work, path, lanes[0])


@kernel
def longest_steps(system: System, path: Path) -> tuple[float, float]:
    """The shares of the step that keep s, and λ, positive: the fraction-to-the-boundary rule (15)."""
    reach, first = min(max(0.99, 1 - path.scalars[0].mu), 1 - 1e-12), system.first_lam
    t, t_lam = (
        way_to_zero(path.slack[first:], path.slack_step[first:]),
        way_to_zero(path.point[first:], path.step[first:]),
    )
    return min(1.0, reach * t), min(1.0, reach * t_lam)


@kernel
def path_error(system: System, path: Path) -> float:
    """How far the iterate is from the central path at μ (5). Large multipliers get a wider margin."""
    dual, primal, size = largest(path.residual[: system.nw]), largest(path.residual[system.nw :]), 0.0
    for k in range(system.nw, system.nz):
        size += abs(path.point[k])
    for k in range(system.first_lam, system.nz):
        dual = max(dual, abs(path.slack[k] * path.point[k] - path.scalars[0].mu))
    return max(primal, dual / max(1.0, size / (100 * max(1, system.nz - system.nw))))
