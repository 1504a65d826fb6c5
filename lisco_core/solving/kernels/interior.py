"""Newton's method along the central path: slower than the semismooth stage, but it converges from a poor start.

This is Algorithm A of Wächter and Biegler (2006), whose steps the comments name. ``path`` states the barrier problem,
``first_point`` scales it, ``direction`` finds a step, ``filter_search`` its length, and ``restoration`` a way on
where there is none. Beyond the paper are ``safeguards``, and that a saddle is left along its negative curvature.
"""

import math

from lisco_core.arrays import Array
from lisco_core.core.layout import Ending, InteriorMode, Plan
from lisco_core.solving.kernels.certificate import review
from lisco_core.solving.kernels.direction import (
    curves_down,
    estimate_multipliers,
    factorise_shifted,
    find_descent,
    find_step,
    linearise,
)
from lisco_core.solving.kernels.filter_search import ROUNDING, filter_search
from lisco_core.solving.kernels.first_point import choose_units, first_iterate, move_inside
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.newton import newton
from lisco_core.solving.kernels.path import (
    Path,
    accept,
    longest_steps,
    measure,
    path_error,
    refresh,
    try_step,
    weigh_objective,
)
from lisco_core.solving.kernels.residual import NEVER, evaluate
from lisco_core.solving.kernels.restoration import restore
from lisco_core.solving.kernels.safeguards import forget_progress, is_idle, is_jammed, note_step
from lisco_core.solving.kernels.state import Duals, System, Work, may_step
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import largest

_FIRST_MU = 0.1
_LAST_MU = 0.005  # of the tolerance, in the user's units
_CLOSE = 10.0  # κ_ε: a barrier problem is solved when its error is this many times μ
_MARGIN, _PASSING_STEPS = 0.01, 5  # go on to this share of the tolerance, for at most so many steps within it
_MOST_FAILURES, _MOST_ESCAPES = 4, 4
_ESCAPE, _ESCAPE_MU = 0.1, 1e-4  # the step off a saddle, and the μ to go on with
_ESCAPE_STEPS = 200
_STRETCH, _LEAST_STRETCH = 1e-2, 1e-8  # ε / μ, and ε, of the elastic manner
_ENDLESS = 1e20


@kernel
def _set_mu(system: System, work: Work, path: Path, lane: int, row: Array, mu: float, last_mu: float) -> None:
    """Begin another barrier problem. A limit with a large multiplier is relaxed less, or λ g would show it."""
    at = path.scalars[0]
    for k in range(system.first_lam, system.nz):
        path.relaxation[k] = min(path.relaxation[k], max(mu, last_mu) / path.point[k])
    # An objective that was steep only at the start gets its weight back, or rounding would hide its curvature.
    gain = min(1 / at.sigma, 1 / largest(path.point[system.nw :]), _FIRST_MU / mu)
    gain = gain if gain > 10 else 1.0
    at.mu, at.sigma, at.last_shift = gain * mu, gain * at.sigma, gain * at.last_shift
    at.stretch = max(_STRETCH * at.mu, _LEAST_STRETCH) if at.stretch else 0.0
    weigh_objective(system, path, at.sigma)
    forget_progress(path)
    measure(system, work, path, lane, row)
    accept(system, work, path, lane)


@kernel
def _factorise(system: System, matrix: Matrix, work: Work, own: NewtonWork, lane: int) -> bool:
    path = own.path
    linearise(system, matrix, own, work.values[lane])
    for k in range(system.nw, system.nz):
        path.diagonal[k] = -path.slack[k] / path.point[k] if k >= system.first_lam else -path.scalars[0].stretch
    return factorise_shifted(system, matrix, own, path.scalars[0].damping)


@kernel
def _is_tiny(system: System, path: Path) -> bool:
    """Whether the step is lost in rounding, where a line search would only see noise (section 3.9)."""
    for k in range(system.nw):
        if not abs(path.step[k]) <= ROUNDING * (1 + abs(path.point[k])):
            return False
    return path.scalars[0].theta < 1e-4


@kernel
def _needs_no_multipliers(system: System, work: Work, path: Path, lanes: Indices, row: Array, goal: float) -> bool:
    """Whether the iterate is a solution with all multipliers zero, as any feasible point is without an objective."""
    for k in range(system.nw, system.nz):
        work.values[lanes[0], k] = 0.0
    evaluate(system, work, lanes, math.inf)
    if work.lane[lanes[0]].error <= goal:
        return True
    refresh(system, work, path, lanes, row)
    return False


