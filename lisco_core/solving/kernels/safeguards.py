"""What the interior method does about steps that the filter accepts but that lead nowhere."""

import math

from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.path import Path
from lisco_core.solving.kernels.state import System
from lisco_core.solving.kernels.vectors import largest

_OVERSHOT = 0.02  # a step that the line search cuts to this share was too bold
_BARRED_STEPS, _FILTER_RESETS = 5, 5
_SHORT, _SHORT_STEPS = 0.03, 8
_IDLE_STEPS = 50


@kernel
def forget_progress(path: Path) -> None:
    """For a new barrier problem, whose θ and φ do not compare with the last one's."""
    at = path.scalars[0]
    at.least_theta = at.least_phi = math.inf
    at.filter_size = at.barred_steps = at.short_steps = at.idle_steps = 0


@kernel
def note_step(system: System, path: Path, t: float, longest: float, theta_before: float, error: float) -> None:
    """Learn from the step just taken, which was t long where the bounds allowed ``longest``."""
    at = path.scalars[0]

    # A nearly singular Hessian gives huge steps. Damp the next one, as Levenberg and Marquardt do.
    if t < _OVERSHOT * longest and not at.barred:
        fitting = largest(path.residual[: system.nw]) / (t * largest(path.step[: system.nw]))
        at.damping = min(max(10 * at.shift, 0.1 * fitting, 1e-8), 1e12)
    elif t > 0.3 * longest:
        at.damping = at.damping / 10 if at.damping > 1e-8 else 0.0

    # Pairs from far away may bar the way for good (section 3.2).
    at.barred_steps = at.barred_steps + 1 if at.barred else 0
    if at.barred_steps >= _BARRED_STEPS and at.filter_resets < _FILTER_RESETS:
        at.filter_size, at.barred_steps, at.filter_resets = 0, 0, at.filter_resets + 1

    at.short_steps = at.short_steps + 1 if t < _SHORT and at.theta > (1 - 2 * _SHORT) * theta_before else 0
    at.idle_steps += 1
    if error < 0.9 * at.least_error:
        at.least_error, at.idle_steps = error, 0
    if 1e-12 < at.theta < 0.99 * at.least_theta:
        at.least_theta, at.idle_steps = at.theta, 0
    if at.phi + 1e-10 * abs(at.phi) < at.least_phi:
        at.least_phi, at.idle_steps = at.phi, 0


@kernel
def is_jammed(path: Path) -> bool:
    """Whether the limits have cut many steps short in a row, as they do when no feasible point is near."""
    return path.scalars[0].short_steps >= _SHORT_STEPS


@kernel
def is_idle(path: Path) -> bool:
    return path.scalars[0].idle_steps > _IDLE_STEPS
