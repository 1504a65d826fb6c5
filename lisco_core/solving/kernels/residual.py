"""The residual that the stages drive to zero, and the certificate that judges them."""

import math
from typing import Any

import numpy as np

from lisco_core.solving.kernels.dense import copy
from lisco_core.solving.kernels.jit import kernel, vector_kernel
from lisco_core.solving.kernels.state import CONDITIONS, OBJECTIVE, Column, Duals, System, Work
from lisco_core.solving.kernels.tape import Array, Indices, Integers, add_linear_part, run

_MAGNITUDE = 2**63 - 1
_LARGE = 1e11  # times the tolerance: smaller multipliers would need slopes above 1e5 for their rounding to show


@kernel
def _magnitude(x: float) -> Any:
    """The bits of |x|. They sort as the numbers do, with NaN above infinity, so a maximum never drops one."""
    return np.float64(x).view(np.int64) & _MAGNITUDE


@kernel
def _largest(x: Array) -> float:
    top = 0
    for i in range(len(x)):
        top = max(top, _magnitude(x[i]))
    return np.int64(top).view(np.float64)


@kernel
def _worse(a: float, b: float) -> float:
    return a if _magnitude(a) > _magnitude(b) else b


@kernel
def _net(lams: Array, partner: Indices, i: int) -> float:
    """λ as an answer has it: of the two sides of a limit, only the one with the larger multiplier keeps any."""
    net = lams[i] - lams[partner[i]]
    return lams[i] if partner[i] == i else 0.0 if net < 0 else net


@kernel
def _inequality_errors(lams: Array, g: Array, partner: Indices) -> tuple[float, float, float]:
    """The infinity norms of max(g, 0), min(λ, 0) and λ ⊙ g."""
    primal = dual = slack = 0
    for i in range(len(g)):
        lam = _net(lams, partner, i)
        primal = max(primal, _magnitude(0.0 if g[i] < 0 else g[i]))
        dual = max(dual, _magnitude(0.0 if lam > 0 else lam))
        slack = max(slack, _magnitude(lam * g[i]))
    return (
        np.int64(primal).view(np.float64),
        np.int64(dual).view(np.float64),
        np.int64(slack).view(np.float64),
    )


@vector_kernel
def sum_of_squares(x: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i]
    return total


@kernel
def _form_residual(system: System, work: Work, lane: int) -> float:
    """Fill r = (∇L, h, φ) and the derivatives of φ from the conditions, and return ‖r‖.

    φ = ρ (λ − g − √(λ² + g² + ε²)) + (1 − ρ) λ⁺ g⁻ is the penalised Fischer–Burmeister function.
    """
    first, nz, rho, epsilon = system.first_lam, system.nz, system.rho, system.epsilon
    r, conditions = work.r[lane], work.conditions[lane]
    for i in range(nz):
        r[i] = conditions[i] * system.r_factor[i]
    phi, lams, unit = r[first:nz], work.values[lane][first:nz], system.z_unit[first:]
    by_g, by_lam = work.dphi_dg[lane], work.dphi_dlam[lane]
    for i in range(len(phi)):
        by_lam[i] = lams[i] / unit[i]
    for i in range(len(phi)):
        lam, g = by_lam[i], phi[i]
        root = math.sqrt(lam * lam + g * g + epsilon * epsilon)
        # Where λ − g > 0 the difference from the root cancels, so it is written as a quotient.
        gap = lam - g
        plain = (-2 * lam * g - epsilon * epsilon) / (gap + root) if gap > 0 else gap - root
        penalty = 1 - rho if (lam > 0) & (g < 0) else 0.0
        inverse = 1 / root
        phi[i] = rho * plain - penalty * lam * g
        by_lam[i] = rho * (1 - lam * inverse) - penalty * g
        by_g[i] = rho * (-1 - g * inverse) - penalty * lam
    return math.sqrt(sum_of_squares(r[:nz]))