@kernel
def interior(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Indices,
    row: Array,
    plan: Plan,
    manner: int,
) -> int:
    """Follow the path for the one lane in ``lanes``. Returns an ``Ending``.

    It certifies nothing: the semismooth stage finishes, which puts the point on its active limits exactly.
    """
    path, at, lane, state = own.path, own.path.scalars[0], lanes[0], work.lane[lanes[0]]
    nw, first, tolerance = system.nw, system.first_lam, min(plan.tolerance, 1e-6)

    # the start
    move_inside(system, matrix, work.values[lane])
    evaluate(system, work, lanes, math.inf)
    level = largest(work.conditions[lane, :nw]) == 0
    choose_units(system, matrix, work, own, lane)
    first_iterate(system, matrix, work, path, lane, tolerance)
    at.mu, at.least_error, at.filter_resets = _FIRST_MU, math.inf, 0
    at.shift = at.last_shift = at.damping = 0.0
    at.stretch = max(_STRETCH * at.mu, _LEAST_STRETCH) if manner == InteriorMode.ELASTIC.value else 0.0
    forget_progress(path)
    refresh(system, work, path, lanes, row)
    if not at.theta < math.inf:
        return Ending.STALLED.value
    at.first_theta = max(1.0, at.theta)
    least_violation, passing, failures, escapes, tiny = math.inf, 0, 0, 0, False
    share = 1e-4 if manner == InteriorMode.FEASIBILITY_FIRST.value else 0.0  # of θ that restoration must reach, if due

    while may_step(state) and largest(path.point[:nw]) < _ENDLESS:
        # restoration
        violated = state.primal
        least_violation = min(least_violation, violated)
        if share and violated > tolerance and at.theta > 1e-12:
            ending, share = restore(system, duals, matrix, work, own, lanes, row, share), 0.0
            if ending == Ending.NEAR.value:
                at.short_steps = at.idle_steps = 0
                continue
            if ending == Ending.STALLED.value:
                break
            never_feasible = min(least_violation, state.primal, state.best_error) > plan.tolerance
            return ending if never_feasible else Ending.STALLED.value

        # has the problem been solved?
        if level and violated <= _MARGIN * plan.tolerance and state.newton and state.error > plan.tolerance:
            level = False
            if _needs_no_multipliers(system, work, path, lanes, row, plan.tolerance):
                review(system, duals, work, lanes, row, -1.0)
                break
        passing += state.error <= plan.tolerance
        solved = finished = state.error <= _MARGIN * plan.tolerance or passing > _PASSING_STEPS
        if (finished and not at.shift) or failures > _MOST_FAILURES or is_idle(path):
            break

        # has the barrier problem?
        last_mu = _LAST_MU * tolerance * at.sigma
        while not finished and at.mu > 1.01 * last_mu and (tiny or path_error(system, path) <= _CLOSE * at.mu):
            _set_mu(system, work, path, lane, row, max(last_mu, min(0.2 * at.mu, at.mu**1.5)), last_mu)
            last_mu, solved, tiny = _LAST_MU * tolerance * at.sigma, True, False

        # the direction
        if not _factorise(system, matrix, work, own, lane):
            break
        if solved and at.shift > at.damping and escapes < _MOST_ESCAPES and find_descent(system, matrix, own):
            try_step(system, work, path, lanes, row, min(_ESCAPE, 0.5 * longest_steps(system, path)[0]), 0.0)
            if at.trial_theta < math.inf:
                accept(system, work, path, lane)
            refresh(system, work, path, lanes, row)
            _set_mu(system, work, path, lane, row, max(at.mu, _ESCAPE_MU), last_mu)
            escapes, passing, failures, at.least_error = escapes + 1, 0, 0, math.inf
            continue
        if finished:
            break
        find_step(system, matrix, own, path.residual)

        # the line search
        (longest, t_lam), tiny = longest_steps(system, path), _is_tiny(system, path)
        if tiny:
            try_step(system, work, path, lanes, row, longest, t_lam)
            t, failures = longest if at.trial_theta < math.inf else 0.0, failures + (at.mu <= 1.01 * last_mu)
        else:
            t = filter_search(system, matrix, work, own, lanes, row)
        if not t:
            refresh(system, work, path, lanes, row)
            share = 0.9 if state.primal > tolerance and at.theta > 1e-10 else 0.0
            if not share:  # nothing is left to restore, so the filter or the step itself is at fault
                failures, at.filter_size, at.damping = failures + 1, 0, max(100 * at.shift, 1e-6)
            continue

        # the next iterate
        largest_nu, theta = largest(path.point[nw:first]), at.theta
        accept(system, work, path, lane)
        note_step(system, path, t, longest, theta, state.error)
        if largest(path.point[nw:first]) > 100 * max(1e4, largest_nu) and not at.stretch:
            # The linearised equalities contradict each other, and the step in ν only measures by how much.
            linearise(system, matrix, own, work.values[lane])
            estimate_multipliers(system, matrix, own)
            refresh(system, work, path, lanes, row)
        state.newton += 1
        review(system, duals, work, lanes, row, -1.0)
        share = 0.1 if is_jammed(path) and manner != InteriorMode.PATIENT.value else 0.0
    evaluate(system, work, lanes, NEVER)  # the next stage needs the residual, which this one does without
    return Ending.NEAR.value if min(state.norm, state.error) < 1e-3 else Ending.STALLED.value


@kernel
def leave_saddle(
    system: System,
    duals: Duals,
    matrix: Matrix,
    work: Work,
    own: NewtonWork,
    lanes: Indices,
    row: Array,
    plan: Plan,
    shift: float,
) -> None:
    """Solve again from beside a certified point, if the shift that Newton needed there hides negative curvature.

    The saddle stays the lane's best point, so it is the answer if that leads nowhere.
    """
    state, z = work.lane[lanes[0]], work.values[lanes[0]]
    state.limit = min(state.learned + state.newton + _ESCAPE_STEPS, plan.max_iterations)
    if not (may_step(state) and curves_down(system, matrix, own, shift)):
        return
    for k in range(system.nw):
        z[k] += _ESCAPE * own.path.right[k] * system.z_unit[k]
    state.certified = 0
    if interior(system, duals, matrix, work, own, lanes, row, plan, int(InteriorMode.USUAL.value)) == Ending.NEAR.value:
        newton(system, duals, matrix, work, own, lanes, row, plan, 0.0)
