"""Problems, their versions and their aliases."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from app.bodies import json_body, parse, parse_document_body, read_body
from app.description import ProblemDescription, describe
from app.schemas import StrictModel, VersionNumber
from app.state import AppState
from lisco_core.export import export_zip
from lisco_core.grid.files import document as grid_document
from lisco_core.grid.files import is_case, parse_case
from lisco_core.registry.records import AliasMove, ProblemInfo, Registration, VersionInfo
from lisco_core.registry.traffic import KEPT_MINUTES, Traffic

router = APIRouter(prefix="/problems", tags=["problems"])

ProblemName = Annotated[str, Path(openapi_examples={"built_in": {"value": "double_integrator"}})]
Number = Annotated[int, Path(openapi_examples={"first": {"value": 1}})]

_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_PROJECTION = {
    "name": "projection",
    "description": "The point of the unit disc that is nearest to a target.",
    "variables": {"x": {"shape": [2]}},
    "parameters": {"target": {"shape": [2], "lower": -2, "upper": 2}},
    "minimize": "sumsqr(x - target)",
    "constraints": {"disc": "sumsqr(x) <= 1"},
}
_PENDULUM = {
    "name": "pendulum",
    "kind": "mpc",
    "horizon": 20,
    "time_step": 0.05,
    "states": {"angle": {"lower": -1, "upper": 1}, "rate": {"lower": -3, "upper": 3}},
    "controls": {"torque": {"lower": -15, "upper": 15}},
    "dynamics": {"angle": "rate", "rate": "9.81 * sin(angle) + torque"},
    "stage_cost": "angle**2 + 0.1 * rate**2 + 0.001 * torque**2",
}


class ProblemList(BaseModel):
    problems: list[ProblemInfo]


class VersionList(BaseModel):
    versions: list[VersionInfo] = Field(description="Oldest first.")


class AliasHistory(BaseModel):
    moves: list[AliasMove] = Field(description="Newest first.")


class VersionDetail(VersionInfo):
    document: dict[str, Any] = Field(description="The problem document, ready to register again.")


class AliasRequest(StrictModel):
    version: VersionNumber


@router.post(
    "",
    status_code=201,
    responses={200: {"model": Registration, "description": "This document is the current one already."}},
    openapi_extra=json_body("Document", nlp=_PROJECTION, mpc=_PENDULUM),
)
async def register_problem(
    request: Request,
    response: Response,
    state: AppState,
    case_name: Annotated[str | None, Query(description="The problem's name, if the body is a case file.")] = None,
) -> Registration:
    """Register a document as a new version, and point the alias `default` at it.

    It keeps the model of `default` if it differs only in its description, defaults or ranges, and is otherwise
    untrained. The body may also be YAML, or a MATPOWER or pandapower case file.
    """
    body = await read_body(request.receive, state.settings.max_body_bytes)
    content_type = request.headers.get("content-type", "")

    def register() -> tuple[Registration, bool]:
        if is_case(body):
            return state.service.registry.register(grid_document(parse_case(body, case_name)))
        return state.service.registry.register(parse_document_body(body, content_type, state.settings))

    registration, created = await state.building.run(register)
    response.status_code = 201 if created else 200
    return registration


@router.get("")
def list_problems(state: AppState) -> ProblemList:
    """List the problems, each as its alias `default` has it."""
    return ProblemList(problems=state.service.registry.problems())


@router.get("/{name}", response_model_exclude_unset=True)
def get_problem(
    name: ProblemName,
    state: AppState,
    version: Annotated[int | None, Query(description="Default: the version of the alias `default`.")] = None,
) -> ProblemDescription:
    """Describe a problem: its sizes, names, shapes, bounds and aliases."""
    registry = state.service.registry
    problem = registry.problem(name)
    number = problem.version if version is None else version
    return describe(problem, state.service.cache.load(name, number), registry.document(name, number))


@router.delete("/{name}", status_code=204)
def delete_problem(name: str, state: AppState) -> None:
    """Remove a problem with all its versions, and cancel its unfinished jobs."""
    state.service.registry.delete(name)


@router.get("/{name}/traffic")
def get_traffic(
    name: ProblemName,
    state: AppState,
    minutes: Annotated[int, Query(ge=1, le=KEPT_MINUTES, description="How far back to list the counts.")] = 60,
) -> Traffic:
    """Count a problem's recent requests, and say whether they have drifted out of the training range."""
    traffic = state.service.traffic.describe(name, minutes)
    if traffic.drift.outside:
        traffic.drift.parameters = state.service.traffic.outside(state.service.cache.load(name, traffic.drift.version))
    return traffic