@kernel
def evaluate(system: System, work: Work, lanes: Integers) -> None:
    """Bring the conditions, the residual and the KKT error of each lane up to date with its z."""
    for lane in lanes:
        run(system.tape, CONDITIONS, work.values[lane], work.conditions[lane])
    add_linear_part(system.linear, work.values, work.conditions, lanes)
    first, nz = system.first_lam, system.nz
    for lane in lanes:
        conditions = work.conditions[lane]
        primal, dual, slack = _inequality_errors(work.values[lane][first:nz], conditions[first:nz], system.partner)
        work.lane[lane].error = _worse(_worse(_largest(conditions[:first]), primal), _worse(dual, slack))
        work.lane[lane].norm = _form_residual(system, work, lane)


@kernel
def _rounding(system: System, work: Work, lanes: Integers) -> float:
    """About how far rounding in the multipliers' last digit moves ∇L, which must be nearly zero.

    Huge multipliers whose terms cancel can make it vanish by luck. Flipping a bit of each shows how large the terms
    are, and flipping it again gives the point back exactly.
    """
    z, moved = work.values[lanes[0]], 0.0
    for turn in range(2):
        for k in range(system.nw, system.nz):
            z[k] = np.int64(np.float64(z[k]).view(np.int64) ^ (1 << (30 + k % 3))).view(np.float64) if z[k] else 0.0
        evaluate(system, work, lanes)
        moved = moved if turn else _largest(work.conditions[lanes[0]][: system.nw])
    return moved / 2**32


@kernel
def certify(system: System, work: Work, lanes: Integers, row: Array, tol: float) -> bool:
    """Write the certificate of the one lane in ``lanes``, whose conditions are up to date, into its row.

    An answer has one signed multiplier for both sides of a limit. So the two are netted first, and the
    conditions are evaluated again if that changed z: the certificate is of the numbers that go out.
    """
    lane, nw, first, nz = lanes[0], system.nw, system.first_lam, system.nz
    z, conditions = work.values[lane], work.conditions[lane]
    lams, changed = z[first:nz], False
    for i in range(len(lams)):
        j = system.partner[i]
        if j > i:
            ours, theirs = _net(lams, system.partner, i), _net(lams, system.partner, j)
            changed |= (ours != lams[i]) | (theirs != lams[j])
            lams[i], lams[j] = ours, theirs
    if changed:
        evaluate(system, work, lanes)
    run(system.tape, OBJECTIVE, z, row[Column.OBJECTIVE.value :])
    primal, dual, slack = _inequality_errors(z[first:nz], conditions[first:nz], system.partner)
    stationarity = _largest(conditions[:nw])
    primal = _worse(primal, _largest(conditions[nw:first]))
    error = _worse(_worse(stationarity, primal), _worse(dual, slack))
    size = _largest(z[:nz])
    finite = math.isfinite(row[Column.OBJECTIVE.value]) and math.isfinite(size)
    if error <= tol and size > _LARGE * tol:
        rounding = _rounding(system, work, lanes)
        if rounding > tol:
            error = stationarity = rounding
    certified = finite and error <= tol
    row[Column.STATIONARITY.value], row[Column.PRIMAL_FEASIBILITY.value] = stationarity, primal
    row[Column.DUAL_FEASIBILITY.value], row[Column.COMPLEMENTARITY.value] = dual, slack
    row[Column.KKT_ERROR.value], row[Column.CERTIFIED.value] = error if finite else math.nan, certified
    return certified


@kernel
def review(system: System, duals: Duals, work: Work, lanes: Integers, row: Array, tol: float) -> bool:
    """Judge the new iterate of the one lane in ``lanes``: certify it, trace it, and keep it if it is the best."""
    state = work.lane[lanes[0]]
    if state.error <= tol:
        state.certified = certify(system, work, lanes, row, tol)
        state.error = row[Column.KKT_ERROR.value]
    if state.error < state.best_error or state.learned + state.newton == 0:
        state.best_error = math.inf if math.isnan(state.error) else state.error
        state.best_learned, state.best_newton = state.learned, state.newton
        copy(work.values[lanes[0]], work.best[lanes[0]], system.nz)
    place = duals.trace_start + state.learned + state.newton
    if place < len(row):
        row[place] = state.error
    return state.certified != 0
