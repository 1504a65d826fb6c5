"""How a trained model did on parameters that training never saw."""

from typing import Any

from pydantic import BaseModel, Field

FEWEST_POINTS = 20  # from which a percentage, a percentile or a ratio is stated


def share_text(share: float, points: int | None) -> str:
    """A percentage, or the count where the points are few. Reports of older versions do not say how many."""
    return f"{round(share * points)} of {points}" if points and points < FEWEST_POINTS else f"{share:.1%}"


class RouteReport(BaseModel):
    """One route over the held-out parameters that any route solved. Steps and times count failed solves too."""

    points: int | None = Field(None, description="How many there was time for. Null in reports of older versions.")
    certified: float = Field(
        description=f"The share that this route certified, 0 to 1. It says little under {FEWEST_POINTS} `points`."
    )
    timed_out: int | None = Field(None, description="How many solves the budget cut off. They count as uncertified.")
    median_steps: float
    p99_steps: float
    median_time_ms: float
    mean_time_ms: float | None = None
    p99_time_ms: float
    median_kkt_error: float


class Gain(BaseModel):
    """The other's time over that of the trained `auto`, on the same points. Above 1, training paid."""

    points: int
    median: float
    mean: float


class LoopReport(BaseModel):
    """The whole warm calls of a stream, on logged calls that were held out."""

    summary: str
    route: str
    over_untrained: Gain | None
    over_ipopt: Gain | None = Field(description="Against IPOPT with its own defaults, from the same starts.")
    auto: RouteReport
    untrained: RouteReport
    ipopt: RouteReport | None


class Report(BaseModel):
    """The record of a training run. Any field that may be null is so in reports of older versions."""

    summary: str | None = Field(None, description="What training gained, in words.")
    over_untrained: Gain | None = Field(
        None,
        description=f"Null under {FEWEST_POINTS} points, as is `over_ipopt`. With `ordered`, both are the loop's.",
    )
    over_ipopt: Gain | None = Field(None, description="Against IPOPT with its own defaults, from the same start.")
    route: str | None = Field(None, description="The stages of `auto`, before the untrained route as its safety net.")
    rivals: list[str] = Field([], description="Routes that `auto` runs as well, to keep the best minimum.")
    learned_step: str | None = Field(None, description="What it is made of: a network, stored factors, or both.")
    loop: LoopReport | None = Field(None, description="A stream's warm calls, if training saw a loop.")
    recipe: str
    seed: int
    device: str
    steps: int
    answers: int | None = Field(None, description="Certified answers that the run collected to learn from.")
    training_time_s: float
    hyperparameters: dict[str, Any] = Field(description="Every value that the run used.")
    tolerance: float
    held_out: int = Field(description="How many held-out parameter vectors there was time for.")
    infeasible: float = Field(
        description="The share of them that `auto` found infeasible. Where `unsolved` is null, all that it left."
    )
    unsolved: dict[str, int] | None = Field(
        None, description="How many of them no route solved, by the `status` that `auto` gave."
    )
    routes: dict[str, RouteReport] = Field(
        description="By method: `learned`, `newton`, `auto`; and `ipopt`, run plainly."
    )
    untrained: RouteReport | None = Field(None, description="`auto` with no model.")
    auto_learned_steps: int = Field(description="The most learned steps that `auto` takes before Newton.")
    auto_second_start: bool = Field(
        False,
        description="`auto` also solves from other starts, as the predictor missed better minima.",
    )
    warnings: list[str] = []
