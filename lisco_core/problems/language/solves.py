"""Linear solves and inverses. A small matrix that depends on the unknowns is factorised in formulas."""

from typing import Any

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems.language.algebra import Algebra, Symbolic, Value, column
from lisco_core.problems.messages import shape_text

MAX_ROWS = 24

_CONSTANT_SPEED = 256  # how many of LAPACK's operations cost as much as one in a graph


def solve(algebra: Algebra, matrix: Value, right: Value) -> Value:
    """x with ``matrix @ x == right``."""
    rows = _rows(matrix)
    if right.shape[:1] != (rows,):
        raise InvalidInputError(
            f"a matrix of shape {shape_text(matrix.shape)} needs a right side of {rows} rows, "
            f"but this has shape {shape_text(right.shape)}"
        )
    if not isinstance(matrix, Symbolic):
        return algebra.matmul(inverse(algebra, matrix), right)
    check_size(rows)
    products = rows**3 + rows * right.size
    algebra.budget.spend_on_derivatives(products)

    def expression() -> Any:
        sides = ca.reshape(ca.SX(column(right)), -1, rows).T
        return ca.vec(factorised_solve(ca.reshape(column(matrix), rows, rows).T, sides).T)

    return algebra.result(right.shape, 2 * products, (matrix, right), np.linalg.solve, expression)


def inverse(algebra: Algebra, matrix: Value) -> Value:
    rows = _rows(matrix)
    if isinstance(matrix, Symbolic):
        return solve(algebra, matrix, np.eye(rows))
    algebra.budget.spend(rows**2 + rows**3 // _CONSTANT_SPEED, once=True)
    with np.errstate(all="ignore"):
        try:
            result = np.linalg.inv(matrix).astype(float)
            # The spectral radius of |A⁻¹| |A| is the condition under the best units; this bounds it from below.
            is_regular = np.abs(result * matrix.T).sum(axis=1).max() < 1e15
        except np.linalg.LinAlgError:
            is_regular = False
    if not is_regular:
        raise InvalidInputError("this constant matrix is singular")
    return result


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise LimitError(
            f"a matrix that is not constant may have {MAX_ROWS} rows in a solve or an inverse, but this has {rows}; "
            "make the solution a variable y, with the constraint A @ y == b"
        )


def factorised_solve(matrix: Any, right: Any) -> Any:
    """By minors or QR, which need no pivoting, and so hold wherever the matrix is regular."""
    matrix = ca.sparsify(matrix)
    if ca.sprank(matrix.sparsity()) < matrix.size1():
        raise InvalidInputError("this matrix is singular whatever its values: too many of its entries are 0")
    return ca.densify(ca.solve(matrix, right))


def _rows(matrix: Value) -> int:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InvalidInputError(f"expected a square matrix, but found shape {shape_text(matrix.shape)}")
    return matrix.shape[0]
