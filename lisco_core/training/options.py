"""What a user can ask of a training run. Free of torch, so that an API process can check it."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, create_model
from pydantic.dataclasses import dataclass

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.nlp import Nlp, Vector

DEFAULT_BUDGET_S = 120.0

Width = Annotated[int, Field(ge=1, le=4096)]
Depth = Annotated[int, Field(ge=1, le=8)]
Share = Annotated[float, Field(ge=0, le=1)]
Small = Annotated[float, Field(ge=1e-100, le=1)]
Scale = Annotated[float, Field(ge=1e-12, le=1e12)]


@dataclass(frozen=True)
class Recipe:
    """Every value that a run uses. The defaults are the paper's."""

    batch_size: Annotated[int, Field(ge=1, le=65_536)] = 4096
    fit_batch_size: Annotated[int, Field(ge=1, le=65_536)] = Field(
        default=512, description="Answers in one step of fitting the predictor."
    )
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 1e-3
    optimizer: Literal["soap", "adam"] = "adam"
    predictor_share: Annotated[float, Field(gt=0, lt=1)] = Field(default=1 / 11, description="Of the budget.")
    predictor_width: Width = 512
    predictor_depth: Depth = Field(default=4, description="Hidden layers.")
    solver_width: Width = Field(default=512, description="Of the learned step's perceptron.")
    solver_depth: Depth = 4
    gated_layers: Annotated[int, Field(ge=0, le=12)] = Field(
        default=0,
        description="Low-rank corrections before the preconditioner. 0 gives the paper's plain perceptron.",
    )
    rank: Annotated[int, Field(ge=1, le=1024)] = Field(default=64, description="Of each gated layer.")
    factors: Annotated[int, Field(ge=0, le=256)] = Field(
        default=0,
        description="The most stored sparse factors that precondition the learned step. 0 gives a dense matrix.",
    )
    memory: Annotated[int, Field(ge=0, le=32)] = Field(
        default=0, description="Earlier learned steps that Anderson acceleration mixes. 0 turns it off."
    )
    epsilon: Annotated[float, Field(ge=1e-100, le=1e-3)] = Field(default=1e-8, description="Smoothing ε of φ.")
    rho: Annotated[float, Field(gt=0, le=1)] = Field(default=0.8, description="Penalisation ρ of φ.")
    sigma: Small = Field(default=1e-16, description="Offset σ in the loss.")
    gamma: Scale = Field(default=0.1, description="Factor γ on the learned step.")
    clip: Scale = Field(default=1.0, description="Cap on ‖r‖ where it scales the step.")
    omega: Share = Field(default=1e-2, description="Dual regularisation ω.")
    convexify: bool = Field(default=True, description="Take the loss's gradient with a positive definite Hessian.")
    metric_power: Share = Field(default=0.0, description="0 measures the residual, 1 the preconditioned residual.")
    enough: Share = Field(default=0.0, description="A step that shrinks ‖r‖ below this share earns little more.")
    even_weights: bool = Field(default=False, description="Keep a few instances from dominating a batch's gradient.")
    replay: Share = Field(default=0.0, description="The share of new instances drawn near slow ones.")
    delta: Small = Field(default=1e-16, description="Resample an instance when ‖r‖² is below δ.")
    max_age: Annotated[int, Field(ge=1, le=100_000)] = Field(default=2000, description="Or after this many steps.")
    patience: Annotated[int, Field(ge=1, le=100_000)] = Field(
        default=5, description="Or after this many steps without progress."
    )
    objective_factor: Scale = Field(
        default=1.0, description="Multiplies the objective in the `paper` recipe. `default` finds its own."
    )


def _optional(recipe: Any) -> Any:
    """A model with the same fields, checks and descriptions, in which each is None unless it is given."""
    fields: dict[str, Any] = {
        name: (kind | None, Field(None, description=recipe.__pydantic_fields__[name].description))
        for name, kind in recipe.__annotations__.items()
    }
    return create_model("OptionalRecipe", **fields)


class Hyperparameters(_optional(Recipe)):  # type: ignore[misc]
    """Overrides of the recipe. What is left out comes from the recipe and the size of the problem."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class TrainingOptions(BaseModel):
    """How to train. A run with a seed and a step count is repeatable; one with a time budget is not."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    time_budget_s: Annotated[float, Field(gt=0, le=7 * 86_400)] | None = Field(
        None,
        description=f"Seconds for the whole run. Default: {DEFAULT_BUDGET_S:g}, unless `steps` is given.",
    )
    steps: Annotated[int, Field(ge=1, le=10**8)] | None = Field(
        None, description="Optimiser steps, predictor and solver together. With a budget, the first reached."
    )
    recipe: Literal["default", "paper"] = "default"
    seed: Annotated[int, Field(ge=0, le=2**31 - 1)] = 0
    device: Literal["auto", "cpu", "cuda"] = "auto"
    predictor: bool = Field(True, description="False trains the learned solver alone.")
    hyperparameters: Hyperparameters = Field(default_factory=Hyperparameters)
    ordered: bool = Field(
        False, description="Train for a stream: `samples` are in a loop's order, or an `mpc` problem runs its own."
    )
    threads: Annotated[int, Field(ge=1, le=256)] | None = Field(
        None, description="The most that collect answers. Default: one for each core."
    )


def check_trainable(nlp: Nlp, samples: Vector | None, limits: Limits, ordered: bool = False) -> None:
    """Refuse, before any work, a run that cannot succeed. ``samples`` has one parameter vector per row."""
    if nlp.unknowns > limits.max_training_unknowns:
        raise LimitError.at(
            "problem",
            f"has {nlp.unknowns} primal and dual unknowns, and training takes at most "
            f"{limits.max_training_unknowns} (LISCO_MAX_TRAINING_UNKNOWNS). It still solves untrained.",
        )
    if not nlp.parameters:
        raise InvalidInputError.at("problem", "has no parameters, so there is nothing to learn. Just solve it.")
    if samples is not None:
        if len(samples) < 10:
            raise InvalidInputError.at("samples", f"has {len(samples)} rows; give at least 10.")
        return
    if ordered and not nlp.is_controller:
        raise InvalidInputError.at("ordered", "needs `samples`, as only an `mpc` problem can run its own loops.")
    lower, upper = nlp.sampling_box
    missing = [b.name for b in nlp.parameters if not np.isfinite(lower[b.span] + upper[b.span]).all()]
    if missing:
        raise InvalidInputError.at(
            f"parameters.{missing[0]}",
            f"no training range for {', '.join(missing)}. Give `lower` and `upper` (or a `default`, to hold "
            "it fixed) in the document, or train on `samples`.",
        )
