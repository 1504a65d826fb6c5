"""The warm interior finish: for a good start whose active set is still in doubt, as in bang-bang control.

From d = λ + g it takes the slack s and the multiplier with λ − s = d and s λ = μ: a point on the central path that
keeps the start's guess of what binds. Mehrotra's predictor and corrector then lower μ as fast as the steps allow.

There is no filter and no restoration. A start that is not good enough is given up, and the route takes another.
"""

import math

from lisco_core.arrays import Array
from lisco_core.core.layout import Ending, Plan
from lisco_core.solving.kernels.certificate import review
from lisco_core.solving.kernels.jit import kernel, vector_kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork, factorise_at, solve_for_step
from lisco_core.solving.kernels.newton import move
from lisco_core.solving.kernels.residual import NEVER, evaluate
from lisco_core.solving.kernels.state import Duals, System, Work, may_step
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy, way_to_zero

_LAST_MU = 0.1  # of the tolerance, in the user's units
_FASTEST_FALL = 1e-3  # of μ in one step
_REACH = 0.99  # a step goes this share of the way to the first limit, or more when μ falls fast
_SHORT_STEP, _MOST_SHORT_STEPS = 0.01, 6
_NEAR = 1e-3  # the ‖r‖ from which the semismooth stage may finish


@kernel
def _on_path(d: float, mu: float) -> tuple[float, float]:
    """The s and λ with λ − s = d and s λ = μ. The smaller is a quotient, as the difference would cancel."""
    larger = (abs(d) + math.sqrt(d * d + 4 * mu)) / 2
    return (mu / larger, larger) if d > 0 else (larger, mu / larger)


@vector_kernel
def _mean_product(own: NewtonWork, lams: Array, lam_step: Array, t: float, t_lam: float) -> float:
    total = 1e-300
    for i in range(len(lams)):
        total += (own.slack[i] + t * own.slack_step[i]) * (lams[i] + t_lam * lam_step[i])
    return total / max(len(lams), 1)


@kernel
def _way_to_limits(own: NewtonWork, lams: Array, lam_step: Array, g: Array, factor: Array) -> tuple[float, float]:
    """Fill the slacks' step. Returns the step lengths at which the first slack and the first multiplier vanish."""
    for i in range(len(lams)):
        own.slack_step[i] = own.target[i] - g[i] * factor[i] - own.slack[i] - own.give[i] * lam_step[i]
    return way_to_zero(own.slack, own.slack_step), way_to_zero(lams, lam_step)


@kernel
def warm(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Indices,
    row: Array,
    plan: Plan,
    mu: float,
) -> int:
    """Iterate on the one lane in ``lanes``. Returns an ``Ending``."""
    lane, state, first, nz = lanes[0], work.lane[lanes[0]], system.first_lam, system.nz
    z, g, lam_step = work.values[lane], work.conditions[lane][first:nz], own.step[first:nz]
    lams, unit, factor = work.scaled_lam[: len(g)], system.z_unit[first:], system.r_factor[first:]
    of_lam, anchored, per_unit = z[first:], work.anchor[lane][first:], system.per_unit[first:]
    last_mu, shift, short = _LAST_MU * plan.tolerance * abs(system.objective_factor), 0.0, 0
    for i in range(len(g)):
        own.slack[i], lams[i] = _on_path(of_lam[i] * per_unit[i] + g[i] * factor[i], max(mu, last_mu))
    for i in range(len(g)):
        own.slack_step[i] = lam_step[i] = 0.0
        of_lam[i] = lams[i] * unit[i]
    evaluate(system, work, lanes, NEVER)

    while may_step(state) and short <= _MOST_SHORT_STEPS:
        # The predictor aims at μ = 0.
        mu = _mean_product(own, lams, lam_step, 0.0, 0.0)
        for i in range(len(g)):
            own.give[i], own.target[i] = own.slack[i] / lams[i], g[i] * factor[i]
        shift = factorise_at(system, matrix, own, z, shift, 0.0)
        if math.isnan(shift):
            break
        solve_for_step(system, matrix, own, work.r[lane])
        t, t_lam = _way_to_limits(own, lams, lam_step, g, factor)
        t, t_lam = min(t, 1.0), min(t_lam, 1.0)

        # The corrector's second-order term counts only as far as the predictor could go: in full it misleads.
        goal = max(last_mu, mu * max(_FASTEST_FALL, (_mean_product(own, lams, lam_step, t, t_lam) / mu) ** 3))
        for i in range(len(g)):
            own.target[i] += (goal - t * t_lam * own.slack_step[i] * lam_step[i]) / lams[i]
        solve_for_step(system, matrix, own, work.r[lane])
        t, t_lam = _way_to_limits(own, lams, lam_step, g, factor)
        reach = max(_REACH, 1 - 2 * goal / mu)
        t, t_lam = min(reach * t, 1.0), min(reach * t_lam, 1.0)

        copy(z, work.anchor[lane], first)
        for i in range(len(g)):
            own.slack[i] += t * own.slack_step[i]
            lams[i] += t_lam * lam_step[i]
        for i in range(len(g)):
            anchored[i], lam_step[i] = lams[i] * unit[i], 0.0
        move(system, work, own.step, lanes, t, plan.tolerance)
        state.newton += 1
        if review(system, duals, work, lanes, row, plan.tolerance) or not state.norm < math.inf:
            break
        short += t < _SHORT_STEP
    return Ending.NEAR.value if state.norm < _NEAR else Ending.STALLED.value
