"""Sweeps: tables of any size, solved as jobs."""

import itertools
import tempfile
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from app.bodies import body_parts, too_large
from app.points import Points, points_of
from app.schemas import Name, VersionNumber
from app.state import AppState
from lisco_core.jobs.records import JobState, Sweep, SweepOptions
from lisco_core.results.columns import file_parts

router = APIRouter(prefix="/sweeps", tags=["sweeps"])

_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class SweepRequest(SweepOptions):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    problem: Name
    version: VersionNumber | None = None
    alias: Name | None = None


class SweepList(BaseModel):
    sweeps: list[Sweep] = Field(description="Newest first.")


@router.post("", status_code=202, openapi_extra={"requestBody": {"required": True, "content": _FILE}})
async def submit_sweep(request: Request, state: AppState, asked: Annotated[SweepRequest, Query()]) -> Sweep:
    """Queue a table, given as the raw body: CSV, Parquet, Excel or a JSON list. One wrong row refuses all."""
    settings, service = state.settings, state.service
    options = asked.model_dump(include=set(SweepOptions.model_fields))
    options["time_limit_ms"] = state.solves.time_limit_ms(asked.time_limit_ms)
    solver = await run_in_threadpool(service.cache.load, asked.problem, asked.version, asked.alias)
    with tempfile.TemporaryFile() as file:
        async for part in body_parts(request.receive, settings.max_sweep_bytes, "LISCO_MAX_SWEEP_BYTES"):
            await run_in_threadpool(file.write, part)
        size = file.tell()
        file.seek(0)
        if size > settings.max_body_bytes and file.read(4) == b"PK\3\4":  # a workbook is read whole
            raise too_large(settings.max_body_bytes)
        file.seek(0)
        return await state.uploads.run(service.sweeps.submit, solver, file, options)


@router.get("")
def list_sweeps(
    app: AppState,
    problem: str | None = None,
    state: JobState | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> SweepList:
    """List sweeps."""
    return SweepList(sweeps=app.service.sweeps.newest(problem=problem, state=state, limit=limit))


@router.get("/{id}")
def get_sweep(id: str, state: AppState) -> Sweep:
    """Get a sweep with its progress."""
    return state.service.sweeps.get(id)


@router.post("/{id}/cancel")
def cancel_sweep(id: str, state: AppState) -> Sweep:
    """Cancel a queued or running sweep, and drop its rows."""
    return state.service.sweeps.cancel(id)


@router.delete("/{id}", status_code=204)
def delete_sweep(id: str, state: AppState) -> None:
    """Forget a finished sweep and its answers."""
    state.service.sweeps.delete(id)


@router.get("/{id}/table", response_class=Response, responses={200: {"content": _FILE}})
def download_sweep(id: str, state: AppState, format: Literal["csv", "parquet"] = "csv") -> Response:
    """Download the answers, in the order of the table and with its other columns."""
    sweeps = state.service.sweeps
    sweep = sweeps.get(id)
    parts = file_parts(sweeps.answers(sweep), format)
    headers = {"Content-Disposition": f'attachment; filename="{sweep.problem}-{sweep.id[:8]}.{format}"'}
    # The first part is made now, while a refusal can still be sent.
    return StreamingResponse(
        itertools.chain([next(parts)], parts), headers=headers, media_type="application/octet-stream"
    )


@router.get("/{id}/points")
def get_sweep_points(
    id: str,
    state: AppState,
    x: Annotated[str | None, Query(description="Default: the first parameter.")] = None,
    y: Annotated[str | None, Query(description="Default: the objective.")] = None,
) -> Points:
    """Get two columns of the answers, thinned for a plot."""
    return points_of(state.service.sweeps, state.service.sweeps.get(id), x, y)
