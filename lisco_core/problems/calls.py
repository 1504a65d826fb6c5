"""The structure that an Nlp's expressions keep: calls of subroutines, dense matrix products and table lookups.

Each is a call node in CasADi's scalar graph, of an ordinary CasADi function. So CasADi can evaluate and
differentiate any Nlp, and the solver recognises the nodes by ``kind`` and reads their numbers with ``numbers``.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, Self

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.problems.symbolic import as_written

Numbers = NDArray[np.float64]
Kind = Literal["subroutine", "product", "locate", "fetch"]

_KINDS: tuple[Kind, ...] = ("subroutine", "product", "locate", "fetch")
_LEAST_INSTRUCTIONS = 64  # a shorter subroutine is written out
_DENSE_ENTRIES, _DENSE_SHARE = 200, 0.3  # and so is a smaller or sparser product

_keeps_calls = ContextVar("keeps_calls", default=True)


@contextmanager
def written_out() -> Iterator[None]:
    """Build subroutines and products as plain scalar operations, which CasADi's own solvers run quickest."""
    token = _keeps_calls.set(False)
    try:
        yield
    finally:
        _keeps_calls.reset(token)


def kind(function: ca.Function) -> Kind | None:
    """What a call node is, or None if it was not made here."""
    return next((kind for kind in _KINDS if function.name().startswith(f"lisco_{kind}_")), None)


def numbers(function: ca.Function) -> Numbers:
    """The matrix of a product, the edges that ``locate`` searches, or the rows that ``fetch`` picks from."""
    return function.find_function("numbers")(0).full()


class Subroutine:
    """``outputs`` as a function of the symbols ``inputs``, both dense columns.

    Any other symbol in the outputs keeps its meaning at every call. An output that is a constant or a symbol
    comes back as that, so limits can still be told from expressions.
    """

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        outputs = ca.densify(ca.SX(outputs))
        free = ca.Function("body", [inputs], [outputs], {"allow_free": True}).free_sx()
        self._captured = ca.vertcat(ca.SX(0, 1), *free)
        symbols = ca.vertcat(inputs, self._captured)
        self._function = ca.Function("body", [symbols], [outputs])
        if _keeps_calls.get() and self._function.n_instructions() >= _LEAST_INSTRUCTIONS:
            computed = [i for i, entry in enumerate(outputs.nonzeros()) if not entry.is_leaf()]
            if computed:
                body = ca.Function("lisco_subroutine_", [symbols], [outputs[computed]], {"never_inline": True})
                outputs = ca.SX(outputs)
                outputs[computed] = body(symbols)
                self._function = ca.Function("call", [symbols], [outputs])

    def __call__(self, arguments: Any) -> ca.SX:
        """One column of outputs for each column of arguments."""
        arguments = ca.densify(ca.SX(arguments))
        columns = ca.horzsplit(ca.vertcat(arguments, ca.repmat(self._captured, 1, arguments.size2())))
        return ca.horzcat(*map(self._call, columns))

    def _call(self, column: ca.SX) -> ca.SX:
        with as_written():
            return self._function(column)


def is_dense(matrix: Numbers) -> bool:
    """Whether ``product`` keeps this matrix whole."""
    return min(matrix.shape) > 1 and int(np.count_nonzero(matrix)) >= max(_DENSE_ENTRIES, _DENSE_SHARE * matrix.size)


def product(matrix: Numbers, x: ca.SX) -> ca.SX:
    """``matrix @ x``, dense, for a constant matrix and one or more columns x."""
    if not (_keeps_calls.get() and is_dense(matrix)):
        return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), x))
    function = _function("product", matrix, ca.MX.sym("x", matrix.shape[1]), ca.mtimes)
    return ca.horzcat(*map(function, ca.horzsplit(ca.densify(x))))


def _function(kind: Kind, array: Numbers, x: ca.MX, formula: Callable[[ca.MX, ca.MX], ca.MX]) -> ca.Function:
    """``formula(array, x)``. It is named after the numbers, so that equal names mean equal functions."""
    digest = hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:24]
    options = {"never_inline": True}
    holder = ca.Function("numbers", [x], [ca.MX(ca.DM(array))], options)
    return ca.Function(f"lisco_{kind}_{digest}", [x], [formula(holder(x), x)], options)


