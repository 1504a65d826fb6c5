"""Semismooth Newton on the Fischer–Burmeister residual.

Dividing each φ row by C = ∂φ/∂g makes the Jacobian symmetric:

    ⎡ H + δI   Aᵀ    Bᵀ  ⎤ ⎡ Δw ⎤     ⎡  ∇L   ⎤
    ⎢   A      0     0   ⎥ ⎢ Δν ⎥ = − ⎢   h   ⎥
    ⎣   B      0    D/C  ⎦ ⎣ Δλ ⎦     ⎣ φ / C ⎦

Near a minimum it has exactly as many positive pivots as there are variables. Where it has fewer, δ is raised
until it does, which turns the step away from saddles and maxima.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.solving.kernels.clock import now
from lisco_core.solving.kernels.dense import copy
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.ldl import Factor, Pattern, factorise, substitute
from lisco_core.solving.kernels.residual import evaluate, form_residual, review
from lisco_core.solving.kernels.state import MATRIX, Duals, Plan, System, Work
from lisco_core.solving.kernels.tape import Array, Indices, run

_REGULARISATION = 1e-8


class Matrix(NamedTuple):
    """Where the entries of the KKT matrix go in its factorisation."""

    pattern: Pattern
    position: Indices  # of each entry of z in the elimination order
    place: Indices  # of each entry that the tape computes: the diagonal comes first, then L
    scale: Array  # to the solver's units
    tune: Array


class NewtonWork(NamedTuple):
    entries: Array
    storage: Array  # what ``factor.diagonal`` and ``factor.lower`` are views of
    factor: Factor
    divisor: Array  # C as it was when the matrix was factorised
    step: Array


@kernel
def _factorise_with(
    system: System, matrix: Matrix, work: Work, own: NewtonWork, lane: int, shift: float
) -> int:
    for i in range(len(own.storage)):
        own.storage[i] = 0.0
    for i in range(len(own.entries)):
        own.storage[matrix.place[i]] = own.entries[i] * matrix.scale[i]
    diagonal, position = own.factor.diagonal, matrix.position
    for i in range(system.nw):
        diagonal[position[i]] += _REGULARISATION + shift
    for i in position[system.nw : system.first_lam]:
        diagonal[i] = -_REGULARISATION
    by_g, by_lam, of_lam = work.dphi_dg[lane], work.dphi_dlam[lane], position[system.first_lam :]
    for i in range(len(of_lam)):
        own.divisor[i] = min(by_g[i], -1e-14)
        diagonal[of_lam[i]] = (
            by_lam[i] / own.divisor[i] - _REGULARISATION - matrix.tune[7] * min(1.0, work.lane[lane].norm)
        )
    return factorise(matrix.pattern, own.factor)


@kernel
def _factorise(system: System, matrix: Matrix, work: Work, own: NewtonWork, lane: int, shift: float) -> float:
    """Factorise at the lane's point with about the least δ that works, given the last. NaN if none does."""
    run(system.tape, MATRIX, work.values[lane], own.entries)
    trial = 0.0
    while _factorise_with(system, matrix, work, own, lane, trial) != system.nw:
        trial = matrix.tune[8] * trial if trial else max(shift / 4, 1e-4)
        if trial > 1e12:
            return math.nan
    return trial


@kernel
def _solve(system: System, matrix: Matrix, own: NewtonWork, r: Array) -> None:
    first, position = system.first_lam, matrix.position
    for i in range(first):
        own.step[position[i]] = -r[i]
    phi, of_lam = r[first:], position[first:]
    for i in range(len(of_lam)):
        own.step[of_lam[i]] = -phi[i] / own.divisor[i]
    substitute(matrix.pattern, own.factor, own.step)


@kernel
def _move(
    system: System, matrix: Matrix, work: Work, step: Array, lanes: NDArray[np.int64], t: float
) -> None:
    z, anchor = work.values[lanes[0]], work.anchor[lanes[0]]
    for i in range(system.nz):
        z[i] = anchor[i] + t * step[matrix.position[i]] * system.z_unit[i]
    evaluate(system, work, lanes)


@kernel
def newton(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: NDArray[np.int64],
    row: Array,
    plan: Plan,
) -> None:
    """Iterate on the one lane in ``lanes`` until it is certified, stalls or reaches a limit."""
    lane = lanes[0]
    state = work.lane[lane]
    tune = matrix.tune
    shift, reuse, least, idle = 0.0, False, state.norm, 0
    smoothing = math.inf
    for k in range(plan.newton_steps):
        if state.learned + state.newton >= plan.max_iterations or now() > state.deadline:
            return
        before = state.norm
        copy(work.values[lane], work.anchor[lane], system.nz)
        epsilon = system.epsilon
        if not reuse:
            if k >= tune[4]:
                smoothing = min(smoothing, tune[5] * min(before, 1.0) * min(1.0, before * tune[9]))
                epsilon = max(epsilon, smoothing)
                before = form_residual(system, work, lane, epsilon)
            shift = _factorise(system, matrix, work, own, lane, shift)
            if math.isnan(shift):
                return
        _solve(system, matrix, own, work.r[lane])
        allowed = before
        if not reuse and (k < tune[1] or shift > 0):
            allowed = tune[2] * max(before, 1e-2)
        t = 1.0
        if tune[6] > 0:
            big = 0.0
            for i in range(system.nw):
                big = max(big, abs(own.step[matrix.position[i]]))
            t = min(1.0, tune[6] / big)
        for _ in range(20):
            _move(system, matrix, work, own.step, lanes, t)
            after = state.norm if epsilon == system.epsilon else form_residual(system, work, lane, epsilon)
            if after < (1 - 1e-4 * t) * allowed:
                break
            if reuse:
                _move(system, matrix, work, own.step, lanes, 0.0)
                break
            t *= 0.5
        state.newton += 1
        if review(system, duals, work, lanes, row, plan.tolerance) or not math.isfinite(state.norm):
            return
        reuse = shift == 0 and state.norm < tune[0] * before and epsilon == system.epsilon
        least, idle = (state.norm, 0) if state.norm < 0.9 * least else (least, idle + 1)
        if idle > tune[3]:
            return
