"""Semismooth Newton: the quick finish from a good start.

Far from a solution it linearises the Fischer–Burmeister residual, which blends active and inactive inequalities.
Closer in it linearises min(λ, −g), which commits to an active set and so has no curvature of its own to overcome.
While that set stands and the residual falls fast, the factorisation is used again.

Where the solutions form a flat set, a plain step wanders far along it. Damping adds a multiple of ‖r‖ to the Hessian's
diagonal, as Levenberg and Marquardt do, which keeps the step short there and fades as the point converges.
"""

import math

from lisco_core.arrays import Array
from lisco_core.core.layout import Plan
from lisco_core.solving.kernels.certificate import is_uphill, review
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.ldl import substitute
from lisco_core.solving.kernels.linear_system import REGULARISATION, Matrix, NewtonWork, factorise_at, solve_for_step
from lisco_core.solving.kernels.residual import NEVER, evaluate, slopes_of_phi, take_objective
from lisco_core.solving.kernels.state import Duals, System, Work, may_step
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy

_INACTIVE = 1e14  # E of an inequality that has no say, until its λ is zero
_FLAT = 1e-6  # a slope of φ in g below which an inequality whose λ is zero is left out
_CLOSE = 1.0  # the ‖r‖ below which to commit to an active set
_FAST = 0.03  # a step that shrinks ‖r‖ to this share leaves the factorisation good for another
_BOLD_STEPS, _BOLD_RISE = 12, 10.0  # so many steps may raise ‖r‖, by so much: a strict search gets stuck
_BOLD_COMMITTED_STEPS, _LEAST_BOLD_NORM = 4, 1e-2
_PROGRESS, _PATIENCE = 0.9, 10  # the stage ends after so many steps that leave ‖r‖ above this share of its least
_ARMIJO, _SHORTEST = 1e-4, 1e-5  # the least fall of ‖r‖ for each unit of step length, and the least length
_LARGE_MULTIPLIER = 1e3  # in the solver's units
_NEAR = 1e-3  # the ‖r‖ below which large multipliers are shrunk
_SHRUNK = 0.1  # the share of them that may be left, if that is to be worth it
_SHRINKING_STEPS = 6  # in which to converge again


@kernel
def _blend(system: System, work: Work, own: NewtonWork, lane: int) -> None:
    """Each φ row divided by C = ∂φ/∂g, which makes the Jacobian symmetric."""
    phi, lams = work.r[lane][system.first_lam :], work.values[lane][system.first_lam :]
    slopes_of_phi(system, work, lane)
    for i in range(len(own.give)):
        inverse = 1 / min(work.dphi_dg[i], -1 / _INACTIVE)
        is_out = (work.dphi_dg[i] > -_FLAT) & (lams[i] == 0)
        give, target = -work.dphi_dlam[i] * inverse, phi[i] * inverse
        own.give[i], own.target[i] = (math.inf, 0.0) if is_out else (give, target)


@kernel
def _commit(system: System, work: Work, own: NewtonWork, lane: int) -> bool:
    """Ask for g = 0 or λ = 0 in each row. Returns whether the choice is the same as the last."""
    first, changes = system.first_lam, 0
    lams, gs = work.values[lane][first:], work.conditions[lane][first:]
    per_unit, factor = system.per_unit[first:], system.r_factor[first:]
    for i in range(len(own.give)):
        lam, g = lams[i] * per_unit[i], gs[i] * factor[i]
        binds = lam + g > 0
        changes += binds != (own.give[i] == 0)
        own.give[i], own.target[i] = (0.0, g) if binds else (_INACTIVE if lam else math.inf, -_INACTIVE * lam)
    return changes == 0


@kernel
def _release(system: System, own: NewtonWork) -> None:
    """Make the step take each inactive multiplier to zero exactly."""
    of_lam = own.step[system.first_lam :]
    for i in range(len(own.give)):
        of_lam[i] = own.target[i] * (1 / _INACTIVE) if own.give[i] else of_lam[i]


@kernel
def move(system: System, work: Work, step: Array, lanes: Indices, t: float, tolerance: float) -> None:
    """Go to the anchor plus t times the step, for a review at this tolerance."""
    z, anchor = work.values[lanes[0]], work.anchor[lanes[0]]
    for i in range(system.nz):
        moved = anchor[i] + (t * step[i] * system.z_unit[i] if t else 0.0)
        z[i] = 0.0 if abs(moved) < 1e-15 * abs(anchor[i]) else moved  # what is left is only rounding
    evaluate(system, work, lanes, tolerance)


