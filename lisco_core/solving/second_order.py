"""Whether a certified point is a minimum, where the inertia of the core's factorisation is not decisive."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lisco_core.arrays import Array, Integers
from lisco_core.results.answer import SecondOrder
from lisco_core.solving.kkt import Kkt

_FLAT = 1e-9  # curvature below this, in equilibrated units, has no reliable sign
_WEAK = 1e-7  # a limit is weakly active when its slack and its multiplier are both below this
_FEW, _MOST_DENSE = 60, 1500  # variables up to which eigenvalues are the quickest way, and affordable
_DENSE_SECONDS = 2e-9  # times the cube of that number: ample for them
_DEPENDENT, _NEARLY_DEPENDENT = 1e-8, 1e-3  # singular values of the active gradients, against the largest
_PROBE = 1e-6
_REFINEMENTS = 12


class LocalModel:
    """The quadratic model of a problem at a KKT point, in units that equilibrate its matrix."""

    def __init__(self, kkt: Kkt, z: Array, p: Array, has_time: Callable[[float], bool]) -> None:
        """``has_time`` says whether a step that cannot be interrupted may take so many seconds."""
        self.kkt, self.z, self.p, self._has_time = kkt, z, p, has_time
        entries = kkt.entries(z[None], p[None])[0]
        self.finite = bool(np.isfinite(entries).all())
        self.unit = np.ones(kkt.nz)
        sizes = abs(np.nan_to_num(entries, posinf=0, neginf=0))
        for _ in range(8):
            largest, scaled = np.zeros(kkt.nz), sizes * self.unit[kkt.entry_row] * self.unit[kkt.entry_column]
            np.maximum.at(largest, kkt.entry_row, scaled)
            np.maximum.at(largest, kkt.entry_column, scaled)
            self.unit = (self.unit / np.sqrt(np.where(largest > 0, largest, 1))).clip(1e-6, 30)
        self.matrix = self._matrix(entries)
        first = kkt.first_lam
        self._conditions = kkt.conditions_at(z[None], p[None])[0] * self.unit
        slack = -self._conditions[first:]
        lam = (z / self.unit)[first:]
        is_weak = np.maximum(slack, lam) < _WEAK
        self.weak = first + np.flatnonzero(is_weak)
        self.binding = np.r_[np.arange(kkt.nw, first), first + np.flatnonzero(~is_weak & (lam > slack))]

    def _matrix(self, entries: Array) -> sp.csr_array:
        kkt = self.kkt
        scale = self.unit[kkt.entry_row] * self.unit[kkt.entry_column]
        return kkt.symmetric(np.nan_to_num(entries, posinf=0, neginf=0) * scale)

    def _matrix_at(self, z: Array) -> sp.csr_array:
        return self._matrix(self.kkt.entries(z[None], self.p[None])[0])

    def _gradients(self, rows: Integers) -> sp.csr_array:
        return self.matrix[rows][:, : self.kkt.nw]

    def _least_curvature(self, rows: Integers, hessian: sp.csr_array | None = None) -> tuple[float, Array]:
        """The least eigenvalue of the Hessian along the tangents of ``rows``, and its direction."""
        nw = self.kkt.nw
        hessian = self.matrix[:nw, :nw] if hessian is None else hessian
        tangents = scipy.linalg.null_space(self._gradients(rows).toarray(), _DEPENDENT) if len(rows) else np.eye(nw)
        if not tangents.shape[1]:
            return np.inf, np.zeros(nw)
        values, vectors = scipy.linalg.eigh(tangents.T @ (hessian @ tangents), subset_by_index=(0, 0))
        return values[0], tangents @ vectors[:, 0]

    def _affords_eigenvalues(self) -> bool:
        size = max(self.kkt.nw, len(self.binding))
        return self.kkt.nw <= _MOST_DENSE and self._has_time(_DENSE_SECONDS * size**3)

    def _is_definite(self, matrix: sp.csr_array) -> bool:
        """Whether the pivots of a sparse factorisation show positive curvature along the binding constraints."""
        try:
            active = self._active_matrix(-100 * _FLAT, -1e-8, matrix)
            factor = splu(active, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).sum() == self.kkt.nw

    def _curvature_of(self, matrix: sp.csr_array) -> tuple[float, Array]:
        """Along the binding constraints. For a large problem it may be just 1 (surely positive) or 0 (unknown)."""
        nw = self.kkt.nw
        if self.finite and nw > _FEW and self._is_definite(matrix):
            return 1.0, np.zeros(nw)
        if self.finite and self._affords_eigenvalues():
            return self._least_curvature(self.binding, matrix[:nw, :nw])
        return 0.0, np.zeros(nw)

    @cached_property
    def curvature(self) -> tuple[float, Array]:
        return self._curvature_of(self.matrix)

    def descent(self) -> Array | None:
        """A direction of negative curvature that keeps every active limit to first order, in the user's units."""
        value, direction = self.curvature
        if value >= -_FLAT:
            return None
        weak, nw = self._gradients(self.weak), self.kkt.nw
        for sign in (1, -1):
            # Hold the weakly active limits that the direction would cross, and look again.
            held, (value, direction) = self.binding, self.curvature
            direction = sign * direction
            while value < -_FLAT:
                crossed = weak @ direction > 1e-9
                if not crossed.any():
                    return direction * self.unit[:nw]
                if not self._affords_eigenvalues():
                    return None
                held = np.r_[held, self.weak[crossed]]
                value, direction = self._least_curvature(held)
                direction = min(direction, -direction, key=lambda d: (weak @ d).clip(min=0).sum())
        return None

    def verdict(self, rougher: Array) -> SecondOrder:
        """Judge this refined point. ``rougher`` is z before refining.

        Curvature that fades as the point gets more exact, as that of x³ near 0 or of exp(x), proves nothing. So the
        Hessian's change is carried on as far again, and must have the same sign there. For a minimum, that is its
        change over two more of Newton's steps.
        """
        nw, (value, direction) = self.kkt.nw, self.curvature
        if abs(value) <= _FLAT or not self._has_time(0.0) or self._is_on_a_kink():
            return "inconclusive"
        if value > 0:
            rows, finer = np.r_[np.arange(nw), self.binding], self.z.copy()
            finer[rows] -= 2 * self.unit[rows] * self._solve_active(self._conditions[rows])
            further = 2 * self._matrix_at(finer) - self.matrix
            return "minimum" if self._curvature_of(further)[0] > _FLAT else "inconclusive"
        further = 2 * self.matrix - self._matrix_at(rougher)
        falls = direction @ (further[:nw, :nw] @ direction) < -_FLAT and self.descent() is not None
        certain = falls and self._affords_eigenvalues() and self._multipliers_settle_curvature()
        return "not_minimum" if certain else "inconclusive"

    def _is_on_a_kink(self) -> bool:
        """Whether the conditions, a very short step to either side, are not what the matrix predicts."""
        kkt, nw = self.kkt, self.kkt.nw
        steps = np.zeros((3, kkt.nz))
        steps[1:, :nw] = np.outer([_PROBE, -_PROBE], np.random.default_rng(0).uniform(0.5, 1, nw))
        points = self.z + steps * self.unit
        conditions = kkt.conditions_at(points, np.tile(self.p, (3, 1))) * self.unit
        surprise = abs(conditions[1:] - conditions[0] - (self.matrix @ ((points[1:] - self.z) / self.unit).T).T)
        return bool((surprise[:, np.r_[np.arange(nw), self.binding]] > 0.02 * _PROBE).any())

    def _multipliers_settle_curvature(self) -> bool:
        """False if constraints that are dependent, or would be at the exact point, allow another Hessian."""
        rows = np.r_[self.binding, self.weak]
        if not len(rows):
            return True
        freedom = scipy.linalg.null_space(self._gradients(rows).toarray().T, _NEARLY_DEPENDENT)
        others = np.tile(self.z, (1 + freedom.shape[1], 1))
        others[1:, rows] += freedom.T * self.unit[rows]
        entries = self.kkt.entries(others, np.tile(self.p, (len(others), 1)))
        return np.allclose(entries[1:], entries[0], rtol=1e-6, atol=1e-9)

    def _active_matrix(self, primal_shift: float, dual_shift: float, matrix: sp.csr_array) -> sp.csc_array:
        rows = np.r_[np.arange(self.kkt.nw), self.binding]
        shift = np.where(rows < self.kkt.nw, primal_shift, dual_shift)
        return sp.csc_array(matrix[rows][:, rows] + sp.diags_array(shift))

    def _solve_active(self, right: Array) -> Array:
        """With the matrix of the variables and the binding constraints.

        Shifts let repeated constraints through, and refinement takes their effect out again. Each constraint is first
        divided by its slope, or the shift would outweigh a gentle one.
        """
        nw = self.kkt.nw
        slopes = abs(self._gradients(self.binding)).max(axis=1).toarray().ravel() if len(self.binding) else np.zeros(0)
        scale = sp.diags_array(np.r_[np.ones(nw), 1 / np.where(slopes > 0, slopes, 1)])
        exact, right = scale @ self._active_matrix(0.0, 0.0, self.matrix) @ scale, scale @ right
        factor = splu(sp.csc_array(exact + sp.diags_array(np.where(np.arange(len(right)) < nw, 1e-12, -1e-12))))
        move = np.zeros_like(right)
        for _ in range(_REFINEMENTS):
            move += factor.solve(right - exact @ move)
        return scale @ move
