"""How a trained model did on parameters that training never saw."""

from typing import Any

from pydantic import BaseModel, Field


class RouteReport(BaseModel):
    """One route over the feasible held-out parameters. Steps and times count failed solves too."""

    certified: float = Field(description="The share that this route certified, 0 to 1.")
    median_steps: float
    p99_steps: float
    median_time_ms: float
    p99_time_ms: float
    median_kkt_error: float


class Report(BaseModel):
    """The record of a training run."""

    recipe: str
    seed: int
    device: str
    steps: int
    training_time_s: float
    hyperparameters: dict[str, Any] = Field(description="Every value that the run used.")
    tolerance: float
    held_out: int = Field(description="How many held-out parameter vectors were drawn.")
    infeasible: float = Field(description="The share of them that no route, IPOPT included, could solve.")
    routes: dict[str, RouteReport] = Field(description="By method: `learned`, `newton`, `auto`, `ipopt`.")
    auto_learned_steps: int = Field(description="The most learned steps that `auto` takes before Newton.")
    auto_second_start: bool = Field(
        False,
        description="`auto` also solves from other starts, as the predictor missed better minima.",
    )
    warnings: list[str] = []
