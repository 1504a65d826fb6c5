"""Probes and metrics."""

import contextlib
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel, Field

from app.errors import ErrorBody
from app.metrics import render_gauges
from app.state import AppState
from lisco_core.errors import UnavailableError

router = APIRouter(tags=["monitoring"])


class Liveness(BaseModel):
    status: Literal["live"]


class Readiness(BaseModel):
    status: Literal["ready"]
    database: bool = Field(description="Whether it answered when last asked, has room, and shows no damage.")
    broker: bool | None = Field(description="The same. Null when the API runs jobs itself.")
    fault: ErrorBody | None = Field(None, description="What is wrong with the database, only when `database` is false.")


@router.get("/health/live")
async def live() -> Liveness:
    """The process answers."""
    return Liveness(status="live")


@router.get("/health/ready", response_model_exclude_unset=True)
async def ready(state: AppState) -> Readiness:
    """The models are loaded.

    It stays 200 while the database or the broker is down, because loaded models solve without them.
    """
    health = state.service.health()
    fault = {} if health.fault is None else {"fault": health.fault.to_dict()}
    return Readiness(status="ready", database=health.database, broker=health.broker, **fault)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(state: AppState) -> Response:
    """Prometheus metrics, summed over the server's processes."""
    health, jobs, drifting = state.service.health(), {}, {}
    if state.service.cache.outage is None:
        with contextlib.suppress(UnavailableError):
            jobs, drifting = state.service.jobs.counts(), state.service.traffic.drifting()
    up = {"database": health.database} | ({} if health.broker is None else {"broker": health.broker})
    text = state.metrics.render() + render_gauges(jobs.items(), up.items(), drifting.items())
    return PlainTextResponse(text, media_type="text/plain; version=0.0.4")
