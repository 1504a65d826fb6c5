"""``/stream``: a WebSocket on which each instance starts from the answer before it. docs/streams.md has its frames."""

import asyncio
import contextlib
import math
import sys
from time import monotonic
from typing import Any

import numpy as np
from starlette.types import Message, Receive, Send

from app.bodies import SMALL_BODY_BYTES, parse
from app.description import describe_stream
from app.errors import BusyError, error_response
from app.pool import Pool
from app.schemas import StreamRequest, StreamStep
from app.solves import Solves
from lisco_core.errors import InvalidInputError, UnavailableError
from lisco_core.problems.inputs.values import flatten
from lisco_core.problems.nlp import Vector
from lisco_core.registry.cache import SolverCache
from lisco_core.results.answer import to_json
from lisco_core.settings import Settings
from lisco_core.solving import Answer
from lisco_core.solving.frames import FrameWriter

_POLICY_VIOLATION = 1008
_FLOAT = np.dtype(np.float64)

_Answered = tuple[Message, Vector, Answer]  # the reply, and the parameters and the answer that are in it


class Streams:
    def __init__(self, settings: Settings, cache: SolverCache, solves: Solves, pool: Pool) -> None:
        self._settings = settings
        self._cache = cache
        self._solves = solves
        self._pool = pool
        self._open = 0

    def check_room(self) -> None:
        if self._open >= self._settings.max_streams:
            raise BusyError(f"{self._open} streams are open, which is the limit (LISCO_MAX_STREAMS).")

    def set_switch_interval(self) -> None:
        """The event loop waits this long for the GIL at each step while a thread runs Python. The default is 5 ms.

        A frame takes several steps and may be due in a millisecond. The shorter wait slows threads that compete.
        """
        sys.setswitchinterval(5e-5 if self._open else 5e-4)

    async def serve(self, receive: Receive, send: Send) -> None:
        """Accept the connection, and return when it has ended."""
        self._open += 1
        self.set_switch_interval()
        connection = _Connection(receive, send)
        watchdog = asyncio.create_task(connection.close_when_idle(self._settings.stream_idle_s))
        try:
            with contextlib.suppress(OSError):  # the client has gone
                await send({"type": "websocket.accept"})
                await self._converse(connection)
        finally:
            self._open -= 1
            self.set_switch_interval()
            watchdog.cancel()

    async def _converse(self, connection: "_Connection") -> None:
        if (frame := await connection.receive()) is None:
            return
        try:
            session = await self._pool.run(_Session, frame, self._cache, self._solves)
        except Exception as error:
            await connection.close(error)
            return
        await connection.send(_text(session.description))
        while (frame := await connection.receive()) is not None:
            try:
                reply, p, answer = session.answer_quickly(frame) or await self._pool.run(session.answer, frame)
            except Exception as error:
                await connection.send(_refusal(error))
            else:
                await connection.send(reply)
                self._solves.note(session.solver, p, answer, session.request)  # once the client has its answer


class _Connection:
    """One timer watches it throughout, since a timeout for each frame would take as long as a solve."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self._idle_since = monotonic()
        self._is_closed = False

    async def receive(self) -> bytes | str | None:
        """The next frame, or None at the end."""
        message = await self._receive()
        self._idle_since = math.inf
        if self._is_closed:
            return None
        return message["bytes"] if message.get("bytes") is not None else message.get("text")

    async def send(self, message: Message) -> None:
        self._idle_since = monotonic()
        await self._send(message)

    async def close(self, cause: Exception) -> None:
        self._is_closed = True
        await self._send(_refusal(cause))
        await self._send({"type": "websocket.close", "code": _POLICY_VIOLATION})

    async def close_when_idle(self, limit_s: float) -> None:
        while (left := self._idle_since + limit_s - monotonic()) > 0:
            await asyncio.sleep(min(left, limit_s))
        with contextlib.suppress(OSError):
            await self.close(UnavailableError(f"The stream was idle for {limit_s:g} s (LISCO_STREAM_IDLE_S)."))


class _Session:
    """It holds its solver, so no alias, deletion or eviction changes the version that answers."""

    def __init__(self, opening: bytes | str, cache: SolverCache, solves: Solves) -> None:
        if not isinstance(opening, str):
            raise InvalidInputError.at("frame", 'the first must be JSON text, such as {"problem": "NAME"}.')
        self.request = request = parse(opening.encode(), StreamRequest)
        self.solver = solver = cache.load(request.problem, request.version, request.alias)
        self._solves = solves
        self._stream = solver.stream(audit=request.audit, **solves.options(request))
        self._was_quick = False
        self._writer = FrameWriter(solver.layout, request.outputs)
        self._entries = solver.kkt.np
        self.description = to_json(describe_stream(solver, request) | {"doubles": self._writer.doubles})

    def answer_quickly(self, frame: bytes | str) -> _Answered | None:
        """For the event loop. None leaves the frame to `answer`, as after a slow call: a try that fails is lost."""
        if not self._was_quick:
            return None
        if isinstance(frame, bytes):
            p, is_binary = self._doubles(frame), True
        elif len(frame) <= SMALL_BODY_BYTES and (step := parse(frame.encode(), StreamStep)).is_plain:
            p, is_binary = self._flat(step), step.binary
        else:
            return None
        answer = self._stream.solve_quickly(p)
        return None if answer is None else self._reply(p, answer, is_binary, is_routine=True)

    def answer(self, frame: bytes | str) -> _Answered:
        if isinstance(frame, bytes):
            p = self._doubles(frame)
            return self._reply(p, self._stream.solve(p), is_binary=True)
        step = parse(frame.encode(), StreamStep)
        p = self._flat(step)
        time_limit_ms = step.time_limit_ms and self._solves.time_limit_ms(step.time_limit_ms)
        if step.reset:
            self._stream.reset()
        initial = step.initial.model_dump(exclude_none=True) if step.initial else None
        return self._reply(p, self._stream.solve(p, initial=initial, time_limit_ms=time_limit_ms), step.binary)

    def _doubles(self, frame: bytes) -> Vector:
        if len(frame) != 8 * self._entries:
            expected = f"{8 * self._entries}: a double for each entry of the parameters"
            raise InvalidInputError.at("frame", f"has {len(frame)} bytes, but needs {expected}.")
        return np.ndarray(self._entries, _FLOAT, frame)

    def _flat(self, step: StreamStep) -> Vector:
        nlp = self.solver.nlp
        return flatten(nlp.parameters, step.parameters, "parameters", nlp.parameter_default)

    def _reply(self, p: Vector, answer: Any, is_binary: bool, is_routine: bool = False) -> _Answered:
        self._was_quick = is_routine or answer.solve_time_ms < 1
        if is_binary:
            return {"type": "websocket.send", "bytes": self._writer.write(answer, is_routine)}, p, answer
        return _text(answer.to_json()), p, answer


def _text(body: bytes) -> Message:
    return {"type": "websocket.send", "text": body.decode()}


def _refusal(error: Exception) -> Message:
    return _text(bytes(error_response(error).body))
