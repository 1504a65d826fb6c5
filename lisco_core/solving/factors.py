"""The learned step's preconditioners for large sparse problems: factors of the KKT matrix at a few typical points.

A model stores the points, not the factors, so it does not depend on the order of elimination. In a factor each
inequality is as active as it is on average near that point, a in [0, 1], which makes its row

    −a ∇g Δw + (1 − a) Δλ = −x.

If Δλ alone moves g by −m Δλ, where m is the row's compliance, then x = (a + (1 − a) / m) min(m λ, −g) gives the exact
step for that row whether it binds or not. So one factor serves many active sets.
"""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.elimination import new_factor
from lisco_core.solving.kernels.factors import OneFactor, factorise_one, substitute_rows
from lisco_core.solving.kernels.pinned import Pinned
from lisco_core.solving.kkt import Kkt

LEAST_ACTIVITY = 1e-6
_REGULARISATION = 1e-8
_SHIFTS = 0.0, *np.geomspace(1e-4, 1e12, 17)


class StoredFactors:
    """In the solver's units, and over the entries of z in ``kept``."""

    def __init__(self, kkt: Kkt, z_unit: Array, objective_factor: float, kept: Integers) -> None:
        self._kkt, self._unit, self.kept = kkt, z_unit, kept
        self._scale = objective_factor * z_unit[kkt.entry_row] * z_unit[kkt.entry_column]
        self._one = Pinned(OneFactor(kkt.pattern, new_factor(kkt.pattern)))
        self._factors: list[Pinned] = []

    @property
    def addresses(self) -> Integers:
        return np.array([factor.address for factor in self._factors], np.int64)

    def add(self, z: Array, p: Array, activity: Array) -> None:
        """Factorise at one more point, with the Hessian raised until the inertia is that of a minimum."""
        kkt, full = self._kkt, np.zeros(self._kkt.nz)
        full[self.kept] = z * self._unit[self.kept]
        entries = np.nan_to_num(kkt.entries(full[None], p[None])[0], posinf=0, neginf=0) * self._scale
        give = np.r_[np.zeros(kkt.first_lam), np.full(kkt.nz - kkt.first_lam, np.inf)]  # for those not kept
        give[self.kept[kkt.first_lam :]] = (1 - activity) / activity
        self._factors.append(Pinned(new_factor(kkt.pattern)))
        run = factorise_one.compile((self._one.type, numba.int64, numba.float64[::1], numba.float64[::1]))
        for shift in _SHIFTS:
            added = np.where(np.arange(kkt.nz) < kkt.nw, shift + _REGULARISATION, -give - _REGULARISATION)
            if run(self._one.address, self._factors[-1].address, entries, added) == kkt.nw:
                break

    def solve(self, which: Integers, rows: Array) -> Array:
        """Each row's solution under the factor that ``which`` gives for it."""
        whole = np.zeros((len(rows), self._kkt.nz))
        whole[:, self.kept] = rows
        run = substitute_rows.compile((self._one.type, numba.int64[::1], numba.float64[:, ::1]))
        run(self._one.address, self.addresses[which], whole)
        return whole.take(self.kept, axis=1)


def row_weights(activity: NDArray[Any], compliance: NDArray[Any]) -> tuple[Array, Array]:
    """The factors on λ and on −g whose smaller product is x / a, the row's right-hand side in the symmetric form."""
    on_g = 1 + (1 - activity) / (activity * compliance)
    return on_g * compliance, on_g
