"""Routes: the lists of stages that a solve runs until one of them certifies.

A stage is a start, which sets z, or a method that steps on from where z is. A route is thus a chain of attempts,
each a start and a finish. The engine runs a whole route in one compiled call.
"""

from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from lisco_core.core.layout import Given, Kind, Move
from lisco_core.core.structs import Struct

LEARNED_STEPS = 500  # for `learned`, unless `max_iterations` says otherwise
AUTO_PATIENCE = 4  # learned steps without progress, after which a route moves on
NO_LIMIT = 100_000
_MOST_STAGES = 40  # each has a bit in an answer's row
_SETTINGS = {
    "given": "given",
    "nearest": "skip",
    "moved": "move",
    "learned": "patience",
    "semismooth": "damping",
    "warm": "mu",
    "interior": "mode",
}


class Stage(NamedTuple):
    """
    | ``kind``     | What it does                                | ``setting``                           |
    |--------------|---------------------------------------------|---------------------------------------|
    | `given`      | starts at the caller's point                | its ``Given``                         |
    | `predictor`  | starts at the prediction, or else the guess |                                       |
    | `nearest`    | starts at a stored answer                   | how many nearer ones to pass over     |
    | `moved`      | improves on the caller's point              | its ``Move``                          |
    | `learned`    | takes learned steps                         | the most steps without progress       |
    | `semismooth` | Newton's method on the active set           | the damping, for each unit of ‖r‖     |
    | `warm`       | follows the central path from a good start  | the first μ                           |
    | `interior`   | follows it from any start                   | its ``InteriorMode``                  |
    """

    kind: Literal["given", "predictor", "nearest", "moved", "learned", "semismooth", "warm", "interior"]
    steps: Annotated[int, Field(ge=0, le=NO_LIMIT)] = 0
    setting: Annotated[float, Field(ge=0, le=NO_LIMIT)] = 0.0

    @property
    def is_start(self) -> bool:
        return Kind[self.kind.upper()] <= Kind.MOVED


Route = tuple[Stage, ...]

GIVEN, PREDICTOR, NEAREST = Stage("given"), Stage("predictor"), Stage("nearest")
INITIAL = Stage("given", 0, Given.INITIAL)
UNTOUCHED = Stage("given", 0, Given.UNTOUCHED)
SEMISMOOTH = Stage("semismooth", 100)
COLD: Route = Stage("interior", 200), SEMISMOOTH
WARM: Route = Stage("warm", 50, 1e-3), Stage("semismooth", 10)

# An untrained model's prediction is the document's guess, which may be far off.
UNTRAINED: Route = PREDICTOR, *COLD
FROM_INITIAL: Route = INITIAL, SEMISMOOTH, GIVEN, *WARM


def learned_alone(steps: int) -> Route:
    return PREDICTOR, Stage("learned", steps, NO_LIMIT)


def learned_then_newton(steps: int) -> Route:
    return (PREDICTOR, Stage("learned", steps, AUTO_PATIENCE), SEMISMOOTH) if steps else (PREDICTOR, SEMISMOOTH)


def without_learned(route: Route) -> Route:
    return tuple(stage for stage in route if stage.kind != "learned")


def from_initial(route: Route) -> Route:
    """The first finish of a trained route, taken from the caller's point, and then the other kind of finish."""
    end = next((k for k, stage in enumerate(route) if k and stage.is_start), len(route))
    finish = route[1:end]
    other = (SEMISMOOTH,) if any(stage.kind == "warm" for stage in finish) else WARM
    return INITIAL, *finish, GIVEN, *other


def is_sound(route: Route) -> bool:
    """The engine needs a start first, and takes a move and learned steps only straight after it."""
    kinds = [stage.kind for stage in route]
    steps = kinds[1 + (kinds[:2] == ["given", "moved"]) :]
    return (
        len(route) <= _MOST_STAGES
        and route[0].is_start
        and "moved" not in kinds[:1] + steps
        and "learned" not in steps[1:]
    )


def describe(route: Route) -> str:
    """For example "predictor, learned (3), semismooth; else nearest, warm (μ 0.001), semismooth"."""
    text = ""
    for stage in route:
        details = {"learned": f" ({stage.steps})", "warm": f" (μ {stage.setting:g})"}
        detail = details.get(stage.kind, " (damped)" * bool(stage.kind == "semismooth" and stage.setting))
        if stage.kind == "moved":
            moves = (
                name.lower().replace("_", " ") for name, move in Move.__members__.items() if move & int(stage.setting)
            )
            detail = f" ({', '.join(moves)})"
        text += ("; else " if stage.is_start and stage.kind != "moved" else ", ") * bool(text) + stage.kind + detail
    return text


@lru_cache(256)
def encode(route: Route) -> list[Struct]:
    """As the core reads it."""
    stages = []
    for kind, steps, setting in route:
        named = {_SETTINGS[kind]: np.ceil(setting) if kind == "learned" else setting} if kind in _SETTINGS else {}
        stages.append(Struct("stage", kind=Kind[kind.upper()], steps=steps, **named))
    return stages
