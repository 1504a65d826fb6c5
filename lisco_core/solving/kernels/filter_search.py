"""The filter line search with second-order corrections: step A-5 of Wächter and Biegler.

A trial point must lower the violation θ or the barrier objective φ, against the iterate and against each pair in the
filter. Where θ is small and the step promises more for φ, it must lower φ as Armijo asks.
"""

from lisco_core.arrays import Array
from lisco_core.solving.kernels.direction import find_step, pull
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.path import Path, longest_steps, try_step
from lisco_core.solving.kernels.state import System, Work
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy

_THETA_MARGIN, _PHI_MARGIN = 1e-5, 1e-8  # γ_θ and γ_φ of (18)
_THETA_POWER, _PHI_POWER = 1.1, 2.3  # s_θ and s_φ of (19)
_ARMIJO = 1e-8  # η_φ of (20)
_SMALL_THETA, _MOST_THETA = 1e-4, 1e2  # θ_min and θ_max, as multiples of θ at the start
_MOST_RISE = 1e5  # of φ in one step, as a multiple of its size
_CORRECTIONS = 4  # p_max
ROUNDING = 2e-15


@kernel
def add_to_filter(path: Path) -> None:
    """Bar the iterate and what is no better (22). A full filter overwrites its oldest pair."""
    at = path.scalars[0]
    pair = path.filter[at.filter_size % len(path.filter)]
    pair[0], pair[1] = (1 - _THETA_MARGIN) * at.theta, at.phi - _PHI_MARGIN * at.theta
    at.filter_size += 1


@kernel
def passes_filter(path: Path) -> bool:
    at = path.scalars[0]
    for i in range(min(at.filter_size, len(path.filter))):
        if at.trial_theta > path.filter[i, 0] and at.trial_phi > path.filter[i, 1] + ROUNDING * abs(at.phi):
            return False
    return True


@kernel
def _judge(path: Path, t: float, slope: float) -> bool:
    """Whether to take the trial point (A-5.3 and A-5.4). If so, the filter is brought up to date (A-7)."""
    at = path.scalars[0]
    rise = at.trial_phi - at.phi - ROUNDING * abs(at.phi)
    promises = slope < 0 and t * (-slope) ** _PHI_POWER > at.theta**_THETA_POWER
    armijo = rise <= _ARMIJO * t * slope
    if promises and at.theta <= _SMALL_THETA * at.first_theta:
        better = armijo
    else:
        better = at.trial_theta < (1 - _THETA_MARGIN) * at.theta or rise <= -_PHI_MARGIN * at.theta
    better &= rise < _MOST_RISE * max(10.0, abs(at.phi)) and at.trial_theta < _MOST_THETA * at.first_theta
    if not (better and passes_filter(path)):
        at.barred = better
        return False
    if not (promises and armijo):
        add_to_filter(path)
    return True


@kernel
def _shortest_step(path: Path, slope: float) -> float:
    """α_min of (23): below it, the linear models say that no trial point will do."""
    at, shortest = path.scalars[0], _THETA_MARGIN
    if slope < 0:
        shortest = min(shortest, _PHI_MARGIN * at.theta / -slope)
        if at.theta <= _SMALL_THETA * at.first_theta:
            shortest = min(shortest, at.theta**_THETA_POWER / (-slope) ** _PHI_POWER)
    return max(0.05 * shortest, 1e-16)


@kernel
def filter_search(system: System, matrix: Matrix, work: Work, own: NewtonWork, lanes: Indices, row: Array) -> float:
    """Leave an acceptable trial point along the Newton step. Returns the share of the step, or 0 if there is none."""
    path, at = own.path, own.path.scalars[0]
    slope = -pull(system, matrix, path, path.point)
    for k in range(system.nw):
        slope += path.residual[k] * path.step[k]
    for k in range(system.nw, system.first_lam):
        slope += at.stretch * path.point[k] * path.step[k]
    for k in range(system.first_lam, system.nz):
        slope -= at.mu * path.slack_step[k] / path.slack[k]

    t, t_lam = longest_steps(system, path)
    at.barred = False
    try_step(system, work, path, lanes, row, t, t_lam)
    if _judge(path, t, slope):
        return t

    # The constraints' curvature may be what spoils the step, so aim at where they turned out to be (A-5.5 to A-5.9).
    if at.trial_theta >= at.theta and at.trial_theta > 1e-12:
        copy(path.residual, path.corrected, system.nz)
        share = t
        for _ in range(_CORRECTIONS):
            before = at.trial_theta
            for k in range(system.nw, system.nz):
                path.corrected[k] = share * path.corrected[k] + path.trial_residual[k]
            find_step(system, matrix, own, path.corrected)
            share, share_lam = longest_steps(system, path)
            try_step(system, work, path, lanes, row, share, share_lam)
            if _judge(path, t, slope):
                return share
            if not at.trial_theta < 0.99 * before:
                break
        find_step(system, matrix, own, path.residual)

    shortest = _shortest_step(path, slope)
    while t > 2 * shortest:
        t /= 2
        try_step(system, work, path, lanes, row, t, t_lam)
        if _judge(path, t, slope):
            return t
    return 0.0
