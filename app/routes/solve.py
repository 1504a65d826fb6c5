"""Solving and verifying."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from app.bodies import json_body, read_body
from app.schemas import Answer, BatchAnswer, Certificate
from app.state import AppState
from lisco_core.errors import InvalidInputError

router = APIRouter(tags=["solve"])

_JSON = "application/json"
_SOLVE = {"problem": "double_integrator", "parameters": {"x_init": [3, 1]}}
_BATCH = {**_SOLVE, "parameters": [{"x_init": [3, 1]}, {"x_init": [-2, 0.5]}], "outputs": ["u"]}
_VERIFY = {
    "problem": "double_integrator",
    "parameters": {"x_init": [0, 0]},
    "primal": {"x": [[0, 0]] * 11, "u": [[0]] * 10},
    "dual": {"constraints": {}, "bounds": {}},
}


# `app.gateway` makes this same call without passing through the router.
@router.post(
    "/solve",
    response_model=Answer,
    openapi_extra=json_body("SolveRequest", plain=_SOLVE, traced={**_SOLVE, "method": "newton", "trace": True}),
)
async def solve(request: Request, state: AppState) -> Response:
    """Solve one instance. An instance that could not be solved is still a 200: read `status`."""
    body = await read_body(request.receive, state.settings.max_body_bytes)
    return Response(await state.solves.solve(body), media_type=_JSON)


@router.post("/solve/batch", response_model=BatchAnswer, openapi_extra=json_body("BatchRequest", two=_BATCH))
async def solve_batch(request: Request, state: AppState) -> Response:
    """Solve many instances of one problem. The options and the limits apply to each."""
    body = await read_body(request.receive, state.settings.max_body_bytes)
    return StreamingResponse(await state.solves.solve_batch(body), media_type=_JSON)


# `app.gateway` takes the WebSocket. OpenAPI cannot describe one.
@router.get("/stream", include_in_schema=False)
async def stream() -> None:
    raise InvalidInputError("/stream is a WebSocket. A proxy must pass on the headers Upgrade and Connection.")


@router.post("/verify", response_model=Certificate, openapi_extra=json_body("VerifyRequest", at_rest=_VERIFY))
async def verify(request: Request, state: AppState) -> Response:
    """Compute the certificate of a point that came from anywhere."""
    body = await read_body(request.receive, state.settings.max_body_bytes)
    return Response(await state.solves.verify(body), media_type=_JSON)
