"""The KKT conditions of a problem, recorded for the core."""

import math
import time
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lisco_core.arrays import Array, Mask
from lisco_core.codegen import tasks
from lisco_core.codegen.background import MachineCode
from lisco_core.codegen.elimination import Elimination
from lisco_core.codegen.functions import CONDITIONS, MATRIX, OBJECTIVE, Functions
from lisco_core.codegen.opcodes import NONSMOOTH
from lisco_core.codegen.tape import Recorded
from lisco_core.core.packing import pack_blocks
from lisco_core.core.structs import Struct
from lisco_core.problems.nlp import Nlp

_WORTH_REDUCING = 0.9  # the share of the unknowns that a model keeps, at most


class Kkt:
    """Everything about a problem that does not depend on training: tapes, sparsity and multiplier maps."""

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self._functions = nlp, Functions(nlp)
        rows = nlp.rows
        self.nw, self.np, self.nz = self._functions.nw, self._functions.np, self._functions.nz
        self.first_lam, self.constraint_count = self._functions.first_lam, nlp.body.numel()
        for_solving = self._functions.for_solving()
        self.recorded, self.entry_row, self.entry_column, self.constant_entries, magnifications = for_solving
        self.tape, self.dense_blocks, self.operations = self.recorded
        self._elimination = Elimination.of(self.nz, self.entry_row, self.entry_column)
        self.ldl = self._elimination.plan()
        self.factor_entries = self.nz + self.ldl.entries

        # Rows of g list the upper sides and then the lower sides.
        upper, lower = (self.nw + np.flatnonzero(rows.sign == sign) for sign in (1, -1))
        _, i, j = np.intersect1d(rows.dual[upper - self.nw], rows.dual[lower - self.nw], return_indices=True)
        self.pairs = np.column_stack([upper[i], lower[j]])  # the places in z of the two sides of a limit

        self.guess = np.r_[nlp.initial, np.zeros(self.nz - self.nw)]
        self.problem = self._lay_out(magnifications)
        self._products: dict[bool, Recorded] = {}
        self._quick_code: list[MachineCode] = []
        self._slow_code: list[MachineCode] = []
        self._ask_for_code(tasks.for_tape(self.tape) + tasks.for_factor(self.ldl))
        self._reduced: dict[bytes, Struct] = {}

    def _lay_out(self, magnifications: Array) -> Struct:
        """The core's ``lisco_problem``."""
        nlp, rows, blocks = self.nlp, self.nlp.rows, pack_blocks(self.dense_blocks)
        bounded = np.r_[np.full(self.nw, -1), np.maximum(rows.dual - self.constraint_count, -1)]
        bounds, is_inequality = np.flatnonzero(bounded >= 0), np.arange(self.nz) >= self.first_lam
        bound_rows = np.zeros((self.nw, 2))
        bound_rows[bounded[bounds], 1 * (rows.sign[bounds - self.nw] > 0)] = bounds
        partner, sides = np.arange(self.nz - self.first_lam), self.pairs - self.first_lam
        partner[sides] = sides[:, ::-1]
        return Struct(
            "problem",
            nw=self.nw,
            first_lam=self.first_lam,
            nz=self.nz,
            np=self.np,
            sense=-1 if nlp.maximize else 1,
            tape=self.tape,
            block_count=len(blocks),
            blocks=blocks,
            literal=self._functions.literal,
            lower=nlp.lower,
            upper=nlp.upper,
            bounded=bounded,
            bound_rows=bound_rows,
            partner=partner,
            dual_count=self.constraint_count + self.nw,
            dual_entry=rows.dual,
            dual_sign=rows.sign,
            entry_count=len(self.entry_row),
            varying_count=len(self.entry_row) - len(self.constant_entries),
            entry_row=self.entry_row,
            entry_column=self.entry_column,
            constant_entries=self.constant_entries,
            ldl=self.ldl,
            magnified_count=magnifications.shape[1],
            magnifications=magnifications,
            is_constraint=is_inequality & (bounded < 0),
            may_jump=np.isin(self.tape.instructions[:, 0], list(NONSMOOTH)).any(),
        )

    @cached_property
    def differentiable(self) -> Struct:
        """The problem with its slopes in the parameters."""
        by_p = self._functions.by_parameters()
        self._ask_for_code(tasks.for_tape(by_p.tape))
        return self.problem.replace(analyses=True, by_p=by_p)

    def start(self, p: Array, given: Array | None = None) -> Array:
        """z to start from: the document's guess at p, or else ``given`` with that guess for its NaN entries."""
        z = self.guess if given is None else given
        if self.nlp.start is None or (given is not None and not math.isnan(z.dot(z))):
            return z
        z = z.copy()
        z[: self.nw] = self.nlp.start(p, None if given is None else given[: self.nw])
        return z

    def starts(self, p: Array, given: Array | None = None) -> Array:
        """The same for each row of p, or one z for all of them."""
        if self.nlp.start is None:
            return self.guess if given is None else given
        return np.reshape([self.start(row, given) for row in p], (len(p), self.nz))

    def _ask_for_code(self, wanted: list[tasks.CodegenTask]) -> None:
        quick, slow = tasks.by_duration(wanted)
        self._quick_code.append(MachineCode(quick))
        self._slow_code.append(MachineCode(slow, is_slow=True))

    def reduced_ldl(self, kept: Mask) -> Struct:
        """The factorisation without the inequalities that a model has found idle, unless those are few."""
        if kept.mean() > _WORTH_REDUCING:
            return self.ldl
        if (key := kept.tobytes()) not in self._reduced:
            self._reduced[key] = self._elimination.keeping(kept).plan()
            self._ask_for_code(tasks.for_factor(self._reduced[key]))
        return self._reduced[key]

    def wait_for_machine_code(self, seconds: float | None = None, *, whole: bool = True) -> bool:
        """Whether the problem runs as machine code, after waiting at most that long.

        The first part takes seconds. For a very long function, the ``whole`` takes up to a minute more.
        """
        codes, began = self._quick_code + self._slow_code * whole, time.monotonic()
        for code in codes if seconds != 0 else ():
            code.hurry()
        waited = [code.wait(None if seconds is None else began + seconds - time.monotonic()) for code in codes]
        return all(waited)

    @property
    def seconds_to_generate(self) -> float:
        """Roughly what the machine code that is still to come takes."""
        return sum(code.expected_seconds for code in self._quick_code + self._slow_code)

    def product(self, with_hessian: bool = True) -> Recorded:
        """The tape from (z, p, v) to the KKT matrix times v, if need be with zeros for the matrix's Hessian."""
        if with_hessian not in self._products:
            self._products[with_hessian] = recorded = self._functions.product(with_hessian)
            self._ask_for_code(tasks.for_tape(recorded.tape))
        return self._products[with_hessian]

    def entries(self, z: Array, p: Array) -> Array:
        """The lower triangle of the KKT matrix for each row of z and p, at ``entry_row`` and ``entry_column``."""
        constants = self.constant_entries[None].repeat(len(z), axis=0)
        return np.concatenate([self.recorded.batch(MATRIX, np.concatenate([z, p], axis=1)), constants], axis=1)

    def conditions_at(self, z: Array, p: Array) -> Array:
        """(∇L, h, g) for each row of z and p."""
        inputs = np.concatenate([z, p], axis=1)
        results = self.recorded.batch(CONDITIONS, inputs)
        for top, left, matrix in self.dense_blocks:
            results[:, top : top + len(matrix)] += inputs[:, left : left + matrix.shape[1]] @ matrix.T
        return results

    def objective_at(self, z: Array, p: Array) -> Array:
        """The objective as the document states it, also when that maximises, for each row of z and p."""
        return self.recorded.batch(OBJECTIVE, np.hstack([z, p]))[:, 0]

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