@kernel
def _search_line(
    system: System, work: Work, step: Array, lanes: Indices, allowed: float, committed: bool, tolerance: float
) -> float:
    """Halve the step until ‖r‖ is below what is allowed, and return its length. A committed one is whole or nothing."""
    copy(work.values[lanes[0]], work.anchor[lanes[0]], system.nz)
    t = 1.0
    while True:
        move(system, work, step, lanes, t, tolerance)
        if t == 0 or work.lane[lanes[0]].norm < (1 - _ARMIJO * t) * allowed:
            return t
        t = 0.0 if committed or t < _SHORTEST else t / 2


@kernel
def newton(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Indices,
    row: Array,
    plan: Plan,
    damping: float,
) -> float:
    """Iterate on the one lane in ``lanes`` until it is certified, stalls or reaches a limit.

    Returns the last δ that the inertia called for, or 0.
    """
    lane, state = lanes[0], work.lane[lanes[0]]
    shift, reuse, close, least, idle = 0.0, False, _CLOSE, state.norm, 0
    for k in range(plan.max_iterations):
        if idle > _PATIENCE or not may_step(state):
            break
        before = state.norm
        committed = before < close
        if committed:
            reuse &= _commit(system, work, own, lane)
            allowed = before if reuse else _BOLD_RISE * before if k < _BOLD_COMMITTED_STEPS else _PROGRESS * least
        else:
            _blend(system, work, own, lane)
            allowed = _BOLD_RISE * max(before, _LEAST_BOLD_NORM) if k < _BOLD_STEPS or shift else before
        if not reuse:
            shift = factorise_at(system, matrix, own, work.values[lane], shift, damping * before)
            if math.isnan(shift):
                break
            shift = shift if shift > damping * before else 0.0
        solve_for_step(system, matrix, own, work.r[lane])
        if committed:
            _release(system, own)
        t = _search_line(system, work, own.step, lanes, allowed, committed, plan.tolerance)
        state.newton += 1
        if review(system, duals, work, lanes, row, plan.tolerance) or (t == 0 and not committed):
            break
        may_wander = state.first_objective < math.inf and (shift > 0 or state.norm > before / 2)
        if may_wander and is_uphill(system, work, lane, take_objective(system, work, lane, row)):
            break
        if t == 0 and not reuse:
            close = _FAST * least
        reuse = committed and shift == 0 and state.norm < _FAST * before
        least, idle = (state.norm, 0) if state.norm < _PROGRESS * least else (least, idle + 1)
    return shift


@kernel
def shrink_multipliers(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Indices,
    row: Array,
    plan: Plan,
) -> None:
    """Near a solution with large multipliers, take out the part of them that cancels, and converge again.

    Where active rows are dependent, as at a state that is both bounded and pinned, an interior method lets that part
    grow without end. With ε y for the rows' right-hand side, the regularised system gives minus that part.
    A point that was certified stays the lane's best one, so it is the answer if this leads nowhere.
    """
    lane, state, z, nw = lanes[0], work.lane[lanes[0]], work.values[lanes[0]], system.nw
    before = after = 0.0
    for k in range(nw, system.nz):
        before = max(before, abs(z[k] * system.per_unit[k]))
    state.limit = min(state.learned + state.newton + _SHRINKING_STEPS, plan.max_iterations)
    if not (before > _LARGE_MULTIPLIER and state.norm < _NEAR and may_step(state)):
        return
    _commit(system, work, own, lane)
    if math.isnan(factorise_at(system, matrix, own, z, 0.0, 0.0)):
        return
    for k in range(system.nz):
        is_active = k >= nw and (k < system.first_lam or own.give[k - system.first_lam] == 0)
        own.step[k] = REGULARISATION * z[k] * system.per_unit[k] if is_active else 0.0
    substitute(matrix.pattern, own.factor, own.step)
    for k in range(nw, system.nz):
        after = max(after, abs(z[k] * system.per_unit[k] + own.step[k]))
    if after < _SHRUNK * before:
        for k in range(nw, system.nz):
            z[k] += own.step[k] * system.z_unit[k]
        state.certified = 0
        evaluate(system, work, lanes, NEVER)
        newton(system, duals, matrix, work, own, lanes, row, plan, 0.0)
