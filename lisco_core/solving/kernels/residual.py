"""The residual that the stages drive to zero, and the certificate that judges them."""

import math
from typing import Any

import numpy as np

from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.state import CONDITIONS, OBJECTIVE, Column, Duals, System, Work
from lisco_core.solving.kernels.tape import Array, Indices, add_linear_part, run
from lisco_core.solving.kernels.vectors import bits, copy, dot, from_bits, largest, magnitude, square

NEVER = -1.0  # an error that is enough
_LARGE = 1e11  # times the tolerance: smaller multipliers would need slopes above 1e5 for their rounding to show


@kernel
def _worse(a: float, b: float) -> float:
    return a if magnitude(a) > magnitude(b) else b


@kernel
def _net(system: System, work: Work, lane: int) -> None:
    """Leave λ in the spare as an answer has it: of a limit's two sides, only the larger multiplier keeps any."""
    partner, lams = system.partner, work.values[lane][system.first_lam :]
    netted = work.spare[: len(partner)]
    for i in range(len(partner)):
        netted[i] = lams[partner[i]]
    for i in range(len(partner)):
        net = lams[i] - netted[i]
        netted[i] = lams[i] if partner[i] == np.uint32(i) else 0.0 if net < 0 else net


@kernel
def _measure_errors(system: System, work: Work, lane: int) -> None:
    """The infinity norms of ∇L, of h and max(g, 0), of min(λ, 0) and of λ ⊙ g."""
    first, state, conditions = system.first_lam, work.lane[lane], work.conditions[lane]
    lams, netted, g = work.values[lane][first:], work.spare[: system.nz - first], conditions[first:]
    _net(system, work, lane)
    primal = dual = slack = unnetted = 0
    for i in range(len(netted)):
        primal = max(primal, magnitude(0.0 if g[i] < 0 else g[i]))
        dual = max(dual, magnitude(0.0 if netted[i] > 0 else netted[i]))
        slack = max(slack, magnitude(netted[i] * g[i]))
        unnetted += netted[i] != lams[i]
    state.stationarity = largest(conditions[: system.nw])
    state.primal = _worse(from_bits(primal), largest(conditions[system.nw : first]))
    state.dual, state.complementarity = from_bits(dual), from_bits(slack)
    state.error, state.unnetted = _error(state), unnetted


@kernel
def _error(state: Any) -> float:
    return _worse(_worse(state.stationarity, state.primal), _worse(state.dual, state.complementarity))


@kernel
def _form_residual(system: System, work: Work, lane: int) -> float:
    """Fill r = (∇L, h, φ) from the conditions, and return ‖r‖.

    φ = ρ (λ − g − √(λ² + g² + ε²)) + (1 − ρ) λ⁺ g⁻ is the penalised Fischer–Burmeister function.
    """
    first, nz, rho, epsilon = system.first_lam, system.nz, system.rho, system.epsilon
    r, conditions = work.r[lane][:nz], work.conditions[lane]
    for i in range(nz):
        r[i] = conditions[i] * system.r_factor[i]
    phi, lams, per_unit = r[first:], work.values[lane][first:], system.per_unit[first:]
    for i in range(len(phi)):
        lam, g = lams[i] * per_unit[i], phi[i]
        root = math.sqrt(lam * lam + g * g + epsilon * epsilon)
        # Where λ − g > 0 the difference from the root cancels, so it is written as a quotient.
        gap = lam - g
        plain = (-2 * lam * g - epsilon * epsilon) / (gap + root) if gap > 0 else gap - root
        phi[i] = rho * plain - _penalty(rho, lam, g) * lam * g
    return math.sqrt(dot(r, r))


@kernel
def _penalty(rho: float, lam: float, g: float) -> float:
    return 1 - rho if (lam > 0) & (g < 0) else 0.0


