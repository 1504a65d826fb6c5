"""The interior method's linear algebra: the system (13) with E = s / λ, its inertia, and steps that are refined.

The factorisation does not pivot, so it is of a matrix whose diagonal is kept from zero. That also lets dependent
constraints through. Refinement against the true matrix takes the difference out again.
"""

import math

import numpy as np

from lisco_core.arrays import Array
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.ldl import factorise, substitute
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.path import REFINEMENTS, Path
from lisco_core.solving.kernels.state import MATRIX, System
from lisco_core.solving.kernels.tape import run
from lisco_core.solving.kernels.vectors import copy, dot, largest

_REGULARISATION = 1e-8  # of the factorised matrix, where variables and multipliers are of ordinary size
_KEPT = 1e-4  # the share of that which the true matrix keeps, so that it is never singular
_ACCURACY = 1e-9  # the relative residual at which refinement stops
_FIRST_SHIFT, _MOST_SHIFT = 1e-4, 1e30
_DISTURBANCE = 1e-3
_INVERSE_ITERATIONS = 12
_FLAT = 1e-6  # less negative curvature than this may be rounding


@kernel
def _add_multiple(y: Array, x: Array, factor: float) -> None:
    for i in range(len(x)):
        y[i] += factor * x[i]


@kernel
def linearise(system: System, matrix: Matrix, own: NewtonWork, values: Array) -> None:
    """Take the KKT matrix at the point that the tape last ran at."""
    run(system.tape, MATRIX, values, own.entries)
    path = own.path
    for i in range(len(own.entries)):
        path.entries[i] = own.entries[i] * path.factor[matrix.row[i]] * path.unit[matrix.column[i]]


@kernel
def factorise_shifted(system: System, matrix: Matrix, own: NewtonWork, least_shift: float) -> bool:
    """Factorise with −E as ``path.diagonal`` has it, and about the least δ that gives a minimum's inertia (IC)."""
    path, at, shift = own.path, own.path.scalars[0], least_shift
    # The regularisation errs by its product with the step, so it shrinks where the unknowns are large.
    dual_floor = _REGULARISATION / min(max(1.0, largest(path.point[system.nw :]) / 100), 1e3)
    while shift < _MOST_SHIFT:
        for k in range(system.nw):
            floor = _REGULARISATION / max(1.0, abs(path.point[k]))
            path.diagonal[k] = shift + _KEPT * floor
            own.added[k] = shift + floor
        for k in range(system.nw, system.nz):
            floor = dual_floor if matrix.bounded[k] < 0 else 1e-30
            path.diagonal[k] = min(path.diagonal[k], -_KEPT * floor)
            own.added[k] = min(path.diagonal[k], -floor)
        if factorise(matrix.pattern, own.factor, path.entries, own.added, np.bool_(False)) == system.nw:
            at.shift, at.last_shift = shift, shift if shift > least_shift else at.last_shift
            return True
        if shift == least_shift:
            shift = max(8 * shift, at.last_shift / 3 if at.last_shift else _FIRST_SHIFT, 1e-20)
        else:
            shift *= 8 if at.last_shift else 100
    return False


@kernel
def _substitute(matrix: Matrix, own: NewtonWork, right: Array, out: Array) -> None:
    copy(right, out, len(out))
    substitute(matrix.pattern, own.factor, out)


