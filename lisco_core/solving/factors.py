"""The learned step's preconditioners for large sparse problems: factors of the KKT matrix at a few typical points.

A model stores the points, not the factors, so it does not depend on the order of elimination. In a factor each
inequality is as active as it is on average near that point, a in [0, 1], which makes its row

    −a ∇g Δw + (1 − a) Δλ = −x.

If Δλ alone moves g by −m Δλ, where m is the row's compliance, then x = (a + (1 − a) / m) min(m λ, −g) gives the exact
step for that row whether it binds or not. So one factor serves many active sets.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.elimination import new_factor
from lisco_core.core.library import core
from lisco_core.solving.kkt import Kkt

LEAST_ACTIVITY = 1e-6
_REGULARISATION = 1e-8


class StoredFactors:
    """In the solver's units, and over the entries of z in ``kept``."""

    def __init__(self, kkt: Kkt, z_unit: Array, objective_factor: float, kept: Integers) -> None:
        self._kkt, self._unit, self.kept = kkt, z_unit, kept
        self._scale = objective_factor * z_unit[kkt.entry_row] * z_unit[kkt.entry_column]
        self._ldl = kkt.reduced_ldl(np.bincount(kept, minlength=kkt.nz) > 0)
        self._factors: list[tuple[Array, Array]] = []

    def add(self, z: Array, p: Array, activity: Array) -> Array:
        """Factorise at one more point, with the Hessian raised until the inertia is that of a minimum."""
        kkt, full = self._kkt, np.zeros(self._kkt.nz)
        full[self.kept] = z * self._unit[self.kept]
        entries = np.nan_to_num(kkt.entries(full[None], p[None])[0], posinf=0, neginf=0) * self._scale
        dual_diagonal = np.r_[np.zeros(kkt.first_lam), np.full(kkt.nz - kkt.first_lam, np.inf)]  # for those not kept
        dual_diagonal[self.kept[kkt.first_lam :]] = (1 - activity) / activity
        diagonals = np.full(kkt.nw, _REGULARISATION), -dual_diagonal - _REGULARISATION
        self._factors.append(new_factor(self._ldl))
        core.lisco_factorise_at_minimum(self._ldl, entries, kkt.nw, *diagonals, *self._factors[-1])
        return self._factors[-1][0]

    def solve(self, which: Integers, rows: Array) -> Array:
        """Each row's solution under the factor that ``which`` gives for it."""
        solutions = np.empty(rows.shape)
        for k in np.unique(which).tolist():
            whole = np.zeros((np.count_nonzero(which == k), self._kkt.nz))
            whole[:, self.kept] = rows[which == k]
            core.lisco_substitute(self._ldl, *self._factors[k], whole, *whole.shape)
            solutions[which == k] = whole.take(self.kept, axis=1)
        return solutions


def row_weights(activity: NDArray[Any], compliance: NDArray[Any]) -> tuple[Array, Array]:
    """The factors on λ and on −g whose smaller product is x / a, the row's right-hand side in the symmetric form."""
    on_g = 1 + (1 - activity) / (activity * compliance)
    return on_g * compliance, on_g
