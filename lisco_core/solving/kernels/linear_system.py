"""The symmetric system that every Newton step solves, in the solver's units:

    ⎡ H + δI   Aᵀ   Bᵀ ⎤ ⎡ Δw ⎤     ⎡ ∇L ⎤
    ⎢   A      0    0  ⎥ ⎢ Δν ⎥ = − ⎢ h  ⎥
    ⎣   B      0   −E  ⎦ ⎣ Δλ ⎦     ⎣ e  ⎦

The diagonal E ≥ 0 and the vector e depend on how the stage treats complementarity. Near a minimum the matrix has
exactly as many positive pivots as there are variables. Where it has fewer, δ is raised until it does, which turns the
step away from saddles and maxima.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.ldl import Factor, Pattern, factorise, substitute
from lisco_core.solving.kernels.path import Path, new_path
from lisco_core.solving.kernels.state import MATRIX, System
from lisco_core.solving.kernels.tape import Array, Indices, Integers, run

if TYPE_CHECKING:
    from lisco_core.solving.kkt import Kkt

_REGULARISATION = 1e-8  # keeps every pivot away from zero


class Matrix(NamedTuple):
    """Where the entries of the KKT matrix go in its factorisation."""

    pattern: Pattern
    position: Indices  # of each entry of z in the elimination order
    place: Indices  # of each entry that the tape computes: the diagonal comes first, then L
    scale: Array  # to the solver's units
    row: Indices  # of each such entry, in the lower triangle
    column: Indices
    bounded: Integers  # for each entry of z, the variable that it is a bound of, or −1
    lower: Array  # the variables' bounds
    upper: Array


class NewtonWork(NamedTuple):
    entries: Array
    storage: Array  # what ``factor.diagonal`` and ``factor.lower`` are views of
    factor: Factor
    give: Array  # E
    target: Array  # e
    permuted: Array
    step: Array
    slack: Array  # of the warm interior stage, with its step
    slack_step: Array
    path: Path


def lay_out_matrix(kkt: "Kkt", system: System) -> Matrix:
    nlp, row, column = kkt.nlp, kkt.entry_row, kkt.entry_column
    return Matrix(
        kkt.pattern,
        kkt.position.astype(np.uint32),
        kkt.entry_place.astype(np.uint32),
        system.r_factor[row] * system.z_unit[column],
        row.astype(np.uint32),
        column.astype(np.uint32),
        np.r_[np.full(kkt.nw, -1), np.maximum(nlp.rows.dual - kkt.constraint_count, -1)].astype(np.int64),
        np.array(nlp.lower, float),
        np.array(nlp.upper, float),
    )


def new_newton_work(kkt: "Kkt") -> NewtonWork:
    nz, ng = kkt.nz, kkt.nz - kkt.first_lam
    storage, factor = kkt.new_factor()
    entries, (give, target, slack, slack_step) = np.zeros(len(kkt.entry_row)), np.zeros((4, ng))
    path = new_path(nz, len(entries))
    return NewtonWork(entries, storage, factor, give, target, np.zeros(nz), np.zeros(nz), slack, slack_step, path)


@kernel
def factorise_at(
    system: System, matrix: Matrix, own: NewtonWork, values: Array, last_shift: float, least_shift: float
) -> float:
    """Factorise at the point that the tape last ran at. Returns about the least δ that works, or NaN."""
    run(system.tape, MATRIX, values, own.entries)
    diagonal, position, shift = own.factor.diagonal, matrix.position, least_shift
    of_lam = position[system.first_lam :]
    while shift < 1e12:
        for i in range(len(own.storage)):
            own.storage[i] = 0.0
        for i in range(len(own.entries)):
            own.storage[matrix.place[i]] = own.entries[i] * matrix.scale[i]
        for i in position[: system.nw]:
            diagonal[i] += _REGULARISATION + shift
        for i in position[system.nw : system.first_lam]:
            diagonal[i] = -_REGULARISATION
        for i in range(len(of_lam)):
            diagonal[of_lam[i]] = -own.give[i] - _REGULARISATION
        if factorise(matrix.pattern, own.factor) == system.nw:
            return shift
        shift = 8 * shift if shift > least_shift else max(8 * shift, last_shift / 4, 1e-4)
    return math.nan


@kernel
def solve_for_step(system: System, matrix: Matrix, own: NewtonWork, r: Array) -> None:
    """Fill ``own.step``, given (∇L, h) at the head of r."""
    position, of_lam = matrix.position, matrix.position[system.first_lam :]
    for i in range(system.first_lam):
        own.permuted[position[i]] = -r[i]
    for i in range(len(of_lam)):
        own.permuted[of_lam[i]] = -own.target[i]
    substitute(matrix.pattern, own.factor, own.permuted)
    for i in range(system.nz):
        own.step[i] = own.permuted[position[i]]
