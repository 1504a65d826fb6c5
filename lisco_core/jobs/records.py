"""What the job queue tells its callers. The API returns these as they are."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from lisco_core.errors import ConflictError, UnavailableError
from lisco_core.results.progress import Progress
from lisco_core.training.options import TrainingOptions

JobState = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class QueueFullError(UnavailableError):
    """As many jobs wait as the settings allow."""

    code = "queue_full"


class TrainingNotInstalledError(ConflictError):
    """This install can only solve, and has no worker to hand a job to."""

    code = "training_not_installed"


class Job(BaseModel):
    """A training job."""

    id: str
    problem: str
    state: JobState
    options: TrainingOptions
    source_version: int = Field(
        description="The version whose document is trained. For a job with a `document`, the version that `default` "
        "named when it was submitted, or 0."
    )
    traffic: bool = Field(False, description="Whether it trains on recorded requests too.")
    warnings: list[str] = Field([], description="About the job's own `document`.")
    waiting_for: str | None = Field(description="Why a queued job has not started, or a running one cannot end.")
    progress: Progress | None
    history: list[Progress] = Field(description="Snapshots spread over the run, the latest included.")
    version: int | None = Field(description="The version that the job made, once it has succeeded.")
    promoted: bool | None = Field(description="Whether that version took over the alias `default`.")
    promotion: str | None = Field(description="Why it did, or why not.")
    awaits_promotion: bool = Field(False, description="`POST /train/{id}/promote` would move `default`.")
    error: str | None
    attempt: int = Field(description="How many times the job has been started or resumed.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
