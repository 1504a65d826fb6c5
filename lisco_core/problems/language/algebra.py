"""NumPy's array operations, on constants and on CasADi expressions.

Every document is evaluated twice. In the shape pass a symbolic array has a shape but no entries, so that
mistakes and excess are found before any graph is built. Each operation pays the budget before it works.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.errors import InvalidInputError
from lisco_core.problems import calls
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.messages import shape_text
from lisco_core.problems.symbolic import as_written, simplified

Shape = tuple[int, ...]


class Symbolic(NamedTuple):
    """An array that depends on variables or parameters."""

    shape: Shape
    column: Any  # the entries row by row, as a dense ca.SX column; None in the shape pass

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Value = Symbolic | NDArray[np.float64]

SMOOTH_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "sqrt", "erf"),
)


def _unary(code: int) -> Callable[..., Any]:
    return partial(ca.SX.unary, code)


def _binary(code: int) -> Callable[..., Any]:
    """Several times quicker than ca.plus and its kin, which first have to work out their arguments' types."""
    return partial(ca.SX.binary, code)


def _by_formula(formula: Callable[..., Any], *operands: Any) -> Any:
    """CasADi's simplified formula for stand-ins, whose simplifications thus cannot reach into the operands."""
    given = [operand for operand in operands if isinstance(operand, ca.SX)]
    stand_ins = [ca.SX.sym("a", part.sparsity()) if isinstance(part, ca.SX) else part for part in operands]
    with simplified():
        result = formula(*stand_ins)
    return ca.Function("formula", [part for part in stand_ins if isinstance(part, ca.SX)], [result]).call(given)[0]


def _difference(left: Any, right: Any) -> Any:
    """An entry less itself is the constant 0, so the diagonal of a table of distances has a derivative."""
    with simplified():
        differing = ca.sparsify(ca.SX.binary(ca.OP_SUB, left, right)).sparsity()
    return ca.project(ca.SX.binary(ca.OP_SUB, left, right), differing)


def _product(left: Any, right: Any) -> Any:
    """A constant factor 0 gives the constant 0, so a mask leaves no trace of what it hides."""
    return ca.SX.binary(ca.OP_MUL, ca.sparsify(left), ca.sparsify(right))


def _power(base: Any, exponent: Any) -> Any:
    """As in CasADi, a constant whole power is a product, and the power 0.5 is a root."""
    if not exponent.is_constant():
        return ca.SX.binary(ca.OP_POW, base, exponent)
    if exponent.is_scalar() and float(exponent) == 2:
        return ca.SX.unary(ca.OP_SQ, base)
    return _by_formula(lambda stand_in: stand_in**exponent, ca.SX(base))


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    with simplified():
        return ca.if_else(condition, chosen, other)


# Each entry holds the function for constants and the one for expressions.
ELEMENTWISE: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "+": (np.add, _binary(ca.OP_ADD)),
    "-": (np.subtract, _difference),
    "*": (np.multiply, _product),
    "/": (np.divide, _binary(ca.OP_DIV)),
    "**": (np.power, _power),
    "pow": (np.power, _binary(ca.OP_POW)),
    "<": (np.less, ca.lt),
    "<=": (np.less_equal, ca.le),
    ">": (np.greater, ca.gt),
    ">=": (np.greater_equal, ca.ge),
    "==": (np.equal, ca.eq),
    "!=": (np.not_equal, ca.ne),
    "negate": (np.negative, _unary(ca.OP_NEG)),
    "abs": (np.abs, ca.fabs),
    "minimum": (np.minimum, ca.fmin),
    "maximum": (np.maximum, ca.fmax),
    "where": (np.where, _where),
    "sign": (np.sign, ca.sign),
    "copysign": (np.copysign, ca.copysign),
    "hypot": (np.hypot, ca.hypot),
    "erf": (np.vectorize(math.erf, otypes=[float]), ca.erf),
    "atan2": (np.atan2, ca.atan2),
    **{n: (getattr(np, n), _unary(getattr(ca, f"OP_{n.upper()}"))) for n in SMOOTH_FUNCTIONS if n != "erf"},
}
_SCALAR = {"-": _binary(ca.OP_SUB), "*": _binary(ca.OP_MUL)}
_DENSE_SPEED = 16  # how many operations of a dense product cost as much as one in a graph
_SHAPE_PASS_SCALAR = Symbolic((), None)


