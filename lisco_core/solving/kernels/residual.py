"""The KKT conditions at a point, their error, and the residual that the stages drive to zero."""

import math
from typing import Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.literal import evaluate_literally
from lisco_core.solving.kernels.state import CONDITIONS, OBJECTIVE, System, Work
from lisco_core.solving.kernels.tape import Indices, add_linear_part, run
from lisco_core.solving.kernels.vectors import dot, from_bits, largest, magnitude, square

NEVER = -1.0  # an error that is enough
_BARELY_ACTIVE = 1e-30  # a multiplier that keeps a bound in the active set, and has no other effect


@kernel
def _worse(a: float, b: float) -> float:
    return a if magnitude(a) > magnitude(b) else b


@kernel
def net(system: System, work: Work, lane: int) -> None:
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
    net(system, work, lane)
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
def form_residual(system: System, work: Work, lane: int) -> float:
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
def move_onto_bounds(system: System, z: Array, reach: float) -> bool:
    """Put each variable that is outside a bound by at most ``reach`` on it. Returns whether any was."""
    bounds, moved = system.bounds, False
    for k in range(len(bounds.row)):
        gap = z[bounds.variable[k]] - bounds.limit[k]
        excess = gap * bounds.sign[k] if bounds.sign[k] else abs(gap)
        if 0 < excess <= reach:
            z[bounds.variable[k]], moved = bounds.limit[k], True
            if bounds.sign[k] and z[bounds.row[k]] == 0:
                z[bounds.row[k]] = _BARELY_ACTIVE
    return moved


@kernel
def evaluate(system: System, work: Work, lanes: Indices, enough: float) -> None:
    """Bring the conditions, the KKT error and the residual of each lane up to date with its z.

    Where the error is at most ``enough``, no step will follow, so the residual is left out and its norm counts as zero.
    If that is a tolerance, the point is first moved onto the bounds that it could otherwise pass.
    """
    for lane in lanes:
        if 0 < enough < math.inf and not work.lane[lane].is_untouched:
            move_onto_bounds(system, work.values[lane], enough)
        run(system.tape, CONDITIONS, work.values[lane], work.conditions[lane])
    add_linear_part(system.linear, work.values, work.conditions, lanes)
    for lane in lanes:
        state, z = work.lane[lane], work.values[lane]
        if state.is_literal:
            state.objective = evaluate_literally(system.literal, work.literal, system.nw, z, work.conditions[lane])
        _measure_errors(system, work, lane)
        state.norm = 0.0 if state.error <= enough else form_residual(system, work, lane)


@kernel
def take_objective(system: System, work: Work, lane: int, row: Array) -> float:
    """Write the objective of a lane whose conditions are up to date into its row. Returns it as it is minimised."""
    sign = math.copysign(1.0, system.objective_factor)
    if work.lane[lane].is_literal:
        row[Column.OBJECTIVE.value] = sign * work.lane[lane].objective
    else:
        run(system.tape, OBJECTIVE, work.values[lane], row[Column.OBJECTIVE.value :])
    return sign * row[Column.OBJECTIVE.value]
