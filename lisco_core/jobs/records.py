"""What the job queue tells its callers. The API returns these as they are."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from lisco_core.errors import ConflictError, UnavailableError
from lisco_core.options import DEFAULT_TOLERANCE, Method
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


class SweepOptions(BaseModel):
    """As in `POST /solve`, for each row."""

    method: Method = "auto"
    tolerance: Annotated[float, Field(gt=0)] = DEFAULT_TOLERANCE
    max_iterations: Annotated[int, Field(ge=0, le=2**31 - 1)] | None = None
    time_limit_ms: Annotated[float, Field(gt=0)] | None = None
    outputs: list[str] | None = Field(None, description="Only these variables get columns.")
    duals: list[str] | None = Field(None, description="The constraints whose multipliers get columns too.")


class Sweep(BaseModel):
    """A job that solves each row of a table. It succeeds even if rows are unsolved."""

    id: str
    problem: str
    version: int = Field(description="The version that solves every row.")
    state: JobState
    options: SweepOptions
    rows: int
    done: int = Field(description="Rows so far. Those of a lost attempt are taken off again.")
    solved: int = Field(description="Of the rows that are stored.")
    unsolved: int
    runners: int = Field(description="How many hold a chunk now.")
    lost_attempts: int = Field(description="Chunks that were begun again because their runner died.")
    warnings: list[str] = Field(description="About the table, and the first few of its answers.")
    waiting_for: str | None = Field(description="Why no runner works on it, or it cannot end.")
    error: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
