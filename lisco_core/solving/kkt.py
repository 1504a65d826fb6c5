"""The KKT conditions of a problem, differentiated by CasADi and recorded for the kernels."""

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from lisco_core.errors import LimitError
from lisco_core.problems.nlp import Nlp
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving.kernels.ldl import Factor, Pattern, rows_of_factor
from lisco_core.solving.kernels.state import CONDITIONS, MATRIX, OBJECTIVE
from lisco_core.solving.kernels.tape import Array, run_batch, widen
from lisco_core.solving.recording import linear_part, record, split_dense

_MAX_FACTOR_ENTRIES = 20_000_000


class Kkt:
    """Everything about a problem that does not depend on training: tapes, sparsity and multiplier maps."""

    def __init__(self, nlp: Nlp) -> None:
        self.nlp = nlp
        with LOCK:
            rows = nlp.rows
            self.nw, self.np, self.nz = nlp.w.numel(), nlp.p.numel(), nlp.unknowns
            self.first_lam = self.nw + rows.h.numel()
            self.constraint_count = nlp.body.numel()
            limits = ca.vertcat(rows.h, rows.g)
            multipliers = ca.SX.sym("y", limits.numel())
            self.z = ca.vertcat(nlp.w, multipliers)
            gradient = ca.densify(ca.gradient(nlp.objective + ca.dot(multipliers, limits), nlp.w))
            self.conditions = ca.densify(ca.vertcat(gradient, limits))

            # Using the symmetry saves sweeps, but finding out how takes n⁴ steps when most columns are dense.
            sparse = np.median(np.diff(ca.jacobian_sparsity(gradient, nlp.w).colind())) < 50
            hessian = ca.tril(ca.jacobian(gradient, nlp.w, {"symmetric": bool(sparse)}))
            triangle = ca.vertcat(hessian, ca.jacobian(limits, nlp.w))
            self.entry_row, self.entry_column = (np.array(i, np.int64) for i in triangle.sparsity().get_triplet())
            inputs = ca.vertcat(self.z, nlp.p)
            rest, self.dense_blocks = split_dense(inputs, self.conditions, (0, self.nw, self.nz), self.input_edges)
            objective = ca.densify(-nlp.objective if nlp.maximize else nlp.objective)
            self.tape, self.values = record(inputs, [rest, objective, triangle])
        self.linear = linear_part(self.dense_blocks)
        self._order_factorisation()

        # Rows of g list the upper sides and then the lower sides.
        upper, lower = (self.nw + np.flatnonzero(rows.sign == sign) for sign in (1, -1))
        _, i, j = np.intersect1d(rows.dual[upper - self.nw], rows.dual[lower - self.nw], return_indices=True)
        self.pairs = np.column_stack([upper[i], lower[j]])  # the places in z of the two sides of a limit

        self.guess = np.r_[_off_bounds(nlp), np.zeros(self.nz - self.nw)]
        self.entries(self.guess[None], np.zeros((1, self.np)))  # compiles now what a request may need

    @property
    def input_edges(self) -> tuple[int, ...]:
        """Where w, the multipliers and p begin and end in the tape's input."""
        return 0, self.nw, self.nz, self.nz + self.np

    def _order_factorisation(self) -> None:
        n, diagonal = self.nz, np.arange(self.nz)
        i, j = (
            np.r_[self.entry_row, self.entry_column, diagonal],
            np.r_[self.entry_column, self.entry_row, diagonal],
        )
        self.position = np.argsort(ca.Sparsity.triplet(n, n, i.tolist(), j.tolist()).amd())
        i, j = self.position[self.entry_row], self.position[self.entry_column]
        row, column = np.maximum(i, j), np.minimum(i, j)
        upper = sp.csc_array((np.ones(len(row)), (column, row)), shape=(n, n))
        row_start, columns = rows_of_factor(
            upper.indptr.astype(np.int64), upper.indices.astype(np.int64), _MAX_FACTOR_ENTRIES
        )
        if len(columns) > _MAX_FACTOR_ENTRIES:
            raise LimitError(
                f"The problem couples too many unknowns: its KKT matrix has a factor of more than "
                f"{_MAX_FACTOR_ENTRIES:,} entries."
            )
        rows = np.repeat(diagonal, np.diff(row_start))
        by_row = np.sort(rows * n + columns)
        by_column = np.sort(columns.astype(np.int64) * n + rows)
        arrays = (
            np.searchsorted(by_column, np.arange(n + 1) * n),
            by_column % n,
            row_start,
            by_row % n,
            np.searchsorted(by_column, by_row % n * n + by_row // n),
        )
        self.pattern = Pattern(*(array.astype(np.uint32) for array in arrays))
        self.entry_place = np.where(row == column, row, n + np.searchsorted(by_column, column * n + row))

    def entries(self, z: Array, p: Array) -> Array:
        """The lower triangle of the KKT matrix for each row of z and p, at ``entry_row`` and ``entry_column``."""
        return self._run(MATRIX, np.hstack([z, p]))

    def conditions_at(self, z: Array, p: Array) -> Array:
        """(∇L, h, g) for each row of z and p."""
        inputs = np.hstack([z, p])
        results = self._run(CONDITIONS, inputs)
        for top, left, matrix in self.dense_blocks:
            results[:, top : top + len(matrix)] += inputs[:, left : left + matrix.shape[1]] @ matrix.T
        return results

    def objective_at(self, z: Array, p: Array) -> Array:
        """The objective as the document states it, also when that maximises, for each row of z and p."""
        return self._run(OBJECTIVE, np.hstack([z, p]))[:, 0]

    def new_factor(self) -> tuple[Array, Factor]:
        """Memory for a factorisation, and the one array that holds its diagonal and then its lower triangle."""
        storage = np.zeros(self.nz + len(self.pattern.row))
        return storage, Factor(lower=storage[self.nz :], diagonal=storage[: self.nz], scratch=np.zeros(self.nz))

    @property
    def operations(self) -> int:
        """About how many scalar operations the conditions and the KKT matrix take."""
        return len(self.values)

    def wait_for_machine_code(self, seconds: float | None = None) -> bool:
        """Whether the problem runs as machine code, after waiting at most that long for it."""
        return False

    def _run(self, function: int, inputs: Array) -> Array:
        return run_batch(self.tape, function, widen(self.values, len(inputs)), inputs)

    def parameter_jacobian(self, z: Array, p: Array) -> Array:
        """The Jacobian of (∇L, h, g) in p."""
        with LOCK:
            return self._parameter_jacobian(z, p).full().reshape(self.nz, self.np)

    @cached_property
    def _parameter_jacobian(self) -> ca.Function:
        return ca.Function("by_p", [self.z, self.nlp.p], [ca.jacobian(self.conditions, self.nlp.p)])

    def symmetric(self, entries: Array) -> sp.csr_array:
        """The whole KKT matrix, the Jacobian of (∇L, h, g) in z, from its lower triangle."""
        lower = sp.csr_array((entries, (self.entry_row, self.entry_column)), shape=(self.nz, self.nz))
        return sp.csr_array(lower + sp.tril(lower, -1).T)

    def point(self, w: Array, dual: Array) -> Array:
        """z from the users' form, where a multiplier's sign selects the side of a two-sided limit."""
        rows = self.nlp.rows
        z = np.concatenate([w, rows.sign * dual[rows.dual]])
        z[self.pairs] = np.maximum(z[self.pairs], 0)
        return z


def _off_bounds(nlp: Nlp) -> Array:
    """The document's guess, with each entry that lies on one of two bounds moved a tenth of the way across.

    Interior methods otherwise creep away from it, in steps that depend on the user's units.
    """
    width = nlp.upper - nlp.lower
    step = 0.1 * np.where(width < 1e6, width, 0)
    return nlp.initial + step * (nlp.initial == nlp.lower) - step * (nlp.initial == nlp.upper)