@router.get("/{name}/versions")
def list_versions(name: ProblemName, state: AppState) -> VersionList:
    """List a problem's versions with their training reports."""
    return VersionList(versions=state.service.registry.versions(name))


@router.post("/{name}/versions", status_code=201, openapi_extra={"requestBody": {"required": True, "content": _FILE}})
async def upload_version(name: str, request: Request, state: AppState) -> VersionInfo:
    """Add a bundle as a new version.

    It takes the alias `default` only if the problem is new, or if `default` is the same document untrained.
    """
    bundle = await read_body(request.receive, state.settings.max_body_bytes)
    return await state.building.run(state.service.registry.upload, name, bundle)


@router.get("/{name}/versions/{version}", response_model=VersionDetail)
def get_version(name: ProblemName, version: Number, state: AppState) -> Response:
    """Get one version with its document and its training report."""
    registry = state.service.registry
    detail = registry.version(name, version).model_dump(mode="json")
    # Serialised in this thread, because a document can be tens of megabytes.
    body = orjson.dumps(detail | {"document": registry.document(name, version)})
    return Response(body, media_type="application/json")


@router.delete("/{name}/versions/{version}", status_code=204)
def delete_version(name: str, version: int, state: AppState) -> None:
    """Remove a version that no alias names and no unfinished job needs."""
    state.service.registry.delete_version(name, version)


@router.get("/{name}/versions/{version}/bundle", response_class=Response, responses={200: {"content": _FILE}})
def download_version(name: ProblemName, version: Number, state: AppState) -> Response:
    """Download one version as a file that `lisco_core.load`, `lisco solve` and another server can read."""
    bundle = state.service.registry.download(name, version)
    # The problem exists, so its name has passed the document's pattern and is safe in a header.
    headers = {"Content-Disposition": f'attachment; filename="{name}-{version}.lisco"'}
    return Response(bundle, headers=headers, media_type="application/octet-stream")


@router.get("/{name}/versions/{version}/export", response_class=Response, responses={200: {"content": _FILE}})
async def export_version(
    name: ProblemName,
    version: Number,
    state: AppState,
    small: Annotated[bool, Query(description="Leave out stored answers, the learned step and fallbacks.")] = False,
) -> Response:
    """Download one version as C that needs no Python, in a ZIP archive."""
    archive = await state.building.run(lambda: export_zip(state.service.cache.load(name, version), small))
    headers = {"Content-Disposition": f'attachment; filename="{name}-{version}.zip"'}
    return Response(archive, headers=headers, media_type="application/octet-stream")


@router.get("/{name}/aliases")
def list_alias_moves(
    name: ProblemName, state: AppState, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> AliasHistory:
    """List how a problem's aliases have moved."""
    return AliasHistory(moves=state.service.registry.alias_moves(name, limit))


@router.put("/{name}/aliases/{alias}", openapi_extra=json_body("AliasRequest", first={"version": 1}))
async def set_alias(
    name: ProblemName,
    alias: Annotated[str, Path(openapi_examples={"stable": {"value": "stable"}})],
    request: Request,
    state: AppState,
) -> ProblemInfo:
    """Point an alias at a version. Moving `default` promotes a version or rolls one back."""
    body = await read_body(request.receive, state.settings.max_body_bytes)
    registry = state.service.registry
    return await run_in_threadpool(lambda: registry.set_alias(name, alias, parse(body, AliasRequest).version))


@router.delete("/{name}/aliases/{alias}", status_code=204)
def delete_alias(name: str, alias: str, state: AppState) -> None:
    """Remove an alias other than `default`. Its version stays."""
    state.service.registry.delete_alias(name, alias)
