"""The warm interior finish: for a good start whose active set is still in doubt, as in bang-bang control.

From d = λ + g it takes the slack s and the multiplier with λ − s = d and s λ = μ, which is a point on the central
path that keeps the start's guess of what binds. Mehrotra's predictor and corrector then lower μ as fast as the
steps allow. There is no filter and no restoration: a start that is not good enough is given up early.
"""

import math

from lisco_core.solving.kernels.dense import copy
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork, factorise_at, solve_for_step
from lisco_core.solving.kernels.newton import move
from lisco_core.solving.kernels.residual import evaluate, review
from lisco_core.solving.kernels.state import Duals, Ending, Plan, System, Work, may_step
from lisco_core.solving.kernels.tape import Array, Integers


@kernel
def _longest_steps(system: System, z: Array, own: NewtonWork, g: Array) -> tuple[float, float]:
    """Fill the slacks' step. Returns how far the slacks, and how far the multipliers, can go and stay positive."""
    first, on_slack, on_lam = system.first_lam, 1e-9, 1e-9
    for i in range(len(own.slack)):
        k = first + i
        own.slack_step[i] = own.target[i] - g[k] * system.r_factor[k] - own.slack[i] - own.give[i] * own.step[k]
        on_slack = max(on_slack, -own.slack_step[i] / own.slack[i])
        on_lam = max(on_lam, -own.step[k] * system.z_unit[k] / z[k])
    return 1 / on_slack, 1 / on_lam


@kernel
def warm(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Integers,
    row: Array,
    plan: Plan,
    mu: float,
) -> int:
    """Iterate on the one lane in ``lanes``. Returns an ``Ending``."""
    lane, state, first, count = lanes[0], work.lane[lanes[0]], system.first_lam, len(own.slack)
    z, g, unit, factor = work.values[lane], work.conditions[lane], system.z_unit, system.r_factor
    last_mu, shift = 0.05 * plan.tolerance * abs(system.objective_factor), 0.0
    for i in range(count):
        d = z[first + i] / unit[first + i] + g[first + i] * factor[first + i]
        larger = (abs(d) + math.sqrt(d * d + 4 * mu)) / 2
        own.slack[i] = mu / larger if d > 0 else larger
        z[first + i] = mu / own.slack[i] * unit[first + i]
    evaluate(system, work, lanes)
    while may_step(state):
        mu = 1e-300
        for i in range(count):
            lam = z[first + i] / unit[first + i]
            own.give[i], own.target[i] = own.slack[i] / lam, g[first + i] * factor[first + i]
            mu += own.slack[i] * lam / count
        shift = factorise_at(system, matrix, own, z, shift)
        if math.isnan(shift):
            break
        solve_for_step(system, matrix, own, work.r[lane])
        t, t_lam = _longest_steps(system, z, own, g)
        goal = max(mu * max((1 - min(t, t_lam, 1.0)) ** 2, 0.01), last_mu)
        for i in range(count):
            own.target[i] += goal * unit[first + i] / z[first + i]
        solve_for_step(system, matrix, own, work.r[lane])
        t, t_lam = _longest_steps(system, z, own, g)
        t, t_lam = min(0.99 * t, 1.0), min(0.99 * t_lam, 1.0)
        copy(z, work.anchor[lane], system.nz)
        for i in range(count):
            work.anchor[lane, first + i] += t_lam * own.step[first + i] * unit[first + i]
            own.step[first + i] = 0.0
            own.slack[i] += t * own.slack_step[i]
        move(system, work, own.step, lanes, t)
        state.newton += 1
        if review(system, duals, work, lanes, row, plan.tolerance) or not state.norm < math.inf:
            break
    return Ending.NEAR.value if state.norm < 1e-3 else Ending.STALLED.value
