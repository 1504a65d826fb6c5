"""What a user can ask of a training run. Free of torch, so that an API process can check it."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.nlp import Nlp, Vector

DEFAULT_BUDGET_S = 120.0

Width = Annotated[int, Field(ge=1, le=4096)]
Depth = Annotated[int, Field(ge=1, le=8)]
Share = Annotated[float, Field(ge=0, le=1)]
Small = Annotated[float, Field(ge=1e-100, le=1)]
Scale = Annotated[float, Field(ge=1e-12, le=1e12)]


class Hyperparameters(BaseModel):
    """Overrides of the recipe. What is left out comes from the recipe and the size of the problem."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    batch_size: Annotated[int, Field(ge=1, le=65_536)] | None = None
    fit_batch_size: Annotated[int, Field(ge=1, le=65_536)] | None = Field(
        None, description="Answers in one step of fitting the predictor."
    )
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    optimizer: Literal["soap", "adam"] | None = None
    predictor_share: Annotated[float, Field(gt=0, lt=1)] | None = Field(None, description="Of the budget.")
    predictor_width: Width | None = None
    predictor_depth: Depth | None = Field(None, description="Hidden layers.")
    solver_width: Width | None = Field(None, description="Of the learned step's perceptron.")
    solver_depth: Depth | None = None
    gated_layers: Annotated[int, Field(ge=0, le=12)] | None = Field(
        None,
        description="Low-rank corrections before the preconditioner. 0 gives the paper's plain perceptron.",
    )
    rank: Annotated[int, Field(ge=1, le=1024)] | None = Field(None, description="Of each gated layer.")
    factors: Annotated[int, Field(ge=0, le=256)] | None = Field(
        None, description="The most stored sparse factors that precondition the learned step. 0 gives a dense matrix."
    )
    memory: Annotated[int, Field(ge=0, le=32)] | None = Field(
        None, description="Earlier learned steps that Anderson acceleration mixes. 0 turns it off."
    )
    epsilon: Annotated[float, Field(ge=1e-100, le=1e-3)] | None = Field(None, description="Smoothing ε of φ.")
    rho: Annotated[float, Field(gt=0, le=1)] | None = Field(None, description="Penalisation ρ of φ.")
    sigma: Small | None = Field(None, description="Offset σ in the loss.")
    gamma: Scale | None = Field(None, description="Factor γ on the learned step.")
    clip: Scale | None = Field(None, description="Cap on ‖r‖ where it scales the step.")
    omega: Share | None = Field(None, description="Dual regularisation ω.")
    convexify: bool | None = Field(None, description="Take the loss's gradient with a positive definite Hessian.")
    metric_power: Share | None = Field(None, description="0 measures the residual, 1 the preconditioned residual.")
    enough: Share | None = Field(None, description="A step that shrinks ‖r‖ below this share earns little more.")
    even_weights: bool | None = Field(None, description="Keep a few instances from dominating a batch's gradient.")
    replay: Share | None = Field(None, description="The share of new instances drawn near slow ones.")
    delta: Small | None = Field(None, description="Resample an instance when ‖r‖² is below δ.")
    max_age: Annotated[int, Field(ge=1, le=100_000)] | None = Field(None, description="Or after this many steps.")
    patience: Annotated[int, Field(ge=1, le=100_000)] | None = Field(
        None, description="Or after this many steps without progress."
    )
    objective_factor: Scale | None = Field(
        None, description="Multiplies the objective in the `paper` recipe. `default` finds its own."
    )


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


def check_trainable(nlp: Nlp, samples: Vector | None, limits: Limits) -> None:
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
    lower, upper = sampling_box(nlp)
    missing = [b.name for b in nlp.parameters if not np.isfinite(lower[b.span] + upper[b.span]).all()]
    if missing:
        raise InvalidInputError.at(
            f"parameters.{missing[0]}",
            f"no training range for {', '.join(missing)}. Give `lower` and `upper` (or a `default`, to hold "
            "it fixed) in the document, or train on `samples`.",
        )


def sampling_box(nlp: Nlp) -> tuple[Vector, Vector]:
    """The ranges to sample from. An entry without a range stays at its default."""
    ranged = np.isfinite(nlp.parameter_lower) & np.isfinite(nlp.parameter_upper)
    return (
        np.where(ranged, nlp.parameter_lower, nlp.parameter_default),
        np.where(ranged, nlp.parameter_upper, nlp.parameter_default),
    )
