"""Units in which a problem is easy to learn, whatever units its author chose.

They minimise the condition number ‖K‖ ‖K⁻¹‖ (Frobenius) of the active KKT matrix over a few solved instances.
That is a convex problem in the logarithms of the units, with one solution, so the scaled problem comes out the same
in any units. Equilibrating K alone has many solutions, and on a chain of dynamics most are badly conditioned.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.kkt import Kkt

_SHIFT = 1e-6  # keeps the inverse finite where the problem is flat or a constraint is repeated
_PASSES, _SWEEPS = 4, 60
_INVERSION_WORK = 2e10  # the most that one pass spends on inverses


def choose_units(kkt: Kkt, z: Array, p: Array) -> tuple[Array, float]:
    """The unit of each entry of z, and the objective's factor, from solved instances in the rows of z and p."""
    nw, first = kkt.nw, kkt.first_lam
    entries = np.nan_to_num(kkt.entries(z, p), posinf=0, neginf=0)
    squares = kkt.symmetric(np.mean(entries**2, axis=0))
    slack = -kkt.conditions_at(z, p)[:, first:]
    d = _rough_units(kkt, squares, z)
    count = int(np.clip(_INVERSION_WORK / kkt.nz**3, 3, len(z)))
    for _ in range(_PASSES):
        binds = z[:count, first:] / d[first:] > slack[:count] * d[first:]
        inverse_squares, share = np.zeros((kkt.nz, kkt.nz)), np.zeros(kkt.nz)
        for values, chosen in zip(entries[:count], binds, strict=True):
            rows = np.r_[np.arange(first), first + np.flatnonzero(chosen)]
            matrix = kkt.symmetric(values)[rows][:, rows].toarray() * d[rows] * d[rows, None]
            inverse = np.linalg.inv(matrix + np.diag(np.where(rows < nw, _SHIFT, -_SHIFT))) ** 2
            # Each instance has the same say, however close to degenerate it is.
            inverse_squares[np.ix_(rows, rows)] += inverse / inverse.sum()
            share[rows] += 1 / count
        scaled = sp.csr_array(squares * (d**2 * share) * (d**2 * share)[:, None])
        d *= _balance(scaled, inverse_squares)
        # That leaves one factor free. Fix it so that the equalities' gradients, if any, have length 1.
        d /= np.sqrt(_row_lengths(squares, d, nw)[slice(nw, first) if first > nw else slice(nw)].mean())
        # An inequality gets a gradient of length 1.
        d[first:] /= _row_lengths(squares, d, nw)[first:]
    # Lastly, one factor on everything puts a typical entry of a solution about a quarter from its mean.
    spread = z[:, :nw].std(axis=0) / d[:nw]
    reach = 4 * max(np.percentile(spread, 75), spread.max() / 500)  # most entries may not move at all
    reach = reach if reach > 1e-9 else 1.0
    return d * reach, float(reach**-2)


def _row_lengths(squares: sp.csr_array, d: Array, nw: int) -> Array:
    """Of the scaled matrix's first nw columns, and 1 for a row of zeros."""
    lengths = d * np.sqrt(squares[:, :nw] @ d[:nw] ** 2)
    return np.where(lengths > 0, lengths, 1.0)


def _balance(squares: sp.csr_array, inverse_squares: Array) -> Array:
    """The e that minimises (xᵀ S x) (x⁻ᵀ T x⁻¹) with x = e², by iterating its optimality condition."""
    x = np.ones(len(inverse_squares))
    for _ in range(_SWEEPS):
        forward, backward = x * (squares @ x), (inverse_squares @ (1 / x)) / x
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
