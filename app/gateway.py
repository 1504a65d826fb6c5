"""What every request passes through: access, the body limit, metrics, and the short cuts to /solve and /stream.

It is plain ASGI, because FastAPI's middleware and routing take longer than a typical solve.
"""

import logging
from asyncio import CancelledError
from time import perf_counter

from fastapi import FastAPI
from starlette.types import Message, Receive, Scope, Send

from app.access import KeyAccess, KeylessAccess
from app.bodies import read_body, too_large
from app.errors import error_response
from app.metrics import OTHER
from app.state import State
from lisco_core.errors import LiscoError, NotFoundError

logger = logging.getLogger("app.access_log")

_JSON = (b"content-type", b"application/json")


class Gateway:
    def __init__(self, api: FastAPI, state: State) -> None:
        self._api = api
        self._solve = state.solves.solve
        self._streams = state.streams
        self._count = state.metrics.count_request
        settings = state.settings
        self._limit = settings.max_body_bytes
        self._sweep_limit = settings.max_sweep_bytes, "LISCO_MAX_SWEEP_BYTES"
        self._log_requests = settings.access_log
        keys = [key and key.get_secret_value() for key in (settings.api_key, settings.solve_key)]
        self._access = (
            KeyAccess(keys[0] or None, keys[1] or None)
            if any(keys)
            else KeylessAccess(settings.allowed_hosts, settings.allow_open_bind and not settings.allowed_hosts)
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await (self._stream if scope["type"] == "websocket" else self._api)(scope, receive, send)
            return
        started = perf_counter()
        path, method = scope["path"], scope["method"]
        is_solve = path == "/solve" and method == "POST"
        try:
            headers = dict(scope["headers"])
            self._access.check(path, headers)
            limit, setting = self._sweep_limit if path == "/sweeps" else (self._limit, "LISCO_MAX_BODY_BYTES")
            if int(headers.get(b"content-length", 0)) > limit:
                raise too_large(limit, setting)
            if is_solve:
                answer = await self._solve(await read_body(receive, self._limit))
                status, length = 200, (b"content-length", b"%d" % len(answer))
                await send({"type": "http.response.start", "status": 200, "headers": (_JSON, length)})
                await send({"type": "http.response.body", "body": answer})
            else:
                status = await self._route(scope, receive, send)
        except (Exception, CancelledError) as error:
            response = error_response(error)
            status = response.status_code
            await response(scope, receive, send)
        self._note(method, path, path if is_solve else getattr(scope.get("route"), "path", OTHER), status, started)

    async def _stream(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The handshake is checked, refused and counted as any request is."""
        started, path = perf_counter(), scope["path"]
        route = path if path == "/stream" else OTHER
        await receive()
        try:
            self._access.check(path, dict(scope["headers"]))
            if route == OTHER:
                raise NotFoundError(f"There is no WebSocket at {path[:200]}. The only one is /stream.")
            self._streams.check_room()
        except LiscoError as error:
            response = error_response(error)
            await response(scope, receive, send)
            self._note("GET", path, route, response.status_code, started)
        else:
            self._note("GET", path, route, 101, started)
            await self._streams.serve(receive, send)

    def _note(self, method: str, path: str, route: str, status: int, started: float) -> None:
        seconds = perf_counter() - started
        self._count(method, route, status, seconds)
        if self._log_requests:
            fields = {
                "method": method,
                "path": path,
                "status": status,
                "duration_ms": round(1000 * seconds, 3),
            }
            logger.info("Request", extra=fields)

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> int:
        """Hand the request to FastAPI, and return the status of its answer."""
        status = 0

        async def send_and_note(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._api(scope, receive, send_and_note)
        except (Exception, CancelledError):
            # Starlette raises an error again after our handler has logged it and answered if it still could.
            if not status:
                raise
        return status
