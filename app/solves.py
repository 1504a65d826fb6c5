"""From the body of a solve, a batch or a verification to the body of its answer."""

import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import orjson

from app.bodies import SMALL_BODY_BYTES, parse
from app.metrics import Metrics
from app.pool import Pool
from app.schemas import BatchRequest, SolveOptions, SolveRequest, VerifyRequest
from lisco_core.errors import LimitError
from lisco_core.jobs.service import Service
from lisco_core.options import DEFAULTS
from lisco_core.problems.inputs.values import flatten_many
from lisco_core.problems.nlp import Vector
from lisco_core.settings import Settings
from lisco_core.solving import Answer, Solver
from lisco_core.solving.lazy_answer import is_outside_range

# A batch is solved and sent in parts of about this many numbers. That bounds the memory it takes, and other
# requests get their turn between the parts.
_NUMBERS_PER_PART = 50_000
_MAX_ROWS_PER_PART = 256
# What an instance gets when its batch has used up its time: enough to report the starting point.
_LEAST_TIME_MS = 1e-3


class Solves:
    def __init__(self, settings: Settings, service: Service, pool: Pool, metrics: Metrics) -> None:
        self._settings = settings
        self._cache = service.cache
        self._record = service.recorder.record if settings.traffic_samples else None
        self._pool = pool
        self._metrics = metrics
        self._default_time_limit_ms = min(settings.default_time_limit_ms, settings.max_time_limit_ms)

    async def solve(self, body: bytes) -> bytes:
        """A hop to a thread costs more than most solves do, so the event loop tries briefly first."""
        if len(body) <= SMALL_BODY_BYTES:
            request = parse(body, SolveRequest)
            solver = self._cache.get(request.problem, request.version, request.alias)
            if solver is not None:
                answer = solver.solve_quickly(request.parameters, **self.options(request))
                if answer is not None:
                    return self._report(solver, request.parameters, answer, request)
        return await self._pool.run(self._solve, body)

    async def solve_batch(self, body: bytes) -> AsyncIterator[bytes]:
        """Raises what is wrong with the request now, and returns the answer as a stream."""
        parts = self._batch_parts(body)
        first = await self._pool.run(next, parts)

        async def stream() -> AsyncIterator[bytes]:
            yield b'{"results":[' + first
            while part := await self._pool.resume(next, parts, b""):
                yield b"," + part
            yield b"]}"

        return stream()

    async def verify(self, body: bytes) -> bytes:
        return await self._pool.run(self._verify, body)

    def _solve(self, body: bytes) -> bytes:
        request = parse(body, SolveRequest)
        solver = self._cache.load(request.problem, request.version, request.alias)
        answer = solver.solve(request.parameters, **self.options(request))
        return self._report(solver, request.parameters, answer, request)

    def _verify(self, body: bytes) -> bytes:
        request = parse(body, VerifyRequest)
        solver = self._cache.load(request.problem, request.version, request.alias)
        certificate = solver.verify(request.parameters, request.primal, dict(request.dual), request.tolerance)
        return orjson.dumps(certificate.to_dict())

    def _batch_parts(self, body: bytes) -> Iterator[bytes]:
        limit = self._settings.max_batch
        # Each instance opens a brace, so a batch far past the limit need not be parsed.
        request = parse(body, BatchRequest) if body.count(b"{") <= limit + 10_000 else None
        if request is None or len(request.parameters) > limit:
            raise LimitError.at(
                "parameters", f"has more than {limit} instances (LISCO_MAX_BATCH). Split it, or use POST /sweeps."
            )
        options = self.options(request)
        solver = self._cache.load(request.problem, request.version, request.alias)
        if not request.parameters:
            yield b""
            return
        nlp = solver.nlp
        rows = flatten_many(nlp.parameters, request.parameters, "parameters", nlp.parameter_default)
        numbers = nlp.unknowns * (1 + rows.shape[1] * bool(options["sensitivities"]))
        step = max(1, min(_MAX_ROWS_PER_PART, _NUMBERS_PER_PART // numbers))
        deadline = time.monotonic() + self._settings.max_time_limit_ms / 1000
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            solved = zip(part, _solve_before(deadline, solver, part, options), strict=True)
            yield b",".join(self._report(solver, p, answer, request) for p, answer in solved)

    def options(self, request: SolveOptions) -> dict[str, Any]:
        """The request's options, as the solver takes them."""
        initial: dict[str, Any] | None = None
        if (start := request.initial) is not None:
            initial = {"primal": start.primal} | ({"dual": dict(start.dual)} if start.dual else {})
        options = {name: getattr(request, name) for name in DEFAULTS}
        options["sensitivities"] = request.sensitivities_of or request.sensitivities
        return options | {"time_limit_ms": self.time_limit_ms(request.time_limit_ms), "initial": initial}

    def time_limit_ms(self, asked: float | None) -> float:
        time_limit_ms = asked or self._default_time_limit_ms
        if time_limit_ms > self._settings.max_time_limit_ms:
            raise LimitError.at(
                "time_limit_ms",
                f"is {time_limit_ms:g}, and this server allows at most {self._settings.max_time_limit_ms} "
                "(LISCO_MAX_TIME_LIMIT_MS).",
            )
        return time_limit_ms

    def note(self, solver: Solver, parameters: Any, answer: Answer, request: SolveOptions) -> None:
        """Add a solve to the metrics and the traffic."""
        self._metrics.count_solve(solver.name, answer.status, answer.solved_by, answer.solve_time_ms / 1000)
        is_outside = is_outside_range(answer)
        if is_outside:
            self._metrics.count_outside(solver.name)
        if self._record is not None and request.record:
            self._record(solver, parameters, answer, is_outside, request.method)

    def _report(self, solver: Solver, parameters: Any, answer: Answer, request: SolveOptions) -> bytes:
        self.note(solver, parameters, answer, request)
        return answer.to_json()


def _solve_before(deadline: float, solver: Solver, rows: Vector, options: dict[str, Any]) -> list[Answer]:
    """Solve ``rows`` by ``deadline``, although the solver's time limit is per instance.

    Each instance first gets an equal share of the time that is left. Those that needed more then get their
    full limit, one after the other, while time remains.
    """

    def limited(instances: int) -> dict[str, Any]:
        share_ms = max(_LEAST_TIME_MS, 1000 * (deadline - time.monotonic()) / instances)
        return options | {"time_limit_ms": min(options["time_limit_ms"], share_ms)}

    first_try = limited(len(rows))
    answers = list(solver.solve_batch(rows, **first_try))
    for index, answer in enumerate(answers):
        if answer.status == "time_limit" and (retry := limited(1))["time_limit_ms"] > first_try["time_limit_ms"]:
            answers[index] = solver.solve(rows[index], **retry)
    return answers