@kernel
def slopes_of_phi(system: System, work: Work, lane: int) -> None:
    """Fill C = ∂φ/∂g and D = ∂φ/∂λ for a lane whose conditions are up to date."""
    first, rho, by_g, by_lam = system.first_lam, system.rho, work.dphi_dg, work.dphi_dlam
    lams, per_unit = work.values[lane][first:], system.per_unit[first:]
    gs, factor = work.conditions[lane][first:], system.r_factor[first:]
    for i in range(len(by_g)):
        by_lam[i] = lams[i] * per_unit[i]
    for i in range(len(by_g)):
        lam, g = by_lam[i], gs[i] * factor[i]
        inverse, penalty = 1 / math.sqrt(lam * lam + g * g + square(system.epsilon)), _penalty(rho, lam, g)
        by_lam[i] = rho * (1 - lam * inverse) - penalty * g
        by_g[i] = rho * (-1 - g * inverse) - penalty * lam


@kernel
def evaluate(system: System, work: Work, lanes: Indices, enough: float) -> None:
    """Bring the conditions, the KKT error and the residual of each lane up to date with its z.

    Where the error is at most ``enough``, no step will follow, so the residual is left out and its norm counts as zero.
    """
    for lane in lanes:
        run(system.tape, CONDITIONS, work.values[lane], work.conditions[lane])
    add_linear_part(system.linear, work.values, work.conditions, lanes)
    for lane in lanes:
        _measure_errors(system, work, lane)
        work.lane[lane].norm = 0.0 if work.lane[lane].error <= enough else _form_residual(system, work, lane)


@kernel
def _rounding(system: System, work: Work, lanes: Indices) -> float:
    """About how far rounding in the multipliers' last digit moves ∇L, which must be nearly zero.

    Huge multipliers whose terms cancel can make it vanish by luck. Flipping a bit of each shows how large the terms
    are, and flipping it again gives the point back exactly.
    """
    z, moved = work.values[lanes[0]], 0.0
    for turn in range(2):
        for k in range(system.nw, system.nz):
            z[k] = from_bits(bits(z[k]) ^ (1 << (30 + k % 3))) if z[k] else 0.0
        evaluate(system, work, lanes, math.inf)
        moved = moved if turn else largest(work.conditions[lanes[0]][: system.nw])
    return moved / 2**32


@kernel
def certify(system: System, work: Work, lanes: Indices, row: Array, tol: float) -> bool:
    """Write the certificate of the one lane in ``lanes``, whose conditions are up to date, into its row.

    An answer has one signed multiplier for both sides of a limit. So the two are netted first, and the
    conditions are evaluated again if that changed z: the certificate is of the numbers that go out.
    """
    z, state = work.values[lanes[0]], work.lane[lanes[0]]
    if state.unnetted:
        _net(system, work, lanes[0])
        copy(work.spare, z[system.first_lam :], len(system.partner))
        evaluate(system, work, lanes, math.inf)
    run(system.tape, OBJECTIVE, z, row[Column.OBJECTIVE.value :])
    stationarity, error, size = state.stationarity, _error(state), largest(z[: system.nz])
    finite = math.isfinite(row[Column.OBJECTIVE.value]) and math.isfinite(size)
    if error <= tol and size > _LARGE * tol:
        rounding = _rounding(system, work, lanes)
        if rounding > tol:
            error = stationarity = rounding
    certified = finite and error <= tol
    row[Column.STATIONARITY.value], row[Column.PRIMAL_FEASIBILITY.value] = stationarity, state.primal
    row[Column.DUAL_FEASIBILITY.value], row[Column.COMPLEMENTARITY.value] = state.dual, state.complementarity
    row[Column.KKT_ERROR.value], row[Column.CERTIFIED.value] = error if finite else math.nan, certified
    return certified


@kernel
def review(system: System, duals: Duals, work: Work, lanes: Indices, row: Array, tol: float) -> bool:
    """Judge the new iterate of the one lane in ``lanes``: certify it, trace it, and keep it if it is the best."""
    state = work.lane[lanes[0]]
    if state.error <= tol:
        state.certified = certify(system, work, lanes, row, tol)
        state.error = row[Column.KKT_ERROR.value]
        state.norm = 0.0 if state.certified else _form_residual(system, work, lanes[0])
    if state.error < state.best_error or state.learned + state.newton == 0:
        state.best_error = math.inf if math.isnan(state.error) else state.error
        state.best_learned, state.best_newton = state.learned, state.newton
        copy(work.values[lanes[0]], work.best[lanes[0]], system.nz)
    place = duals.trace_start + state.learned + state.newton
    if place < len(row):
        row[place] = state.error
    return state.certified != 0