def column(value: Value) -> Any:
    """The entries row by row, for CasADi."""
    if isinstance(value, Symbolic):
        return value.column
    return ca.DM(value.item() if value.size == 1 else value.ravel().tolist())


def common_shape(values: Sequence[Value]) -> Shape:
    shapes = {value.shape for value in values} - {()}
    if len(shapes) < 2:
        return shapes.pop() if shapes else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        found = " and ".join(shape_text(value.shape) for value in values)
        raise InvalidInputError(f"shapes {found} do not broadcast together") from None


def broadcast(value: Value, shape: Shape) -> Value:
    if value.shape == shape:
        return value
    if not isinstance(value, Symbolic):
        return np.broadcast_to(value, shape)
    return _rearranged(value, shape, lambda places: np.broadcast_to(places, shape))


def reshape(value: Value, shape: Shape) -> Value:
    return Symbolic(shape, value.column) if isinstance(value, Symbolic) else value.reshape(shape)


def whole_numbers(value: Value, role: str) -> NDArray[np.int64]:
    if isinstance(value, Symbolic):
        raise InvalidInputError(f"{role} must be constant; it cannot depend on a variable or a parameter")
    if not np.all((value == np.round(value)) & (np.abs(value) < 1e15)):
        raise InvalidInputError(f"{role} must be a whole number of at most 15 digits")
    return value.astype(np.int64)


def whole_number(value: Value, role: str) -> int:
    if value.shape:
        raise InvalidInputError(f"{role} must be one number, but has shape {shape_text(value.shape)}")
    if not isinstance(value, Symbolic) and float(value).is_integer() and abs(float(value)) < 1e15:
        return int(value)
    return int(whole_numbers(value, role))


