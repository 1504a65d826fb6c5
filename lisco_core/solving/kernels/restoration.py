"""The restoration phase: where the filter accepts no step, lower the violation alone (section 3.3).

Unlike Wächter and Biegler's, it minimises the squares of the violations, with the variables' bounds kept:

    ψ = ‖c‖² / 2e − μ Σ log s,    where e is about ‖c‖.

The best slack of a constraint has a closed form, so ψ is a smooth function of w, and Newton's method on it has the
same matrix as before with e added to E. The multipliers are c / e. Where ψ is least, they weigh constraints whose
gradients cancel while their violations do not: the evidence that no point nearby is feasible.
"""

import math

from lisco_core.arrays import Array
from lisco_core.core.layout import Ending
from lisco_core.solving.kernels.certificate import record
from lisco_core.solving.kernels.direction import (
    factorise_shifted,
    find_descent,
    hold_fixed,
    linearise,
    pull,
    solve_refined,
)
from lisco_core.solving.kernels.filter_search import ROUNDING, add_to_filter, passes_filter
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.path import (
    Path,
    accept,
    longest_steps,
    measure,
    refresh,
    try_step,
    weigh_objective,
)
from lisco_core.solving.kernels.state import Duals, System, Work, may_step
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import square, sum_of_logs

_NO_WEIGHT = 1e-30  # of the objective: the tape has no switch for it, but multipliers this much larger drown it
_FIRST_BARRIER = 1e-2  # about μ / e
_FLAT, _NEARLY_FLAT = 1e-7, 1e-4  # slopes of ψ that count as zero: at once, and once progress is slow
_SLOW_STEPS, _IDLE_STEPS = 8, 40  # without the violation falling by a hundredth
_FIRST_DAMPING = 1e-6  # δ e, which stands in for the paper's proximity term
_MOST_MULTIPLIER = 1e3  # that the main method goes on with
_MOST_ESCAPES = 3


@kernel
def _settle(system: System, matrix: Matrix, work: Work, path: Path, lane: int, e: float) -> float:
    """Give the trial point its best slacks, put the multipliers that go with them in ``corrected``, and return ψ."""
    mu, psi = path.scalars[0].mu, 0.0
    for k in range(system.nw, system.nz):
        c = work.conditions[lane, k] * path.factor[k]
        if matrix.bounded[k] >= 0:
            path.corrected[k] = mu / path.trial_slack[k] if k >= system.first_lam else path.point[k]
        else:
            if k >= system.first_lam:
                g = c - path.relaxation[k]
                larger = (abs(g) + math.sqrt(g * g + 4 * e * mu)) / 2
                c, path.trial_slack[k] = (larger, e * mu / larger) if g > 0 else (e * mu / larger, larger)
            path.corrected[k] = c / e
            psi += c * c / (2 * e)
    return psi - mu * sum_of_logs(path.trial_slack[system.first_lam :])


@kernel
def _size(system: System, matrix: Matrix, path: Path) -> float:
    """‖c‖ / e, which is kept near 1."""
    squares = 0.0
    for k in range(system.nw, system.nz):
        squares += square(path.corrected[k]) if matrix.bounded[k] < 0 else 0.0
    return math.sqrt(squares)


@kernel
def _error(system: System, matrix: Matrix, path: Path, e: float) -> float:
    """How far the iterate is from a stationary point of ψ."""
    error = 0.0
    for k in range(system.nz):
        if k < system.nw:
            error = max(error, abs(path.residual[k]))
        elif matrix.bounded[k] < 0:
            error = max(error, abs(path.corrected[k] - path.point[k]))
        elif k >= system.first_lam:
            error = max(error, abs(path.point[k] * path.slack[k] - path.scalars[0].mu) / e)
    return error


@kernel
def _factorise(system: System, matrix: Matrix, own: NewtonWork, e: float, damping: float) -> bool:
    path = own.path
    for k in range(system.nw, system.nz):
        bound = matrix.bounded[k] >= 0
        give = path.slack[k] / (path.point[k] if bound else path.corrected[k]) if k >= system.first_lam else 0.0
        path.diagonal[k] = -give if bound else -give - e
    path.scalars[0].damping = damping / e
    return factorise_shifted(system, matrix, own, damping / e)


@kernel
def _find_step(system: System, matrix: Matrix, own: NewtonWork) -> None:
    """Newton's step on ψ. The Hessian has the multipliers that the last step predicted, as in Gauss–Newton."""
    path, mu = own.path, own.path.scalars[0].mu
    for k in range(system.nz):
        path.right[k] = -path.residual[k] if k < system.nw else path.diagonal[k] * (path.corrected[k] - path.point[k])
    solve_refined(system, matrix, own)
    for k in range(system.first_lam, system.nz):
        path.slack_step[k] = (mu - path.slack[k] * (path.point[k] + path.step[k])) / path.point[k]
    hold_fixed(system, matrix, path)


