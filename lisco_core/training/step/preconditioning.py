"""Fixed matrices that stand in for the inverse Jacobian and the Hessian, all in the solver's units."""

import numpy as np

from lisco_core.arrays import Array


def preconditioner(matrix: Array, nw: int, activity: Array, shift: float) -> Array:
    """P = −J⁻¹ for a typical KKT matrix, with each inequality as active as ``activity`` says.

    J is the residual's Jacobian with each φ row divided by D − C, which leaves −a ∇g Δw + (1 − a) Δλ.
    The shift keeps P moderate in directions where the Hessian is flat.
    """
    first = len(matrix) - len(activity)
    a = activity.clip(0, 0.99)
    jacobian = matrix.copy()
    jacobian[first:] *= -a[:, None]
    jacobian += np.diag(np.r_[np.full(nw, shift), np.full(first - nw, -1e-6), 1 - a])
    left, values, right = np.linalg.svd(jacobian)
    return -(right.T / np.maximum(values, 1e-4)) @ left.T


def metric(inverse: Array, power: float) -> Array:
    """(PᵀP)^power. At 0 the loss measures the residual, and at 1 roughly the distance to the solution."""
    _, values, right = np.linalg.svd(inverse)
    weights = values ** (2 * power)
    return (right.T * (weights / np.median(weights))) @ right


def positive_definite(hessian: Array) -> Array:
    """The nearest matrix with no eigenvalue below a thousandth of the largest, for the convexification."""
    values, vectors = np.linalg.eigh(hessian)
    floor = 1e-3 * (abs(values).max() or 1e3)
    return (vectors * np.maximum(values, floor)) @ vectors.T
