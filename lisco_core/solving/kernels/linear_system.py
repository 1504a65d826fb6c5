"""The symmetric system that every Newton step solves, in the solver's units:

    ⎡ H + δI   Aᵀ   Bᵀ ⎤ ⎡ Δw ⎤     ⎡ ∇L ⎤
    ⎢   A      0    0  ⎥ ⎢ Δν ⎥ = − ⎢ h  ⎥
    ⎣   B      0   −E  ⎦ ⎣ Δλ ⎦     ⎣ e  ⎦

The diagonal E ≥ 0 and the vector e depend on how the stage treats complementarity. A row that has no say and
whose λ is zero has an infinite E, and e = 0. Near a minimum the matrix has exactly as many positive pivots as there
are variables. Where it has fewer, δ is raised until it does, which turns the step away from saddles and maxima.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lisco_core.arrays import Array, Integers, Mask
from lisco_core.codegen.elimination import new_factor
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.ldl import Factor, Pattern, factorise, substitute
from lisco_core.solving.kernels.path import Path, new_path
from lisco_core.solving.kernels.state import MATRIX, System
from lisco_core.solving.kernels.tape import Indices, run

if TYPE_CHECKING:
    from lisco_core.solving.kkt import Kkt

REGULARISATION = 1e-8  # keeps every pivot away from zero


class Matrix(NamedTuple):
    """The entries of the KKT matrix: those that the tape computes, and then the constant ones."""

    pattern: Pattern
    varying: int
    idle: Mask  # the inequalities that the pattern's short code leaves out
    scale: Array  # to the solver's units
    row: Indices  # in the lower triangle
    column: Indices
    bounded: Integers  # for each entry of z, the variable that it is a bound of, or −1
    lower: Array  # the variables' bounds
    upper: Array


class NewtonWork(NamedTuple):
    entries: Array
    scaled: Array
    added: Array  # to the diagonal
    factor: Factor
    give: Array  # E
    target: Array  # e
    step: Array
    slack: Array  # of the warm interior stage, with its step
    slack_step: Array
    path: Path


def lay_out_matrix(kkt: "Kkt", system: System, kept: Indices) -> Matrix:
    nlp, row, column = kkt.nlp, kkt.entry_row, kkt.entry_column
    is_kept = np.bincount(kept, minlength=kkt.nz) > 0
    return Matrix(
        kkt.shortened(is_kept),
        len(row) - len(kkt.constant_entries),
        ~is_kept[kkt.first_lam :],
        system.r_factor[row] * system.z_unit[column],
        row.astype(np.uint32),
        column.astype(np.uint32),
        np.r_[np.full(kkt.nw, -1), np.maximum(nlp.rows.dual - kkt.constraint_count, -1)].astype(np.int64),
        np.array(nlp.lower, float),
        np.array(nlp.upper, float),
    )


def new_newton_work(kkt: "Kkt", matrix: Matrix) -> NewtonWork:
    nz, ng = kkt.nz, kkt.nz - kkt.first_lam
    entries, (give, target, slack, slack_step) = (
        np.r_[np.zeros(matrix.varying), kkt.constant_entries],
        np.zeros((4, ng)),
    )
    factor, path = new_factor(kkt.pattern), new_path(nz, len(entries))
    return NewtonWork(
        entries, entries * matrix.scale, np.zeros(nz), factor, give, target, np.zeros(nz), slack, slack_step, path
    )


@kernel
def factorise_at(
    system: System, matrix: Matrix, own: NewtonWork, values: Array, last_shift: float, least_shift: float
) -> float:
    """Factorise at the point that the tape last ran at. Returns about the least δ that works, or NaN."""
    run(system.tape, MATRIX, values, own.entries)
    for i in range(matrix.varying):
        own.scaled[i] = own.entries[i] * matrix.scale[i]
    of_nu, of_lam, shift = own.added[system.nw : system.first_lam], own.added[system.first_lam :], least_shift
    for i in range(len(of_nu)):
        of_nu[i] = -REGULARISATION
    awake = 0
    for i in range(len(of_lam)):
        of_lam[i] = -own.give[i] - REGULARISATION
        awake += matrix.idle[i] & (own.give[i] != math.inf)
    while shift < 1e12:
        for i in range(system.nw):
            own.added[i] = REGULARISATION + shift
        if factorise(matrix.pattern, own.factor, own.scaled, own.added, awake == 0) == system.nw:
            return shift
        shift = 8 * shift if shift > least_shift else max(8 * shift, last_shift / 4, 1e-4)
    return math.nan


@kernel
def solve_for_step(system: System, matrix: Matrix, own: NewtonWork, r: Array) -> None:
    """Fill ``own.step``, given (∇L, h) at the head of r."""
    of_lam = own.step[system.first_lam :]
    for i in range(system.first_lam):
        own.step[i] = -r[i]
    for i in range(len(of_lam)):
        of_lam[i] = -own.target[i]
    substitute(matrix.pattern, own.factor, own.step)