class Table:
    """A function of one or more scalars that is a polynomial in each cell of a grid.

    A lookup finds the cell and fetches its coefficients, neither of which has a derivative. The polynomial is made
    of ordinary operations, so it can be differentiated any number of times.
    """

    def __init__(self, edges: Sequence[Numbers], origins: Sequence[Numbers], coefficients: Numbers) -> None:
        """On each axis, cell i lies between edges i and i + 1, and the outermost cells have no end.

        ``coefficients`` has for each axis the cells, then for each axis the powers of x − origin, then the outputs.
        """
        self._cells, self._terms = coefficients.shape[: len(edges)], coefficients.shape[len(edges) :]
        x = ca.MX.sym("x")
        self._locate = [_function("locate", each, x, ca.low) for each in edges]
        self._origin = [_fetcher(each[:, None]) for each in origins]
        self._fetch = _fetcher(coefficients.reshape(math.prod(self._cells), -1))

    @classmethod
    def linear(cls, grids: Sequence[Numbers], values: Numbers) -> Self:
        """CasADi's ``linear`` interpolant, which carries its outermost cells on beyond the grid.

        The grids rise strictly. ``values`` has an axis for each, and may have a last one for several outputs.
        The last point begins a cell of its own, so that it gives its value exactly, as the others do.
        """
        pieces = _with_outputs(values, len(grids))
        for axis, grid in enumerate(grids):
            along = np.moveaxis(pieces, axis, -1)
            slopes = np.diff(along) / np.diff(grid)
            both = np.stack([along, np.concatenate([slopes, slopes[..., -1:]], axis=-1)], axis=-3)
            pieces = np.moveaxis(both, -1, axis)
        return cls([np.r_[grid, grid[-1] + 1 + abs(grid[-1])] for grid in grids], grids, pieces)

    @classmethod
    def bspline(cls, grids: Sequence[Numbers], values: Numbers, degrees: Sequence[int] | None = None) -> Self:
        """CasADi's ``bspline`` interpolant: not-a-knot, cubic unless given other odd degrees, and zero outside."""
        from scipy.interpolate import make_interp_spline  # slow to import, and few problems need it

        degrees, weights, knots = degrees or [3] * len(grids), _with_outputs(values, len(grids)), []
        for axis, (grid, degree) in enumerate(zip(grids, degrees, strict=True)):
            spline = make_interp_spline(grid, weights, degree, axis=axis)
            weights = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
        return cls.from_knots(knots, weights, degrees)

    @classmethod
    def from_knots(cls, knots: Sequence[Numbers], weights: Numbers, degrees: Sequence[int]) -> Self:
        """The B-spline with these weights on its basis functions. It is zero outside its base interval."""
        from scipy.interpolate import BSpline

        pieces, edges, origins = _with_outputs(weights, len(knots)), [], []
        for axis, (each, degree) in enumerate(zip(knots, degrees, strict=True)):
            spline = BSpline(each, np.moveaxis(pieces, axis, 0), degree)
            breaks = np.unique(each[degree : len(each) - degree])
            powers = [spline(breaks[:-1], nu=k) / math.factorial(k) for k in range(degree + 1)]
            inside = np.stack(powers, axis=-2)
            pieces = np.moveaxis(np.pad(inside, [(1, 1)] + [(0, 0)] * (inside.ndim - 1)), 0, axis)
            end = np.nextafter(breaks[-1], np.inf)  # the last knot itself is inside
            edges.append(np.r_[breaks[0] - 1 - abs(breaks[0]), breaks[:-1], end, end + 1 + abs(end)])
            origins.append(np.r_[breaks[0], breaks])
        return cls(edges, origins, pieces)

    def __call__(self, *point: Any, orders: Sequence[int] | None = None) -> ca.SX:
        """The column of outputs at one scalar for each axis, or its derivative of these orders in them."""
        cells = [locate(ca.SX(x)) for locate, x in zip(self._locate, point, strict=True)]
        row = cells[0]
        for cell, count in zip(cells[1:], self._cells[1:], strict=True):
            row = row * count + cell
        terms = self._fetch(row)
        for axis, order in enumerate(orders or [0] * len(point)):
            offset = point[axis] - self._origin[axis](cells[axis])
            by_power = ca.vertsplit(terms, terms.numel() // self._terms[axis])
            terms = ca.SX.zeros(by_power[0].numel())
            for power in reversed(range(order, len(by_power))):
                terms = terms * offset + math.perm(power, order) * by_power[power]
        return terms


def _with_outputs(values: Numbers, axes: int) -> Numbers:
    values = np.asarray(values, float)
    return values.reshape(*values.shape[:axes], -1)


def _fetcher(rows: Numbers) -> ca.Function:
    first_row = ca.DM(np.arange(rows.shape[1]) * len(rows))  # CasADi stores a matrix column by column
    return _function("fetch", rows, ca.MX.sym("row"), lambda table, row: table.nz[row + first_row])
