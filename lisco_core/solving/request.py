"""The options of a solve, checked, and the compiled route that they select."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

from lisco_core.errors import InvalidInputError
from lisco_core.problems.nlp import Nlp
from lisco_core.solving.answer import Stage
from lisco_core.solving.kernels.state import Plan, Start
from lisco_core.solving.model import Model, ModelSettings

Method = Literal["auto", "learned", "newton", "ipopt"]

DEFAULT_TOLERANCE = 1e-6
LEARNED_STEPS = 500  # for `learned`, unless `max_iterations` says otherwise
NEWTON_STEPS, INTERIOR_STEPS = 100, 200
AUTO_PATIENCE = 4  # learned steps without progress, after which `auto` moves on
NO_LIMIT = 100_000


@dataclass(frozen=True, slots=True)
class Request:
    method: Method
    tolerance: float
    plan: Plan
    quick_plan: Plan  # the same, cut short after a millisecond
    given: bool  # it begins at a given point, not at the predictor's
    start: Stage  # who gets the credit if the first point is already certified
    outputs: tuple[str, ...] | None
    trace: bool
    second_order: bool
    sensitivities: bool
    second_start: bool
    plain: bool  # none of the last four
    trace_room: int


def check_tolerance(tolerance: Any) -> float:
    if not _is_number(tolerance) or not 0 < tolerance < math.inf:
        raise InvalidInputError.at("tolerance", f"must be a positive number, such as 1e-6, not {tolerance!r}.")
    return float(tolerance)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def make_request(
    nlp: Nlp,
    model: Model | None,
    method: Method,
    tolerance: float,
    max_iterations: int | None,
    time_limit_ms: float | None,
    warm: bool,
    outputs: Sequence[str] | None,
    trace: bool,
    second_order: bool,
    sensitivities: bool,
) -> Request:
    settings = model.settings if model else ModelSettings()
    if method not in get_args(Method):
        raise InvalidInputError.at("method", f"{method!r} is unknown. Use {', '.join(get_args(Method))}.")
    if method == "learned" and not settings.step_layers:
        raise InvalidInputError.at(
            "method", f"this version of {nlp.name} is not trained. Train it, or use auto, newton or ipopt."
        )
    tolerance = check_tolerance(tolerance)
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations >= 0):
        raise InvalidInputError.at("max_iterations", f"must be a whole number, 0 or more, not {max_iterations!r}.")
    if time_limit_ms is not None and not (_is_number(time_limit_ms) and time_limit_ms > 0):
        raise InvalidInputError.at("time_limit_ms", f"must be a positive number, not {time_limit_ms!r}.")
    names = [block.name for block in nlp.variables]
    for name in outputs or ():
        if name not in names:
            raise InvalidInputError.at("outputs", f"{name!r} is not a variable. They are {', '.join(names)}.")

    limit = NO_LIMIT if max_iterations is None else int(min(max_iterations, NO_LIMIT))
    learned, patience, newton = {
        "auto": (settings.auto_learned_steps, AUTO_PATIENCE, NEWTON_STEPS),
        "learned": (LEARNED_STEPS if max_iterations is None else limit, NO_LIMIT, 0),
        "newton": (0, 0, NEWTON_STEPS if max_iterations is None else limit),
        "ipopt": (0, 0, 0),
    }[method]
    second_start = method == "auto" and settings.auto_second_start and not warm
    given = warm or method == "ipopt"
    interior = INTERIOR_STEPS if model is None and newton and not warm else 0  # a guess may be far off
    seconds = math.inf if time_limit_ms is None else float(time_limit_ms) / 1e3
    plan = Plan(
        int(Start.GIVEN if given else Start.PREDICTED),
        learned,
        patience,
        interior,
        newton,
        limit,
        tolerance,
        seconds,
    )
    return Request(
        method=method,
        tolerance=tolerance,
        plan=plan,
        quick_plan=plan._replace(seconds=min(seconds, 1e-3)),
        given=given,
        start="predictor" if settings.predictor_layers and not given else "initial",
        outputs=None if outputs is None else tuple(outputs),
        trace=trace,
        second_order=second_order,
        sensitivities=sensitivities,
        second_start=second_start,
        plain=not (trace or second_order or sensitivities or second_start),
        trace_room=1 + min(limit, learned + interior + newton) if trace else 0,
    )
