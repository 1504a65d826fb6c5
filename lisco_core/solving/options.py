"""The options of a solve, as every method of a solver takes them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

from lisco_core.problems.messages import unknown
from lisco_core.results.answer import Answer
from lisco_core.solving.engine import Compiled
from lisco_core.solving.request import DEFAULT_TOLERANCE, Method, Request, make_request

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """Those of ``POST /solve``. ``initial`` may also be an earlier answer."""

    method: Method
    tolerance: float
    max_iterations: int | None
    time_limit_ms: float | None
    initial: Mapping[str, Any] | Answer | None
    outputs: Sequence[str] | None
    trace: bool
    second_order: bool
    sensitivities: bool


DEFAULTS: dict[str, Any] = {name: False if kind is bool else None for name, kind in Options.__annotations__.items()} | {
    "method": "auto",
    "tolerance": DEFAULT_TOLERANCE,
}


def request_for(compiled: Compiled, untrained: Compiled, warm: bool, /, **given: Any) -> Request:
    """``warm`` stands for ``initial``, so that requests can be kept and used again."""
    for name in given.keys() - DEFAULTS.keys():
        raise TypeError(unknown("option", name, DEFAULTS))
    options = DEFAULTS | given
    del options["initial"]
    return make_request(compiled, untrained, warm=warm, **options)


def spelt_out(method: _Function) -> _Function:
    """Shows each option with its default in ``help`` and to ``inspect``, in place of ``**options``."""
    signature = inspect.signature(method)
    *own, _ = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind)
        for name, kind in Options.__annotations__.items()
    ]
    vars(method)["__signature__"] = signature.replace(parameters=[*own, *options])
    return method
