"""Training jobs."""

from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from app.bodies import json_body, parse, read_body
from app.schemas import Array, Target
from app.state import AppState
from lisco_core.jobs.records import Job, JobState
from lisco_core.training.options import TrainingOptions

router = APIRouter(prefix="/train", tags=["train"])


class TrainRequest(TrainingOptions, Target):
    """Which version's document to train on, and how."""

    samples: Annotated[list[dict[str, Array]], Field(fail_fast=True)] | None = Field(
        None, description="Logged parameters to train on, in place of the document's ranges."
    )
    traffic: bool = Field(
        False, description="Train on the recorded requests, together with what the version covers and any `samples`."
    )
    document: dict[str, Any] | None = Field(
        None, description="A document to train in place of a version's. It is registered only if the job succeeds."
    )
    promote: bool = Field(True, description="False leaves every alias alone until `POST /train/{id}/promote`.")


class JobList(BaseModel):
    jobs: list[Job] = Field(description="Newest first, each with a thinned `history`.")


@router.post(
    "",
    status_code=202,
    openapi_extra=json_body("TrainRequest", brief={"problem": "double_integrator", "time_budget_s": 30}),
)
async def submit_job(
    request: Request,
    state: AppState,
    idempotency_key: Annotated[
        str | None,
        Header(max_length=200, description="Sent again with the same body, it returns the same job."),
    ] = None,
) -> Job:
    """Queue a training job. It makes a new version, which takes over `default` if it is no worse."""
    body = await read_body(request.receive, state.settings.max_body_bytes)

    asked = await run_in_threadpool(parse, body, TrainRequest)

    def submit() -> Job:
        if asked.traffic:
            state.service.store_traffic()
        fields = {
            name: getattr(asked, name) for name in ("version", "alias", "samples", "document", "traffic", "promote")
        }
        return state.service.jobs.submit(asked.problem, asked, idempotency_key=idempotency_key or None, **fields)

    # A document is built in order to check it, which only so many requests may do at once.
    return await (run_in_threadpool(submit) if asked.document is None else state.building.run(submit))


@router.get("")
def list_jobs(
    app: AppState,
    problem: str | None = None,
    state: JobState | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> JobList:
    """List jobs."""
    return JobList(jobs=app.service.jobs.list(problem=problem, state=state, limit=limit))


@router.get("/{id}")
def get_job(id: str, state: AppState) -> Job:
    """Get a job with its progress and its history."""
    return state.service.jobs.get(id)


@router.post("/{id}/cancel")
def cancel_job(id: str, state: AppState) -> Job:
    """Cancel a queued or running job. It makes no version."""
    return state.service.jobs.cancel(id)


@router.post("/{id}/promote")
def promote_job(id: str, state: AppState) -> Job:
    """Move `default` as a job with `"promote": false` would have, unless it has moved since the job ended."""
    return state.service.jobs.promote(id)


@router.delete("/{id}", status_code=204)
def delete_job(id: str, state: AppState) -> None:
    """Forget a finished job. The version that it made stays."""
    state.service.jobs.delete(id)
