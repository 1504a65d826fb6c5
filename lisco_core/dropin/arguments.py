"""The arguments of one call, checked and read as CasADi reads them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from lisco_core.errors import InvalidInputError
from lisco_core.problems.document import NO_BOUND
from lisco_core.problems.messages import shape_text, unknown
from lisco_core.problems.nlp import Vector

INPUTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")

LEFT_OUT = {"lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}


class Call(NamedTuple):
    """One call's numbers. The limits and the multipliers list the rows of g, and then the entries of x."""

    x0: Vector
    p: Vector
    low: Vector
    high: Vector
    multipliers: Vector

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """lbx and ubx."""
        ng = len(self.low) - len(self.x0)
        return self.low[ng:], self.high[ng:]


class Shape(NamedTuple):
    """Of x, p or g. Asking CasADi at each call would be slow."""

    rows: int
    columns: int
    nonzeros: list[int] | None = None  # their places, column by column, if there are others

    @classmethod
    def of(cls, sparsity: ca.Sparsity) -> "Shape":
        return cls(sparsity.size1(), sparsity.size2(), None if sparsity.is_dense() else sparsity.find())


def plain_arguments(given: Mapping[str, Any], x: Shape, p: Shape, g: Shape) -> list[Vector]:
    """For arguments that CasADi does not take. Either they have a form that we read, or the error names the fault."""
    for name in given.keys() - set(INPUTS):
        raise InvalidInputError(unknown("argument", name, INPUTS))
    return list(map(_vector, INPUTS, map(given.get, INPUTS), (x, p, x, x, g, g, x, g)))


def read_call(arguments: list[Vector], no_bound: tuple[float, float]) -> Call:
    """A copy. A lower limit at or below ``no_bound[0]`` is none, and so is an upper one at or above ``no_bound[1]``."""
    x0, p, lbx, ubx, lbg, ubg, lam_x, lam_g = arguments
    low, high, multipliers = map(np.concatenate, ((lbg, lbx), (ubg, ubx), (lam_g, lam_x)))
    call = Call(x0.copy(), p.copy(), low, high, multipliers)
    _require(call, (low <= high) & (low < NO_BOUND) & (high > -NO_BOUND), "no value lies between {}")
    is_inequality = low != high
    low[is_inequality & (low <= no_bound[0])] = -np.inf
    high[is_inequality & (high >= no_bound[1])] = np.inf
    if no_bound[0] < -NO_BOUND or no_bound[1] > NO_BOUND:
        is_held = (np.isinf(low) | (low > -NO_BOUND)) & (np.isinf(high) | (high < NO_BOUND))
        _require(call, is_held, f"a limit must be infinite or smaller than {NO_BOUND:g} in size, unlike one of {{}}")
    return call


def _require(call: Call, is_sound: Any, message: str) -> None:
    if not is_sound.all():
        row = int(is_sound.argmin())
        ng = len(call.low) - len(call.x0)
        entry = f"g[{row}]" if row < ng else f"x[{row - ng}]"
        raise InvalidInputError(message.format(f"lb{entry} = {call.low[row]} and ub{entry} = {call.high[row]}"))


def _vector(name: str, value: Any, shape: Shape) -> Vector:
    """The nonzeros, column by column. One number stands for every entry, and too few columns are repeated."""
    rows, columns, nonzeros = shape
    try:
        matrix = np.zeros(0) if value is None else _numbers(value, is_matrix=min(rows, columns) > 1)
    except (TypeError, ValueError, NotImplementedError):
        raise InvalidInputError.at(name, "must be numbers, or MX in an expression") from None
    size = rows * columns
    flat = matrix.ravel(order="F")
    if matrix.size <= 1:
        flat = np.full(size, flat[0] if matrix.size else LEFT_OUT.get(name, 0.0))
    elif size and matrix.ndim <= 2 and len(matrix) == rows and size % matrix.size == 0:
        flat = flat if matrix.size == size else np.tile(flat, size // matrix.size)
    elif not matrix.size == size == max(matrix.shape):
        expected = (rows,) if columns == 1 else (rows, columns)
        raise InvalidInputError.at(name, f"expected shape {shape_text(expected)}, but found {shape_text(matrix.shape)}")
    return flat if nonzeros is None else flat[nonzeros]


def _numbers(value: Any, is_matrix: bool = False) -> Vector:
    """A list of parts is joined into a vector, unless they are the rows of a matrix."""
    value = getattr(value, "cat", value) if hasattr(value, "__DM__") else value
    if isinstance(value, ca.SX | ca.MX):
        raise TypeError
    if isinstance(value, ca.DM):
        return np.array(value.nonzeros()).reshape(value.shape, order="F") if value.is_dense() else value.full()
    if isinstance(value, list | tuple):
        plain = {list, tuple, np.ndarray} if is_matrix else {list}
        if not (kinds := set(map(type, value))) <= {float, int} and not kinds <= plain:
            return np.concatenate([_numbers(part).ravel(order="F") for part in value])
    return np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
