"""The one error body, and the status that each kind of error gets."""

import json
import logging
from asyncio import CancelledError
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

from lisco_core.errors import (
    ConflictError,
    Detail,
    InvalidInputError,
    LimitError,
    LiscoError,
    NotFoundError,
    UnavailableError,
)

logger = logging.getLogger(__name__)


class UnauthorizedError(LiscoError):
    """The request has no key, or a wrong one."""

    code = "unauthorized"


class ForbiddenError(LiscoError):
    """The request's key, host or origin may not do this."""

    code = "forbidden"


class BodyTooLargeError(LimitError):
    """The body is past ``max_body_bytes``."""


class BusyError(LiscoError):
    """Too much work is waiting already."""

    code = "busy"


class ErrorDetail(BaseModel):
    field: str = Field(description="A dotted path, such as `parameters.x_init`.")
    message: str


class ErrorBody(BaseModel):
    """The body of every answer that is not a success."""

    code: str = Field(description="Stable, for programs: `invalid_input`, `not_found`, `busy` and so on.")
    message: str = Field(description="For people: the field, what was wrong and what would be right.")
    details: list[ErrorDetail]


# A subclass comes before its base.
_STATUSES: dict[type[LiscoError], int] = {
    UnauthorizedError: 401,
    ForbiddenError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    BodyTooLargeError: 413,
    InvalidInputError: 422,
    BusyError: 429,
    UnavailableError: 503,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "5"}}
_MEANINGS = {
    401: "The key is missing or wrong.",
    403: "The key, the `Host` or the `Origin` is not allowed here.",
    404: "No such problem, version, alias or job.",
    409: "The request contradicts what is stored.",
    413: "The body is too large.",
    422: "The request is wrong or past a limit.",
    429: "Too much work is waiting. Try again after `Retry-After` seconds.",
    503: "The service cannot do this now. Try again after `Retry-After` seconds.",
}
ERROR_RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {"model": ErrorBody, "description": meaning} for status, meaning in _MEANINGS.items()
}


def error_response(error: BaseException) -> Response:
    """The answer to a request that raised ``error``."""
    if isinstance(error, CancelledError):  # uvicorn's way to end requests that outlast a shutdown
        error = UnavailableError("The server is shutting down. Send the request again.")
    if isinstance(error, LiscoError):
        status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 422)
        return _respond(status, error.to_dict(), _HEADERS.get(status))
    logger.error("A request failed unexpectedly", exc_info=error)
    message = "LISCO failed through a fault of its own. The server's log has the traceback."
    return _respond(500, {"code": "internal_error", "message": message, "details": []}, None)


def handle_errors(api: FastAPI) -> None:
    """Give FastAPI's own refusals the same body as ours."""

    @api.exception_handler(LiscoError)
    @api.exception_handler(Exception)
    async def raised(request: Request, error: Exception) -> Response:
        return error_response(error)

    @api.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        return error_response(invalid_input([Detail(str(e["loc"][-1]), e["msg"]) for e in error.errors()]))

    @api.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        path, headers = request.scope["path"][:200], {}
        code, message = "invalid_input", str(error.detail)
        if error.status_code == 404:
            code, message = "not_found", f"There is no route {path}. The routes are listed at /docs."
        elif error.status_code == 405:
            headers["Allow"] = allowed = _methods_of(api, request.scope["path"])
            code, message = "method_not_allowed", f"{path} takes {allowed}, not {request.method}."
        return _respond(error.status_code, {"code": code, "message": message, "details": []}, headers)


def _methods_of(api: FastAPI, path: str) -> str:
    """Starlette would name only the first matching route's. Pages are not declared, and take GET."""
    declared = (methods for route, methods in api.openapi()["paths"].items() if compile_path(route)[0].match(path))
    return ", ".join(sorted(next(declared, ["get"]))).upper()


def invalid_input(details: list[Detail]) -> InvalidInputError:
    """One error for several faults, with the first few in its message."""
    return InvalidInputError("; ".join(f"{field}: {text}" for field, text in details[:3]), details[:20])


def _respond(status: int, body: dict[str, Any], headers: Mapping[str, str] | None) -> Response:
    # ASCII escapes can carry any text that a message quotes, even text that UTF-8 cannot.
    return Response(json.dumps(body), status, headers, "application/json")