@kernel
def _multiply(matrix: Matrix, path: Path, x: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = path.diagonal[k] * x[k]
    for i in range(len(path.entries)):
        row, column = matrix.row[i], matrix.column[i]
        out[row] += path.entries[i] * x[column]
        if row != column:
            out[column] += path.entries[i] * x[row]


@kernel
def _uneven(k: int) -> float:
    """Positive numbers that follow no symmetry."""
    return 0.5 + (0.6180339887 * (k + 1) * (k + 1)) % 1.0


@kernel
def solve_refined(system: System, matrix: Matrix, own: NewtonWork) -> None:
    """Solve for ``path.step``, which uses up ``path.right``.

    The corrections are conjugate residuals, which unlike plain refinement never make the residual larger.
    """
    path, at = own.path, own.path.scalars[0]
    if at.shift > at.damping:
        # Steps keep to a problem's symmetry, even where it curves down to both sides, unless they are disturbed.
        force = _DISTURBANCE * min(largest(path.right[: system.nw]), at.shift)
        for k in range(system.nw):
            path.right[k] += force * _uneven(k)
    rest, enough = path.right, _ACCURACY**2 * dot(path.right, path.right)
    _substitute(matrix, own, rest, path.step)
    _multiply(matrix, path, path.step, path.basis[0])
    _add_multiple(rest, path.basis[0], -1.0)
    for j in range(REFINEMENTS):
        before = dot(rest, rest)
        if not before > enough:
            return
        change, effect = path.basis[2 * j], path.basis[2 * j + 1]
        _substitute(matrix, own, rest, change)
        _multiply(matrix, path, change, effect)
        for i in range(j):
            earlier = path.basis[2 * i + 1]
            overlap = dot(effect, earlier) / dot(earlier, earlier)
            _add_multiple(effect, earlier, -overlap)
            _add_multiple(change, path.basis[2 * i], -overlap)
        along = dot(rest, effect)
        length = along / dot(effect, effect)
        if not along * length > 0.01 * before:
            return
        _add_multiple(path.step, change, length)
        _add_multiple(rest, effect, -length)


@kernel
def hold_fixed(system: System, matrix: Matrix, path: Path) -> None:
    """A fixed variable starts at its value, and rounding is not to move it."""
    for k in range(system.nw, system.first_lam):
        if matrix.bounded[k] >= 0:
            path.step[matrix.bounded[k]] = 0.0


@kernel
def find_step(system: System, matrix: Matrix, own: NewtonWork, c: Array) -> None:
    """The Newton step towards the central path that removes the violation c."""
    path, mu = own.path, own.path.scalars[0].mu
    for k in range(system.nz):
        path.right[k] = -(path.residual[k] if k < system.nw else c[k])
    for k in range(system.first_lam, system.nz):
        path.right[k] += path.slack[k] - mu / path.point[k]
    solve_refined(system, matrix, own)
    for k in range(system.first_lam, system.nz):
        path.slack_step[k] = (mu - path.slack[k] * (path.point[k] + path.step[k])) / path.point[k]
    hold_fixed(system, matrix, path)


@kernel
def pull(system: System, matrix: Matrix, path: Path, multipliers: Array) -> float:
    """The slope along the step of the constraints, weighted by the multipliers."""
    total = 0.0
    for i in range(len(path.entries)):
        if matrix.row[i] >= system.nw:
            total += multipliers[matrix.row[i]] * path.entries[i] * path.step[matrix.column[i]]
    return total


@kernel
def estimate_multipliers(system: System, matrix: Matrix, own: NewtonWork) -> None:
    """Replace ν by the smallest that minimises ‖∇L‖ (36). The matrix must be taken anew afterwards."""
    path = own.path
    for k in range(system.nz):
        path.right[k] = -path.residual[k] if k < system.nw else 0.0
        path.diagonal[k] = -_REGULARISATION if k < system.first_lam else -1e20
    for i in range(len(path.entries)):
        if matrix.row[i] < system.nw:
            path.entries[i] = 0.0
        elif matrix.row[i] < system.first_lam:
            path.right[matrix.column[i]] += path.entries[i] * path.point[matrix.row[i]]
    if factorise_shifted(system, matrix, own, 1.0):
        _substitute(matrix, own, path.right, path.step)
        copy(path.step[system.nw :], path.point[system.nw :], system.first_lam - system.nw)


@kernel
def curves_down(system: System, matrix: Matrix, own: NewtonWork, shift: float) -> bool:
    """Whether the shift δ of the factorisation that stands hides negative curvature along the constraints.

    Inverse iteration finds the least eigenvalue there. It leaves the direction in ``path.right``, at most 1 long.
    """
    direction, image, nw, least = own.path.right, own.path.step, system.nw, math.inf
    for k in range(system.nz):
        direction[k] = _uneven(k) if k < nw else 0.0
    for _ in range(_INVERSE_ITERATIONS):
        _substitute(matrix, own, direction, image)
        least = dot(direction[:nw], image[:nw]) / dot(image[:nw], image[:nw]) - shift
        length = largest(image[:nw])
        for k in range(nw):
            direction[k] = image[k] / length
    return least < -max(_FLAT, 0.01 * shift)


@kernel
def find_descent(system: System, matrix: Matrix, own: NewtonWork) -> bool:
    """Make the step a direction of negative curvature, if there is one."""
    path, nw = own.path, system.nw
    if not curves_down(system, matrix, own, path.scalars[0].shift):
        return False
    sign = -1.0 if dot(path.residual[:nw], path.right[:nw]) > 0 else 1.0
    for k in range(system.nz):
        path.step[k], path.slack_step[k] = sign * path.right[k], 0.0
    hold_fixed(system, matrix, path)
    for i in range(len(path.entries)):
        if matrix.row[i] >= system.first_lam:
            path.slack_step[matrix.row[i]] -= path.entries[i] * path.step[matrix.column[i]]
    return True
