"""How far a training run has come."""

from typing import Literal

from pydantic import BaseModel, Field

Phase = Literal["calibrating", "predictor", "solver", "evaluating"]


class Progress(BaseModel):
    """A snapshot of a training run."""

    phase: Phase
    step: int = Field(description="Optimiser steps so far, over all phases.")
    fraction: float = Field(description="The share of the run that is done, 0 to 1.")
    elapsed_s: float
    time_left_s: float | None = None
    loss: float | None = Field(
        None,
        description="log(½ e²) over the latest batch, where e is the KKT residual or the error of the predictor's fit.",
    )
    certified: float | None = Field(
        None, description="The share of validation points that `learned` certifies. Null while they are too few."
    )
