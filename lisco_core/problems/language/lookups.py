"""The tables of a document: their checks, and looking a point up in one."""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems import calls, document, symbolic
from lisco_core.problems.language.algebra import (
    Algebra,
    Symbolic,
    Value,
    broadcast,
    column,
    common_shape,
    whole_numbers,
)
from lisco_core.problems.messages import shape_text

_MAX_DEGREE = 5
_CONSTANT_LOOKUP = 50  # operations that take as long as folding one lookup


class Lookup:
    """A checked table. Its polynomials are made when they are first needed."""

    def __init__(self, name: str, table: document.Table) -> None:
        self.name, self._field = name, f"tables.{name}"
        given = {part for part in ("grid", "values", "knots", "coefficients") if getattr(table, part) is not None}
        self._has_knots, self._is_linear = given == {"knots", "coefficients"}, table.method == "linear"
        if given != {"grid", "values"} and (self._is_linear or not self._has_knots):
            raise InvalidInputError.at(self._field, "give grid and values; or method: bspline, knots and coefficients")
        if self._is_linear and table.degree is not None:
            raise InvalidInputError.at(f"{self._field}.degree", "only a table with method: bspline has a degree")
        self._axes = [np.array(axis) for axis in table.knots or table.grid or ()]
        self._numbers = np.array(table.coefficients if self._has_knots else table.values)
        degree = 1 if self._is_linear else 3 if table.degree is None else table.degree
        self._degrees = degree if isinstance(degree, list) else [degree] * len(self._axes)
        self._check_degrees()
        lengths = tuple(map(self._check_axis, self._axes, self._degrees))
        if self._numbers.shape[: len(lengths)] != lengths:
            raise InvalidInputError.at(
                f"{self._field}.{'coefficients' if self._has_knots else 'values'}",
                f"expected shape {shape_text(lengths)}, but found {shape_text(self._numbers.shape)}",
            )
        self._outputs = self._numbers.shape[len(lengths) :]

    @property
    def size(self) -> int:
        return self._numbers.size

    def __call__(self, algebra: Algebra, point: list[Value], derivative: Value | None) -> Value:
        """Element by element, with the axes' arguments broadcast together."""
        if len(point) != len(self._axes):
            wanted = "1 argument" if len(self._axes) == 1 else "2 arguments"
            raise InvalidInputError(f"the table {self.name} takes {wanted}, not {len(point)}")
        orders, shape = self._orders(derivative), common_shape(point)
        count = math.prod(shape)
        cost = 2 * count * math.prod(self._outputs) * math.prod(degree + 1 for degree in self._degrees)
        if any(isinstance(value, Symbolic) for value in point):
            algebra.budget.spend_on_derivatives(cost // 2)
        else:
            cost = max(cost, _CONSTANT_LOOKUP * count)

        def evaluated(kind: Any) -> Any:
            symbols = ca.SX.sym("x", len(point))
            with symbolic.simplified():
                one = ca.Function("lookup", [symbols], [self._table(*symbols.nonzeros(), orders=orders)])
            return ca.vec(one(ca.horzcat(*(kind(column(broadcast(value, shape))) for value in point)).T))

        def fold(*_: Value) -> Any:
            with symbolic.LOCK:
                return evaluated(ca.DM).full().reshape(shape + self._outputs)

        return algebra.result(shape + self._outputs, cost, point, fold, lambda: evaluated(ca.SX))

    @cached_property
    def _table(self) -> calls.Table:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                if self._has_knots:
                    return calls.Table.from_knots(self._axes, self._numbers, self._degrees)
                if self._is_linear:
                    return calls.Table.linear(self._axes, self._numbers)
                return calls.Table.bspline(self._axes, self._numbers, self._degrees)
        except (FloatingPointError, ValueError):
            raise InvalidInputError(
                f"the table {self.name} is too steep for floating point: its points lie too close for its values"
            ) from None

    def _orders(self, derivative: Value | None) -> list[int]:
        if derivative is None:
            return [0] * len(self._axes)
        orders = np.ravel(whole_numbers(derivative, "the order of a derivative"))
        if len(orders) != len(self._axes) or orders.min() < 0:
            sample = "1" if len(self._axes) == 1 else "[1, 0]"
            raise InvalidInputError(f"give an order of 0 or more for each axis, as in derivative={sample}")
        return orders.tolist()

    def _check_degrees(self) -> None:
        field = f"{self._field}.degree"
        if len(self._degrees) != len(self._axes):
            raise InvalidInputError.at(field, "give one degree, or one for each axis")
        if not all(0 <= degree <= _MAX_DEGREE for degree in self._degrees):
            raise InvalidInputError.at(field, f"a degree is between 0 and {_MAX_DEGREE}")
        if not self._has_knots and not all(degree % 2 for degree in self._degrees):
            raise InvalidInputError.at(field, "a spline through values on a grid has degree 1, 3 or 5")

    def _check_axis(self, axis: Any, degree: int) -> int:
        """How many values or coefficients go with it."""
        field = f"{self._field}.{'knots' if self._has_knots else 'grid'}"
        least = 2 * degree + 2 if self._has_knots else degree + 1
        if len(axis) < least:
            raise InvalidInputError.at(field, f"this table needs at least {least} on an axis, but has {len(axis)}")
        falls = np.flatnonzero(axis[1:] < axis[:-1] if self._has_knots else axis[1:] <= axis[:-1])
        if len(falls):
            before, after = axis[falls[0] : falls[0] + 2]
            raise InvalidInputError.at(field, f"must rise, but {after} follows {before} at index {falls[0] + 1}")
        if self._has_knots and axis[degree] == axis[-degree - 1]:
            raise InvalidInputError.at(field, "these knots enclose no interval")
        return len(axis) - degree - 1 if self._has_knots else len(axis)
