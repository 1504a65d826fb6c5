"""The options of a solve, for the solver, the API and the command line. Quick to import, for the last."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

if TYPE_CHECKING:
    from lisco_core.results.answer import Answer

Method = Literal["auto", "learned", "newton", "ipopt"]

DEFAULT_TOLERANCE = 1e-6


class Options(TypedDict, total=False):
    """Those of ``POST /solve``. ``initial`` may also be an earlier answer."""

    method: Method
    tolerance: float
    max_iterations: int | None
    time_limit_ms: float | None
    initial: "Mapping[str, Any] | Answer | None"
    outputs: Sequence[str] | None
    trace: bool
    second_order: bool
    sensitivities: bool | Sequence[str]


DEFAULTS: dict[str, Any] = {name: False if kind is bool else None for name, kind in Options.__annotations__.items()} | {
    "method": "auto",
    "tolerance": DEFAULT_TOLERANCE,
    "sensitivities": False,
}
