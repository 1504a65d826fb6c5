"""The options of a solve, checked, and the compiled route that they select."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any, TypeVar, get_args, get_type_hints

from lisco_core.arrays import Array
from lisco_core.errors import InvalidInputError
from lisco_core.options import DEFAULTS, Method, Options
from lisco_core.problems.messages import unknown
from lisco_core.results.answer import Answer, SolvedBy
from lisco_core.solving import routes
from lisco_core.solving.engine import Engine, Plan, plan_of
from lisco_core.solving.model import ModelSettings
from lisco_core.solving.sensitivities import Wanted
from lisco_core.solving.untrained import untrained_route

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True, slots=True)
class Request:
    method: Method
    tolerance: float
    engine: Engine  # the trained units or the untrained ones
    route: routes.Route
    plan: Plan
    quick_plan: Plan  # the same, cut short after a millisecond
    given: bool  # it begins at a given point, not at the predictor's
    is_warm: bool  # and that point is the caller's
    start: SolvedBy  # who gets the credit if the first point is already certified
    outputs: tuple[str, ...] | None
    trace: bool
    second_order: bool
    sensitivities: Wanted | None
    second_start: bool  # the model has rival routes or further starts
    plain: bool  # neither that nor the second-order check
    width: int  # of a row, with room for the trace and the derivatives

    def traced(self, row: Array) -> Array:
        """A row of its own plan, up to the end of the trace."""
        return row[: -self.sensitivities.width] if self.sensitivities else row

    def following(self, engine: Engine, route: routes.Route) -> "Request":
        """The same with this first route."""
        plan = plan_of(route, self.tolerance, self.plan.max_iterations, self.plan.seconds)
        width = engine.row_width(min(plan.max_iterations, sum(stage.steps for stage in route)) if self.trace else None)
        if wanted := self.sensitivities:
            engine, plan, width = engine.differentiating, wanted.added_to(plan), width + wanted.width
        quick_plan = plan.replace(seconds=min(plan.seconds, 1e-3))
        return replace(self, engine=engine, route=route, plan=plan, quick_plan=quick_plan, width=width)


def check_tolerance(tolerance: Any) -> float:
    if not _is_number(tolerance) or not 0 < tolerance < math.inf:
        raise InvalidInputError.at("tolerance", f"must be a positive number, such as 1e-6, not {tolerance!r}.")
    return float(tolerance)


def check_time_limit(time_limit_ms: Any) -> float:
    """In seconds."""
    if not (_is_number(time_limit_ms) and time_limit_ms > 0):
        raise InvalidInputError.at("time_limit_ms", f"must be a positive number, not {time_limit_ms!r}.")
    return float(time_limit_ms) / 1e3


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def first_route(method: Method, trained: ModelSettings | None, warm: bool, limit: int | None) -> routes.Route:
    """The route of a request's first compiled call, in the trained units. Empty for the untrained route."""
    if method == "ipopt":
        return (routes.GIVEN,)
    if method == "learned":
        start, steps = routes.learned_alone(routes.LEARNED_STEPS if limit is None else limit)
        return routes.GIVEN if warm else start, steps
    route = trained.auto_route if trained else ()
    if method == "newton":
        route = routes.without_learned(route)
    return routes.from_initial(route) if warm and route else route


def make_request(engine: Engine, untrained: Engine, warm: bool, /, **given: Any) -> Request:
    """``given`` are ``Options``. ``warm`` stands for ``initial``, so that requests can be kept and used again."""
    for name in given.keys() - DEFAULTS.keys():
        raise TypeError(unknown("option", name, DEFAULTS))
    options = SimpleNamespace(**DEFAULTS | given)
    nlp = engine.kkt.nlp
    settings = engine.settings
    method = options.method
    max_iterations: int | None = options.max_iterations
    if method not in get_args(Method):
        raise InvalidInputError.at("method", f"{method!r} is unknown. Use {', '.join(get_args(Method))}.")
    if method == "learned" and not settings.has_learned_step:
        raise InvalidInputError.at(
            "method", f"this version of {nlp.name} is not trained. Train it, or use auto, newton or ipopt."
        )
    tolerance = check_tolerance(options.tolerance)
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations >= 0):
        raise InvalidInputError.at("max_iterations", f"must be a whole number, 0 or more, not {max_iterations!r}.")
    seconds = math.inf if options.time_limit_ms is None else check_time_limit(options.time_limit_ms)
    names = [block.name for block in nlp.variables]
    for name in options.outputs or ():
        if name not in names:
            raise InvalidInputError.at("outputs", f"{name!r} is not a variable. They are {', '.join(names)}.")

    limit = routes.NO_LIMIT if max_iterations is None else int(min(max_iterations, routes.NO_LIMIT))
    trained = None if engine is untrained else settings
    route = first_route(method, trained, warm, None if max_iterations is None else limit)
    if not route:
        engine, route = untrained, routes.FROM_INITIAL if warm else untrained_route(engine.kkt)
    second_start = method == "auto" and bool(settings.auto_second_start or settings.rivals) and not warm
    plan = plan_of(route, tolerance, limit, seconds)
    predicts = route[0] == routes.PREDICTOR and engine.settings.predictor_layers > 0
    wanted = (
        options.sensitivities
        if isinstance(options.sensitivities, tuple)
        else names
        if options.outputs is None
        else options.outputs
    )
    return Request(
        method=method,
        tolerance=tolerance,
        engine=engine,
        route=route,
        plan=plan,
        quick_plan=plan,
        given=route[0].kind == "given",
        is_warm=warm,
        start="predictor" if predicts else "initial",
        outputs=None if options.outputs is None else tuple(options.outputs),
        trace=options.trace,
        second_order=options.second_order,
        sensitivities=Wanted.of(nlp, wanted) if options.sensitivities else None,
        second_start=second_start,
        plain=not (options.second_order or second_start),
        width=0,
    ).following(engine, route)


def spelt_out(method: _Function) -> _Function:
    """Shows each option with its default in ``help`` and to ``inspect``, in place of ``**options``."""
    signature = inspect.signature(method)
    *own, _ = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind)
        for name, kind in get_type_hints(Options, localns={"Answer": Answer}).items()
    ]
    vars(method)["__signature__"] = signature.replace(parameters=[*own, *options])
    return method
