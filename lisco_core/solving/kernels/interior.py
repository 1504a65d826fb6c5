"""Newton's method along the central path: slower than the semismooth stage, but it converges from a poor start.

Each inequality gets a slack s > 0 with g + s = 0 and s λ = μ, and μ falls whenever those are nearly met. A step must
lower either the violation or the barrier objective, so the iterates head for a minimum, not for any KKT point.
The rules for μ and for staying inside are those of Wächter and Biegler (2006); there is no restoration phase.
"""

import math

from lisco_core.solving.kernels.dense import copy
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork, factorise_at, solve_for_step
from lisco_core.solving.kernels.newton import move
from lisco_core.solving.kernels.residual import evaluate, review
from lisco_core.solving.kernels.state import OBJECTIVE, Column, Duals, Ending, Plan, System, Work, may_step
from lisco_core.solving.kernels.tape import Array, Integers, run

_FIRST_MU, _LEAST_SLACK = 0.1, 1e-2
_BLOCKED, _MOST_MU = 0.05, 1e4
_SHORT_STEP, _MOST_SHORT_STEPS = 1e-3, 12  # a run of such steps means that the problem looks infeasible


@kernel
def _merits(
    system: System, work: Work, own: NewtonWork, lane: int, row: Array, t: float, mu: float
) -> tuple[float, float]:
    """The violation and the barrier objective at the lane's point, with the slacks moved by t."""
    run(system.tape, OBJECTIVE, work.values[lane], row[Column.OBJECTIVE.value :])
    violation, barrier = 0.0, system.objective_factor * row[Column.OBJECTIVE.value]
    for i in range(system.nw, system.first_lam):
        violation += abs(work.r[lane, i])
    for i in range(len(own.slack)):
        k, slack = system.first_lam + i, own.slack[i] + t * own.slack_step[i]
        violation += abs(work.conditions[lane, k] * system.r_factor[k] + slack)
        barrier -= mu * math.log(slack)
    return violation, barrier


@kernel
def _path_error(system: System, work: Work, own: NewtonWork, lane: int, mu: float) -> float:
    """How far the lane's point is from the central path at μ. Large multipliers get a wider margin."""
    dual = primal = size = 0.0
    for k in range(system.nw):
        dual = max(dual, abs(work.r[lane, k]))
    for k in range(system.nw, system.nz):
        multiplier, value = (
            work.values[lane, k] / system.z_unit[k],
            work.conditions[lane, k] * system.r_factor[k],
        )
        size += abs(multiplier)
        if k >= system.first_lam:
            slack = own.slack[k - system.first_lam]
            dual, value = max(dual, abs(slack * multiplier - mu)), value + slack
        primal = max(primal, abs(value))
    return max(primal, dual / max(1.0, size / (100 * system.nz)))


@kernel
def interior(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Integers,
    row: Array,
    plan: Plan,
) -> int:
    """Follow the path for the one lane in ``lanes``. Returns an ``Ending``.

    It certifies nothing: the semismooth stage finishes, which puts the point on its active limits exactly.
    """
    lane, state, first = lanes[0], work.lane[lanes[0]], system.first_lam
    z, conditions, unit, factor = work.values[lane], work.conditions[lane], system.z_unit, system.r_factor
    mu, last_mu, shift, short = (
        _FIRST_MU,
        0.005 * min(plan.tolerance, 1e-6) * abs(system.objective_factor),
        0.0,
        0,
    )
    for i in range(len(own.slack)):
        own.slack[i] = max(-conditions[first + i] * factor[first + i], _LEAST_SLACK)
        own.slack_step[i] = 0.0
        z[first + i] = unit[first + i]
    evaluate(system, work, lanes)
    highest = mu
    worst = 1e4 * max(1.0, _merits(system, work, own, lane, row, 0.0, mu)[0])

    while may_step(state):
        while _path_error(system, work, own, lane, mu) <= 10 * mu:
            if mu <= last_mu:
                return Ending.NEAR.value
            mu = max(last_mu, min(0.2 * mu, mu**1.5))
        for i in range(len(own.slack)):
            lam = z[first + i] / unit[first + i]
            own.give[i], own.target[i] = (
                own.slack[i] / lam,
                conditions[first + i] * factor[first + i] + mu / lam,
            )
        shift = factorise_at(system, matrix, own, z, shift)
        if math.isnan(shift):
            return Ending.STALLED.value
        solve_for_step(system, matrix, own, work.r[lane])

        # The longest steps that keep s and λ positive.
        t, t_lam, reach = 1.0, 1.0, max(0.99, 1 - mu)
        for i in range(len(own.slack)):
            lam, lam_step = z[first + i] / unit[first + i], own.step[first + i]
            own.slack_step[i] = mu / lam - own.slack[i] - own.give[i] * lam_step
            if own.slack_step[i] < 0:
                t = min(t, -reach * own.slack[i] / own.slack_step[i])
            if lam_step < 0:
                t_lam = min(t_lam, -reach * lam / lam_step)
        violation, barrier = _merits(system, work, own, lane, row, 0.0, mu)
        copy(z, work.anchor[lane], system.nz)
        for k in range(first, system.nz):
            work.anchor[lane, k] += t_lam * own.step[k] * unit[k]
            own.step[k] = 0.0
        while True:
            move(system, work, own.step, lanes, t)
            new_violation, new_barrier = _merits(system, work, own, lane, row, t, mu)
            lower = new_barrier <= barrier + 1e-13 * abs(barrier)
            better = lower or (violation > 1e-9 and new_violation < (1 - 1e-4 * t) * violation)
            if better and new_violation < worst and state.norm + abs(new_barrier) < math.inf:
                break
            if t < 1e-12:
                return Ending.STALLED.value
            t /= 2
        for i in range(len(own.slack)):
            own.slack[i] += t * own.slack_step[i]
        state.newton += 1
        review(system, duals, work, lanes, row, -1.0)
        if t < _BLOCKED and mu == highest < _MOST_MU:
            # The limits block the first steps, so the barrier is too weak for this objective.
            mu = highest = 10 * mu
            for i in range(len(own.slack)):
                z[first + i] = max(z[first + i], mu / own.slack[i] * unit[first + i])
            evaluate(system, work, lanes)
        short = short + 1 if t < _SHORT_STEP else 0
        if state.error <= 0.01 * plan.tolerance or short > _MOST_SHORT_STEPS:
            break
    return Ending.NEAR.value if state.norm < 1e-3 else Ending.STALLED.value
