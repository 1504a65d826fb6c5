"""The explicit step of an MPC problem, RK4, and a trial of whether it follows the dynamics."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.problems.calls import Subroutine
from lisco_core.problems.forms.assembly import Box
from lisco_core.problems.forms.horizon import Horizon
from lisco_core.problems.nlp import Vector, constants

RK4_OPERATIONS = 13  # for each state, beside the four evaluations of the dynamics

_POINTS = 16
_FAILING = 0.25  # the share of the points that earns a warning; a corner of the bounds alone does not
_ACCURATE = 0.01  # of how far a state moves in a step
_MOST_SUBSTEPS = 1024
_TRIAL_OPERATIONS = 5_000_000  # in one integration of all points


def integrated(x: Any, rates: Any, step: Any, substeps: int) -> Any:
    """The states one time step later."""
    slope = Subroutine(x, rates)
    for _ in range(substeps):
        x = _rk4(slope, x, step / substeps)
    return x


def _rk4(slope: Callable[[Any], Any], x: Any, h: Any) -> Any:
    k1 = slope(x)
    k2 = slope(x + h / 2 * k1)
    k3 = slope(x + h / 2 * k2)
    k4 = slope(x + h * k3)
    return x + h / 6 * (k1 + k4 + 2 * (k2 + k3))


def warnings(horizon: Horizon, rates: Any, step: Any, operations: int) -> list[str]:
    """Tries the step at seeded points. ``operations`` is what one evaluation of the rates takes."""
    document, random = horizon.assembly.document, np.random.default_rng(0)
    states = sorted(document.states)
    others = sorted(horizon.stage.keys() - states)
    slope = ca.Function("slope", [horizon.symbols(states), horizon.symbols(others)], [rates, step])
    x, held = (np.vstack([_trial_values(horizon, name, random) for name in names]) for names in (states, others))
    warning = _step_warning(slope, x, held, document.substeps or 1, operations)
    return [warning] if warning else []


def _trial_values(horizon: Horizon, name: str, random: np.random.Generator) -> Vector:
    """One column for each point. A state is drawn as its measurement is, since the plan starts there."""
    assembly, size = horizon.assembly, horizon.stage[name].size
    source = name.removeprefix("previous(").removesuffix(")")
    if name in assembly.document.states:
        measured, guess = assembly.parameters[f"{name}_init"][1], assembly.variables[name][1].value[0]
        box = measured._replace(value=np.where(np.isnan(measured.value), guess, measured.value))
    elif source in assembly.variables:
        box = assembly.variables[source][1]
    elif source in assembly.parameters:
        box = assembly.parameters[source][1]
        # A parameter without a range has its default. With neither, 0 is the least likely to raise a false alarm.
        value, has_range = np.nan_to_num(box.value), np.isfinite(box.upper - box.lower)
        box = Box(np.where(has_range, box.lower, value), np.where(has_range, box.upper, value), value)
    else:  # the list of time steps, whose longest is tried
        longest = np.array(np.nanmax([0, *constants(horizon.paths[name].column)]))
        box = Box(longest, longest, longest)
    row = random.integers(box.value.size // size, size=_POINTS)
    lower, upper, centre = (np.reshape(part, (-1, size))[row].T for part in box)
    reach = 0.1 * np.where(centre == 0, 1, abs(centre))
    has_range = upper - lower < 1e6 * np.maximum(abs(centre), 1)
    low = np.where(has_range, lower, np.fmax(lower, np.fmin(centre, upper) - reach))
    high = np.where(has_range, upper, np.fmin(upper, np.fmax(centre, lower) + reach))
    return low + (high - low) * random.random(low.shape)


def _step_warning(slope: ca.Function, x: Vector, held: Vector, substeps: int, operations: int) -> str | None:
    """Compares the step with one of twice the substeps. ``slope`` maps states and the rest to rates and the step."""
    slopes = slope.map(_POINTS)
    rates, step = (result.full() for result in slopes(x, held))
    is_usable = np.isfinite(rates).all(axis=0) & (step[0] > 0)
    start, fixed, h = ca.MX.sym("x", *x.shape), ca.MX(ca.DM(held)), ca.MX.sym("h", *x.shape)
    substep = ca.Function("substep", [start, h], [_rk4(lambda at: slopes(at, fixed)[0], start, h)])

    def reached(count: int) -> Vector:
        state, length = ca.DM(x), ca.DM(np.broadcast_to(step / count, x.shape))
        for _ in range(count):
            state = substep(state, length)
        return state.full()[:, is_usable]

    most = min(_MOST_SUBSTEPS, _TRIAL_OPERATIONS // (4 * _POINTS * (operations + RK4_OPERATIONS * len(x))))
    if not is_usable.any() or substeps > _MOST_SUBSTEPS:
        return None
    count, coarse, errors = substeps, reached(substeps), list[float]()
    while not errors or (errors[-1] > _ACCURATE and count <= most):
        fine = reached(2 * count)
        errors.append(_error(x[:, is_usable], coarse, fine))
        count, coarse = 2 * count, fine
    if errors[0] <= _ACCURATE:
        return None
    fault = "unstable" if errors[0] > 0.9 else f"inaccurate, by about {errors[0]:.0%} of a step's change,"
    way = f"Set substeps: {count // 2}, or" if errors[-1] <= _ACCURATE else "Set many more substeps, or better"
    return (
        f"RK4 with substeps: {substeps} is {fault} for these dynamics at trial points within their bounds and ranges, "
        f"so a solution may not follow them. {way} integrator: collocation."
    )


def _error(start: Vector, coarse: Vector, fine: Vector) -> float:
    """The difference in the worst state, relative to how far that state typically moves."""
    with np.errstate(all="ignore"):
        moved = np.nan_to_num(np.minimum(abs(coarse - start), abs(fine - start)), nan=0, posinf=0)
        scale = np.quantile(moved, 0.75, axis=1, keepdims=True) + 1e-9 * abs(start) + 1e-12
        errors = np.nan_to_num(abs(coarse - fine) / scale, nan=1e9).max(axis=0)
    return float(np.quantile(errors, 1 - _FAILING, method="higher"))
