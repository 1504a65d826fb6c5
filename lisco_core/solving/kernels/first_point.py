"""Where the interior method begins, and in which units (sections 3.5, 3.6 and 3.8 of Wächter and Biegler)."""

import math

from lisco_core.arrays import Array
from lisco_core.solving.kernels.direction import linearise
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.path import Path, weigh_objective
from lisco_core.solving.kernels.state import System, Work

_PUSH = 1e-2  # κ₁ and κ₂
_STEEPEST = 10.0  # g_max, for the objective: a steeper one overwhelms the barrier
_SMALLEST, _LARGEST = 1e-2, 1e12  # that a constraint is divided by
_RELAXATION = 1e-3  # of the tolerance


@kernel
def move_inside(system: System, matrix: Matrix, z: Array) -> None:
    """Put the variables a little inside their bounds, and the multipliers at zero."""
    for k in range(system.nw):
        lower, upper = matrix.lower[k], matrix.upper[k]
        if lower > -math.inf:
            z[k] = max(z[k], lower + _PUSH * min(max(1.0, abs(lower)), upper - lower))
        if upper < math.inf:
            z[k] = min(z[k], upper - _PUSH * min(max(1.0, abs(upper)), upper - lower))
    for k in range(system.nw, system.nz):
        z[k] = 0.0


@kernel
def choose_units(system: System, matrix: Matrix, work: Work, own: NewtonWork, lane: int) -> None:
    """Scale by what the lane's point shows. The variables keep the system's units.

    A constraint is divided by its slope. An inequality that is far from its limit is divided by its value instead,
    since a limit on a square has no slope at zero. So it hardly matters what a user has multiplied a constraint by.
    """
    path, nw, conditions = own.path, system.nw, work.conditions[lane]
    steepest, slope = 0.0, path.right
    for k in range(system.nz):
        path.unit[k], path.factor[k], slope[k] = system.z_unit[k] if k < nw else 1.0, 1.0, 0.0
    linearise(system, matrix, own, work.values[lane])
    for i in range(len(path.entries)):
        slope[matrix.row[i]] = max(slope[matrix.row[i]], abs(path.entries[i]))
    for k in range(nw, system.nz):
        size = max(slope[k], abs(conditions[k]) if k >= system.first_lam and matrix.bounded[k] < 0 else 0.0)
        path.factor[k] = 1 / min(max(size, _SMALLEST), _LARGEST) if size > 1e-10 else 1.0
    for k in range(nw):
        if matrix.lower[k] < matrix.upper[k]:
            steepest = max(steepest, abs(conditions[k]) * path.unit[k])
    path.scalars[0].sigma = max(1e-8, min(1.0, _STEEPEST / steepest))
    weigh_objective(system, path, path.scalars[0].sigma)


@kernel
def first_iterate(system: System, matrix: Matrix, work: Work, path: Path, lane: int, tolerance: float) -> None:
    """Give the lane's point slacks and multipliers.

    Only a bound's slack is exact, so that the problem is never evaluated outside its bounds. The others are large,
    which keeps them from blocking the first steps. Relaxed limits leave an interior where the problem has none.
    """
    for k in range(system.nz):
        path.point[k] = work.values[lane, k] / path.unit[k] if k < system.first_lam else 1.0
    for k in range(system.first_lam, system.nz):
        path.relaxation[k] = _RELAXATION * tolerance * path.factor[k]
        room = path.relaxation[k] - work.conditions[lane, k] * path.factor[k]
        path.slack[k] = max(room, path.relaxation[k] if matrix.bounded[k] >= 0 else 1.0)
