"""Units in which a problem is easy to solve and to learn, whatever units its author chose.

``conditioned_units`` minimise the condition number ‖K‖ ‖K⁻¹‖ (Frobenius) of the active KKT matrix over a few solved
instances. That is a convex problem in the logarithms of the units, with one solution, so the scaled problem comes out
the same in any units. Equilibrating K alone has many solutions, and on a chain of dynamics most are badly conditioned.
K⁻¹ is never formed: the lengths of its rows are estimated from its products with random signs.

Where K is singular that minimum does not exist, and ``spread_units`` may do better.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

from lisco_core.arrays import Array
from lisco_core.solving.kkt import Kkt

_SHIFT = 1e-6  # keeps the inverse finite where the problem is flat or a constraint is repeated
_PASSES, _SWEEPS, _PROBES = 4, 12, 6
_MOST_ENTRIES = 150_000  # in the factors of all the instances that a pass looks at, if there are more than two


class Units(NamedTuple):
    z_unit: Array
    objective_factor: float

    @property
    def is_usable(self) -> bool:
        numbers = np.r_[self.z_unit, self.objective_factor]
        return bool(((numbers > 1e-30) & (numbers < 1e30)).all())


def conditioned_units(kkt: Kkt, z: Array, p: Array) -> Units:
    """From solved instances in the rows of z and p."""
    nw, first = kkt.nw, kkt.first_lam
    entries = np.nan_to_num(kkt.entries(z, p), posinf=0, neginf=0)
    squares = kkt.symmetric(np.mean(entries**2, axis=0))
    slack = -kkt.conditions_at(z, p)[:, first:]
    d = _rough_units(kkt, squares, z)
    count = min(max(_MOST_ENTRIES // kkt.factor_entries, 2), len(z))
    matrices = [kkt.symmetric(values) for values in entries[:count]]
    for _ in range(_PASSES):
        binds = z[:count, first:] / d[first:] > slack[:count] * d[first:]
        try:
            inverses = _Inverses(kkt, matrices, np.c_[np.ones((count, first), bool), binds], d)
        except RuntimeError:  # singular even with the shift
            break
        weight = d**2 * inverses.share
        d *= _balance(sp.csr_array(squares * weight * weight[:, None]), inverses)
        # That leaves one factor free. Fix it so that the equalities' gradients, if any, have length 1.
        d /= np.sqrt(_row_lengths(squares, d, nw)[slice(nw, first) if first > nw else slice(nw)].mean())
        # An inequality gets a gradient of length 1.
        d[first:] /= _row_lengths(squares, d, nw)[first:]
    # Lastly, one factor on everything puts a typical entry of a solution about a quarter from its mean.
    spread = z[:, :nw].std(axis=0) / d[:nw]
    reach = 4 * max(np.percentile(spread, 75), spread.max() / 500)  # most entries may not move at all
    reach = reach if reach > 1e-9 else 1.0
    return Units(d * reach, float(reach**-2))


def spread_units(kkt: Kkt, z: Array, p: Array, plain_unit: Array) -> Units:
    """Each variable by how far it moves, each constraint by its gradient, and the objective by the multipliers."""
    nw = kkt.nw
    squares = kkt.symmetric(np.mean(np.nan_to_num(kkt.entries(z, p), posinf=0, neginf=0) ** 2, axis=0))
    moves = 4 * z[:, :nw].std(axis=0) / plain_unit[:nw]
    d = np.r_[plain_unit[:nw] * np.maximum(moves, 0.3 * moves.mean() or 1.0), np.ones(kkt.nz - nw)]
    lengths = _row_lengths(squares, d, nw)
    d[nw:] /= lengths[nw:]
    pulls = abs(z[:, nw:] / d[nw:])
    pulls = pulls[pulls > 1e-6 * pulls.max(initial=0)]
    curvature = np.sqrt(squares[:nw, :nw] @ d[:nw] ** 2) * d[:nw]
    size = max(np.median(pulls) if len(pulls) else 0.0, curvature.mean()) or 1.0
    d[nw:] *= size
    return Units(d, float(1 / size))


class _Inverses:
    """Of the scaled KKT matrices of several instances, each with only its active rows."""

    def __init__(self, kkt: Kkt, matrices: list[sp.csr_array], active: Array, d: Array) -> None:
        self.share = active.mean(axis=0)
        self._instance, self._row = np.nonzero(active)
        blocks = sp.block_diag([matrix[rows][:, rows] for matrix, rows in zip(matrices, active, strict=True)])
        scale, shift = sp.diags_array(d[self._row]), sp.diags_array(np.where(self._row < kkt.nw, _SHIFT, -_SHIFT))
        self._factor = splu(sp.csc_array(scale @ blocks @ scale + shift))
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self._row), _PROBES))
        self._say = np.ones(len(self._row))
        # Each instance has the same say, however close to degenerate it is.
        self._say /= np.bincount(self._instance, self._of_each(np.ones(len(d))))[self._instance]

    def _of_each(self, y: Array) -> Array:
        return self._say * (self._factor.solve(self._signs * np.sqrt(y)[self._row, None]) ** 2).sum(axis=1)

    def squares_times(self, y: Array) -> Array:
        """T y, where T sums the inverses' entries squared."""
        return np.asarray(np.bincount(self._row, self._of_each(y), len(y)), float)


def _row_lengths(squares: sp.csr_array, d: Array, nw: int) -> Array:
    """Of the scaled matrix's first nw columns, and 1 for a row of zeros."""
    lengths = d * np.sqrt(squares[:, :nw] @ d[:nw] ** 2)
    return np.where(lengths > 0, lengths, 1.0)


def _balance(squares: sp.csr_array, inverses: _Inverses) -> Array:
    """The e that minimises (xᵀ S x) (x⁻ᵀ T x⁻¹) with x = e², by iterating its optimality condition."""
    x = np.ones(squares.shape[0])
    for _ in range(_SWEEPS):
        forward, backward = x * (squares @ x), inverses.squares_times(1 / x) / x
        free = (forward > 0) & (backward > 0)
        if not free.any():
            break
        x[free] *= (backward[free] / backward.sum() * forward.sum() / forward[free]) ** 0.25
    return np.sqrt(x)


def _rough_units(kkt: Kkt, squares: sp.csr_array, z: Array) -> Array:
    """A start that follows the user's units exactly: the logarithms of the entries as near to 0 as they go.

    That is Curtis and Reid's least-squares scaling, reweighted so that entries which are only noise lose their say.
    The sizes of the solutions settle what the matrix leaves open.
    """
    triangle = sp.coo_array(sp.tril(squares))
    triangle.eliminate_zeros()
    count, logs = triangle.nnz, np.log(triangle.data) / 2
    ends = np.tile(np.arange(count), 2), np.r_[triangle.row, triangle.col]
    incidence = sp.csr_array((np.ones(2 * count), ends), shape=(count, kkt.nz))
    sizes = abs(z).max(axis=0)
    # zᵀ K z has the objective's unit, so its root takes that out of the sizes.
    pull = np.sqrt(sizes @ (np.sqrt(squares) @ sizes)) or 1.0
    known = sizes > 1e-12
    prior, trust = np.log(np.where(known, sizes / pull, 1)), np.where(known, 1e-4, 1e-10)
    weights = np.ones(count)
    for _ in range(8):
        normal = incidence.T @ (incidence * weights[:, None]) + sp.diags_array(trust)
        d = spsolve(sp.csc_array(normal), trust * prior - incidence.T @ (weights * logs))
        weights = 1 / (1 + np.minimum(incidence @ d + logs, 0) ** 2)
    return np.exp(d)
