"""CasADi's interpolants and B-splines as the tables of a document."""

import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.importing.graph import LOOKUP, Data, Graph, Ids, LookUp
from lisco_core.problems.importing.stored import Stored
from lisco_core.problems.nlp import Vector


class Interpolant(NamedTuple):
    name: str
    axes: list[Vector]  # the grid, or a spline's knots
    degrees: list[int] | None  # of a spline
    outputs: int
    numbers: Vector  # outputs first, then along the axes in turn; empty if they come as an argument

    @property
    def lengths(self) -> list[int]:
        return [len(axis) - (self.degrees[i] + 1 if self.degrees else 0) for i, axis in enumerate(self.axes)]


def read_linear(function: ca.Function) -> Interpolant:
    """A linear interpolant, or the one that this is the Jacobian of."""
    stored, name = Stored(function), function.name().removeprefix("jac_")
    grid = stored["Interpolant::grid"]
    if not len(grid):
        raise InvalidInputError(
            f"cannot import the interpolant {name}, whose grid is an argument. Give it a fixed grid, and shift or "
            "scale the point that you look up."
        )
    axes = np.split(grid, stored["Interpolant::offset"][1:-1])
    return _checked(Interpolant(name, axes, None, stored["Interpolant::m"], stored["Interpolant::values"]))


def read_spline(node: Any, name: str) -> Interpolant:
    """A node of an MX graph. A copy of it on plain symbols is all that has to be serialised."""
    operands = [node.dep(i) for i in range(node.n_dep())]
    symbols = [ca.MX.sym("a", operand.sparsity()) for operand in operands]
    stored = Stored(
        ca.Function("spline", symbols, ca.graph_substitute([node], operands, symbols), {"allow_free": True})
    )
    axes = np.split(stored["BSplineCommon::knots"], stored["BSplineCommon::offset"][1:-1])
    numbers = stored["BSpline::coeffs"] if len(operands) == 1 else np.empty(0)
    return _checked(
        Interpolant(name, axes, stored["BSplineCommon::degree"].tolist(), stored["BSplineCommon::m"], numbers)
    )


def _checked(interpolant: Interpolant) -> Interpolant:
    if len(interpolant.axes) > 2:
        raise InvalidInputError(
            f"cannot import the interpolant {interpolant.name}, which has {len(interpolant.axes)} axes: a table has "
            "one or two. Blend tables of two axes, or fit a formula."
        )
    if not np.isfinite(interpolant.numbers).all():
        raise InvalidInputError(f"cannot import the interpolant {interpolant.name}: fill in its NaN or infinite values")
    return interpolant


class Tables:
    """The tables of a problem. Equal ones are one."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Data] = {}

    def look_up(self, graph: Graph, source: Interpolant, point: Ids, numbers: Ids, along: int | None = None) -> Ids:
        """The outputs at a point, or their slopes ``along`` an axis."""
        orders = tuple(int(axis == along) for axis in range(len(source.axes)))
        if len(source.numbers):
            arrays = source.numbers.reshape(source.outputs, *source.lengths, order="F")
            lookups = [LookUp(self._table(source, array), orders) for array in arrays]
            return [graph.add(LOOKUP, tuple(point), lookup) for lookup in lookups]
        # A table is linear in its numbers, so symbolic ones weigh the basis functions.
        bases = []
        for i, length in enumerate(source.lengths):
            axis = source._replace(axes=[source.axes[i]], degrees=source.degrees and [source.degrees[i]])
            lookup = LookUp(self._table(axis, np.eye(length)), orders[i : i + 1], columns=length)
            bases.append(graph.vector(LOOKUP, [point[i]], lookup, length))
        results = []
        for output in range(source.outputs):
            terms = numbers[output :: source.outputs]
            for basis in bases:
                products = [graph.scalar(ca.OP_MUL, *pair) for pair in zip(terms, itertools.cycle(basis))]
                terms = [graph.total(products[i : i + len(basis)]) for i in range(0, len(products), len(basis))]
            results += terms
        return results

    def _table(self, source: Interpolant, array: Vector) -> Data:
        key = tuple(axis.tobytes() for axis in source.axes), str(source.degrees), array.shape, array.tobytes()
        if key not in self._known:
            axes = list(source.axes)
            content: dict[str, Any] = {"grid": axes, "values": array}
            if source.degrees:
                for i, degree in enumerate(source.degrees):
                    axes[i], array = _clamped(axes[i], degree, array, i)
                content = {"method": "bspline", "degree": source.degrees, "knots": axes, "coefficients": array}
            self._known[key] = Data("tables", source.name, content)
        return self._known[key]


def _clamped(knots: Vector, degree: int, coefficients: Vector, axis: int) -> tuple[Vector, Vector]:
    """CasADi carries a spline's outer pieces on to its outermost knots. This is that, with those knots repeated."""
    if knots[0] == knots[degree] and knots[-1] == knots[-degree - 1]:
        return knots, coefficients
    from scipy.interpolate import BSpline, make_interp_spline  # slow to import, and seldom needed

    ends = np.r_[np.full(degree + 1, knots[0]), knots[degree + 1 : -degree - 1], np.full(degree + 1, knots[-1])]
    sites = np.array([math.fsum(ends[i + 1 : i + 1 + degree]) / degree for i in range(coefficients.shape[axis])])
    sites = sites.clip(ends[0], ends[-1])
    values = BSpline(knots, np.moveaxis(coefficients, axis, 0), degree)(sites)
    return ends, np.moveaxis(make_interp_spline(sites, values, degree, ends).c, 0, axis)
