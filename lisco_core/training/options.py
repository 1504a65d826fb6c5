"""What a user can ask of a training run. Free of torch, so that an API process can check it."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.nlp import Nlp, Vector

DEFAULT_BUDGET_S = 120.0


class Hyperparameters(BaseModel):
    """Overrides of the recipe. What is left out comes from the recipe and the size of the problem."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    batch_size: Annotated[int, Field(ge=1, le=65_536)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    predictor_width: Annotated[int, Field(ge=1, le=4096)] | None = None
    solver_width: Annotated[int, Field(ge=1, le=4096)] | None = None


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
        raise InvalidInputError.at(
            "problem", "has no parameters, so there is nothing to learn. Just solve it."
        )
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