class Algebra:
    def __init__(self, budget: SizeBudget) -> None:
        self.budget = budget
        self._numbers: dict[float, Any] = {}

    def result(
        self,
        shape: Shape,
        cost: int,
        values: Sequence[Value],
        fold: Callable[..., Any],
        build: Callable[[], Any],
    ) -> Value:
        """Pays, and then folds constants, passes the shape on in the shape pass, or builds the expression."""
        if len(shape) > 2:
            raise InvalidInputError(f"arrays have at most two axes, but this has shape {shape_text(shape)}")
        symbolic = [value for value in values if isinstance(value, Symbolic)]
        self.budget.spend(max(cost, 1), once=not symbolic)
        if 0 in shape:
            return np.zeros(shape)
        if symbolic:
            if symbolic[0].column is None:
                return Symbolic(shape, None)
            with as_written():
                return Symbolic(shape, build())
        with np.errstate(all="ignore"):
            result = np.asarray(fold(*values), dtype=float)
        if not np.isfinite(result).all():
            raise InvalidInputError("this arithmetic on constants gives infinity or NaN")
        return result

    def binary(self, name: str, left: Value, right: Value) -> Value:
        """An operator. Imported documents are long texts of scalar ones, so those take a short way."""
        if name == "@":
            return self.matmul(left, right)
        has_left, has_right = type(left) is Symbolic, type(right) is Symbolic
        if left.shape or right.shape or not (has_left or has_right):
            return self.elementwise(name, left, right)
        if name not in "+-" and (has_right if name == "/" else name != "*" or has_left == has_right):
            self.budget.spend_on_derivatives(1)
        self.budget.spend(1)
        if column(left if has_left else right) is None:
            return _SHAPE_PASS_SCALAR
        a, b = self._scalar(left), self._scalar(right)
        if (name == "*" and (a.is_zero() or b.is_zero())) or (name == "-" and a.element_hash() == b.element_hash()):
            return Symbolic((), ca.SX(0))
        with as_written():
            return Symbolic((), (_SCALAR.get(name) or ELEMENTWISE[name][1])(a, b))

    def _scalar(self, value: Value) -> Any:
        if isinstance(value, Symbolic):
            return value.column
        if (number := float(value)) not in self._numbers:
            self._numbers[number] = ca.SX(number)
        return self._numbers[number]

    def elementwise(self, name: str, *values: Value) -> Value:
        shape = common_shape(values)
        fold, build = ELEMENTWISE[name]
        symbolic = [isinstance(value, Symbolic) for value in values]
        is_nonlinear = all(symbolic) if name == "*" else symbolic[1] if name == "/" else any(symbolic)
        if is_nonlinear and name not in ("+", "-", "negate"):
            self.budget.spend_on_derivatives(math.prod(shape))

        def expression() -> Any:
            # CasADi broadcasts a scalar itself, except in a choice.
            spread = [v if v.size == 1 and name != "where" else broadcast(v, shape) for v in values]
            result = build(*map(column, spread))
            return result if result.is_dense() else ca.densify(result)

        return self.result(shape, math.prod(shape), values, fold, expression)

    def matmul(self, left: Value, right: Value) -> Value:
        shapes = f"shapes {shape_text(left.shape)} and {shape_text(right.shape)}"
        if not left.shape or not right.shape:
            raise InvalidInputError(f"@ needs vectors or matrices, but has {shapes}; use * for a scalar")
        if left.shape[-1] != right.shape[0]:
            raise InvalidInputError(f"{shapes} cannot be multiplied: the inner lengths differ")
        rows, inner, columns = math.prod(left.shape[:-1]), right.shape[0], math.prod(right.shape[1:])
        products = rows * inner * columns
        if isinstance(left, Symbolic) and isinstance(right, Symbolic):
            self.budget.spend_on_derivatives(products // 2)  # a factor may well be a parameter
        whole = None  # a dense constant factor, which stays a matrix
        for factor, other, uses in ((left, right, columns), (right, left, rows)):
            if isinstance(other, Symbolic) and not isinstance(factor, Symbolic):
                self.budget.spend(factor.size // 64, once=True)  # the search for its zeros
                products = int(np.count_nonzero(factor)) * uses
                if len(factor.shape) == 2 and calls.is_dense(factor):
                    whole, products = factor, (factor.size // _DENSE_SPEED + inner) * uses

        def expression() -> Any:
            if whole is left:
                return ca.vec(calls.product(whole, _transposed(right, inner, columns).T).T)
            if whole is right:
                return ca.vec(calls.product(whole.T, _transposed(left, rows, inner)))
            # Row by row, A B lies in memory as Bᵀ Aᵀ does column by column, which is CasADi's order.
            factors = _transposed(right, inner, columns), _transposed(left, rows, inner)
            return ca.vec(ca.densify(_by_formula(ca.mtimes, *map(ca.sparsify, factors))))

        cost = max(2 * products - rows * columns, products, rows * columns)
        return self.result(left.shape[:-1] + right.shape[1:], cost, (left, right), np.matmul, expression)

    def sum(self, value: Value, axis: int | None = None) -> Value:
        if axis is not None:
            axis = _axis(axis, len(value.shape))
        shape = () if axis is None else value.shape[:axis] + value.shape[axis + 1 :]

        def expression() -> Any:
            if not shape:
                return ca.sum1(column(value))
            matrix = _transposed(value, *value.shape)
            return ca.sum2(matrix) if axis == 0 else ca.sum1(matrix).T

        cost = max(value.size, math.prod(shape))
        return self.result(shape, cost, (value,), lambda array: np.sum(array, axis), expression)

    def transpose(self, value: Value) -> Value:
        if len(value.shape) < 2:
            return value
        if not isinstance(value, Symbolic):
            return value.T
        self.budget.spend(value.size)
        return _rearranged(value, value.shape[::-1], np.transpose)

    def index(self, value: Value, key: tuple[Any, ...]) -> Value:
        """``key`` holds integers, integer arrays, slices and None."""
        if len(key) == len(value.shape) and all(type(part) is int for part in key):
            place = 0
            for part, length in zip(key, value.shape, strict=True):
                _check_range(part, part, length)
                place = place * length + part % length
            return self.result((), 1, (value,), lambda array: array[key], lambda: column(value).nz[place])
        shape = self._indexed_shape(value.shape, key)

        def expression() -> Any:
            assert isinstance(value, Symbolic)
            return _rearranged(value, shape, lambda places: places[key]).column

        return self.result(shape, math.prod(shape), (value,), lambda array: array[key], expression)

    def _indexed_shape(self, shape: Shape, key: tuple[Any, ...]) -> Shape:
        parts = [part for part in key if part is not None]
        if len(parts) > len(shape) or len(key) > 4:
            raise InvalidInputError(f"too many indices for shape {shape_text(shape)}")
        arrays, size = [], math.prod(shape[len(parts) :])
        for part, length in zip(parts, shape, strict=False):
            if isinstance(part, slice):
                size *= len(range(*part.indices(length)))
            else:
                arrays.append(np.asarray(part))
                if arrays[-1].size:
                    _check_range(int(np.min(part)), int(np.max(part)), length)
        size *= math.prod(common_shape(arrays))
        if size > self.budget.limits.max_operations:
            self.budget.spend(size)
        return np.broadcast_to(False, shape)[key].shape

    def concat(self, values: Sequence[Value], axis: int = 0) -> Value:
        values = [value if value.shape else reshape(value, (1,)) for value in values]
        first = values[0].shape
        axis = _axis(axis, len(first))
        for shape in {value.shape for value in values}:
            if len(shape) != len(first) or (len(first) == 2 and shape[1 - axis] != first[1 - axis]):
                raise InvalidInputError(
                    f"shapes {shape_text(first)} and {shape_text(shape)} cannot be joined along axis {axis}"
                )
        shape = (*first[:axis], sum(value.shape[axis] for value in values), *first[axis + 1 :])

        def expression() -> Any:
            filled = [value for value in values if value.size]
            if axis == 0:
                return ca.vertcat(*map(column, filled))
            return ca.vec(ca.densify(ca.vertcat(*(_transposed(value, *value.shape) for value in filled))))

        return self.result(shape, math.prod(shape), values, lambda *a: np.concatenate(a, axis), expression)

    def stack(self, values: Sequence[Value], axis: int = 0) -> Value:
        first = values[0].shape
        for value in values:
            if value.shape != first:
                raise InvalidInputError(
                    f"the entries of a list or a stack need one shape, but have {shape_text(first)} and "
                    f"{shape_text(value.shape)}; concat(a, b) joins arrays end to end"
                )
        if len(first) == 2:
            raise InvalidInputError("arrays have at most two axes, so matrices cannot be stacked; use concat")
        axis = _axis(axis, len(first) + 1)
        return self.concat([reshape(v, (*first[:axis], 1, *first[axis:])) for v in values], axis)


def _axis(axis: int, axes: int) -> int:
    if not -axes <= axis < axes:
        raise InvalidInputError(f"there is no axis {axis} in an array with {axes} axes")
    return axis % axes


def _check_range(least: int, greatest: int, length: int) -> None:
    if least < -length or greatest >= length:
        index = greatest if greatest >= length else least
        raise InvalidInputError(f"index {index} is outside an axis of length {length}; indices start at 0")


def _rearranged(value: Symbolic, shape: Shape, choose: Callable[[Any], Any]) -> Symbolic:
    """Lets NumPy move the entries' places around, and then picks the entries."""
    if value.column is None:
        return Symbolic(shape, None)
    places = np.ravel(choose(np.arange(value.size).reshape(value.shape)))
    return Symbolic(shape, ca.vec(value.column.nz[places.tolist()]))


def _transposed(value: Value, rows: int, columns: int) -> Any:
    """The transpose as a CasADi matrix. A constant's zeros are left out, and so cost nothing."""
    if isinstance(value, Symbolic):
        return ca.reshape(value.column, columns, rows)
    matrix = value.reshape(rows, columns)
    row, place = np.nonzero(matrix)
    starts = np.searchsorted(row, np.arange(rows + 1))
    pattern = ca.Sparsity(columns, rows, starts.tolist(), place.tolist())
    return ca.DM(pattern, matrix[row, place].tolist()) if len(row) else ca.DM(pattern)