@kernel
def _is_restored(
    system: System, matrix: Matrix, work: Work, path: Path, lane: int, row: Array, mu: float, goal: float
) -> bool:
    """Whether the main method, at its own μ, takes the iterate. The trial point is left as it would have it."""
    at = path.scalars[0]
    for k in range(system.first_lam, system.nz):
        room = path.relaxation[k] - work.conditions[lane, k] * path.factor[k]
        if matrix.bounded[k] < 0 and room > 0.1 * path.slack[k]:
            path.trial_slack[k] = room
    ours, at.mu = at.mu, mu
    measure(system, work, path, lane, row)
    at.mu = ours
    return at.trial_theta <= goal and passes_filter(path)


@kernel
def _search(
    system: System,
    matrix: Matrix,
    work: Work,
    path: Path,
    lanes: Indices,
    row: Array,
    e: float,
    psi: float,
    slope: float,
) -> float:
    """Leave a trial point that lowers ψ as Armijo asks. Returns its share of the longest step, or 0."""
    for k in range(system.first_lam, system.nz):
        if matrix.bounded[k] < 0:  # only the bounds hold a step back
            path.step[k], path.slack_step[k] = max(path.step[k], -0.99 * path.point[k]), 0.0
    (longest, t_lam), share = longest_steps(system, path), 1.0
    while share > 1e-12:
        try_step(system, work, path, lanes, row, share * longest, t_lam)
        allowed = psi + 1e-4 * share * longest * slope + 10 * ROUNDING * abs(psi)
        if path.scalars[0].trial_theta < math.inf and _settle(system, matrix, work, path, lanes[0], e) <= allowed:
            return share
        share /= 2
    return 0.0


@kernel
def restore(
    system: System, duals: Duals, matrix: Matrix, work: Work, own: NewtonWork, lanes: Indices, row: Array, share: float
) -> int:
    """Go from the iterate to one that passes the filter with ``share`` of its violation, and return NEAR.

    INFEASIBLE says that the lane's z is a local minimum of the violation, and STALLED that the phase gave up.
    """
    path, at, lane, state = own.path, own.path.scalars[0], lanes[0], work.lane[lanes[0]]
    add_to_filter(path)
    mu, goal, e, ending = at.mu, share * at.theta, at.theta, Ending.STALLED.value
    barrier, damping, escapes, moved, steps_before = _FIRST_BARRIER, _FIRST_DAMPING, 0, False, state.newton
    stretch, least, improved = at.stretch, math.inf, state.newton
    at.stretch = 0.0
    at.mu, at.last_shift = barrier * e / math.sqrt(max(1, system.nz - system.first_lam)), 0.0
    weigh_objective(system, path, _NO_WEIGHT * at.sigma)
    for k in range(system.nw, system.nz):
        path.point[k] = min(at.mu / path.slack[k], 1.0) if k >= system.first_lam else 0.0
    refresh(system, work, path, lanes, row)

    while may_step(state) and e > 1e-14:
        psi = _settle(system, matrix, work, path, lane, e)
        accept(system, work, path, lane)
        size = _size(system, matrix, path)
        if size * e < 0.99 * least:
            least, improved = size * e, state.newton
        if state.newton - improved > _IDLE_STEPS:
            break
        if size < 0.5:
            e, at.mu = size * e, size * at.mu
            continue
        flat = _FLAT if state.newton - improved < _SLOW_STEPS else _NEARLY_FLAT
        settled = moved and _error(system, matrix, path, e) <= max(10 * barrier, flat)
        if settled and barrier > 0.11 * flat:
            lower = max(0.1 * flat, min(0.1 * barrier, barrier**1.5))
            at.mu, barrier, moved = at.mu * lower / barrier, lower, False
            continue

        linearise(system, matrix, own, work.values[lane])
        if not _factorise(system, matrix, own, e, damping):
            break
        slope = 0.0
        if not settled:
            _find_step(system, matrix, own)
            slope = pull(system, matrix, path, path.corrected)
        elif at.shift > at.damping and escapes < _MOST_ESCAPES and find_descent(system, matrix, own):
            escapes += 1
        else:
            return Ending.INFEASIBLE.value
        taken, moved = _search(system, matrix, work, path, lanes, row, e, psi, slope), True
        if not taken:
            break
        damping = max(damping / 10, 1e-16) if taken == 1 else damping * 10 if taken < 0.3 else damping
        state.newton += 1
        state.error = max(state.best_error, state.primal)  # its multipliers are not the problem's
        record(system, duals, work, lane, row)
        accept(system, work, path, lane)
        if _is_restored(system, matrix, work, path, lane, row, mu, goal):
            accept(system, work, path, lane)
            ending = Ending.NEAR.value
            break

    if e <= 1e-14 and state.newton > steps_before:  # feasible, whatever the filter says
        ending, at.filter_size = Ending.NEAR.value, 0
    at.mu, at.stretch, at.last_shift, at.damping = mu, stretch, 0.0, 0.0
    weigh_objective(system, path, at.sigma)
    for k in range(system.nw, system.nz):
        path.point[k] = min(mu / path.slack[k], _MOST_MULTIPLIER) if k >= system.first_lam else 0.0
    refresh(system, work, path, lanes, row)
    return ending
