"""A client for a LISCO server, with NumPy in and out."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx

from lisco_core import errors
from lisco_core.errors import InvalidInputError, LiscoError, UnavailableError
from lisco_core.problems.inputs.files import read_document
from lisco_core.problems.inputs.instances import read_instances
from lisco_core.problems.inputs.sending import Sender, encode
from lisco_core.progress_bar import ProgressBar
from lisco_core.remote.jobs import SweepJob, TrainingJob
from lisco_core.remote.refusals import UncertifiedError, error_of, require_certified
from lisco_core.remote.stream import RemoteStream
from lisco_core.remote.websocket import WebSocket, upgrade_headers
from lisco_core.results.answer import Answer, AnswerList, Certificate

__all__ = ["Client", "TrainingJob", "UncertifiedError"]

Values = Mapping[str, Any]
Record = dict[str, Any]

_ERRORS: dict[int, type[LiscoError]] = {
    404: errors.NotFoundError,
    409: errors.ConflictError,
    413: errors.LimitError,
    422: InvalidInputError,
    429: UnavailableError,
    502: UnavailableError,
    503: UnavailableError,
    504: UnavailableError,
}
_BATCH_ROWS = 2000  # in one request
_UPLOADED_ROWS = 20_000  # in one row group


class Client:
    """``key`` defaults to LISCO_API_KEY, and then to LISCO_SOLVE_KEY.

    ``**options`` are the fields of the route's request. The server's refusals are raised as the exceptions of
    `lisco_core.errors`, with its ``code``, ``message`` and ``details``.
    """

    def __init__(
        self, url: str = "http://127.0.0.1:8000", key: str | None = None, *, timeout_s: float | None = 330.0
    ) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InvalidInputError.at("url", "must look like http://127.0.0.1:8000.")
        if key is None:
            key = os.environ.get("LISCO_API_KEY") or os.environ.get("LISCO_SOLVE_KEY") or ""
        key = key.strip()
        if not key.isprintable():
            raise InvalidInputError.at("key", "holds a line break or another control character.")
        self._server = address.netloc.decode()
        self._http = httpx.Client(
            base_url=address,
            headers={b"Authorization": f"Bearer {key}".encode()} if key else {},
            timeout=httpx.Timeout(timeout_s, connect=10.0),
            # A proxy from the environment cannot reach this machine's loopback. With a transport, httpx uses none.
            transport=httpx.HTTPTransport() if address.host in ("127.0.0.1", "localhost", "::1") else None,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def solve(self, problem: str, parameters: Any = None, *, check: bool = True, **options: Any) -> Answer:
        """Solve one instance. Raises `UncertifiedError` unless it is certified or ``check`` is false."""
        sender = self._sender(problem, options)
        body = _request_of(problem, options, sender) | {"parameters": sender.instance(parameters, "parameters")}
        answer = Answer.from_dict(self._json("POST", "/solve", body))
        if check:
            require_certified([answer])
        return answer

    def solve_batch(
        self, problem: str, parameters: Any, *, check: bool = True, progress: bool = True, **options: Any
    ) -> AnswerList:
        """Solve any number of instances, in as many requests as that takes, all with one version.

        Raises `UncertifiedError` unless all are certified or ``check`` is false.
        """
        sender = self._sender(problem, options)
        rows, body = sender.instances(parameters, "parameters"), _request_of(problem, options, sender)
        if len(rows) > _BATCH_ROWS:  # a wrong row is named now, and by its place in the whole
            known = None
            with contextlib.suppress(LiscoError):  # the solve key needs a stream for this, which a proxy may not pass
                known = sender.parameters()
            if known is not None:
                read_instances(known, rows)
        answers, size = AnswerList(), _BATCH_ROWS
        with ProgressBar(progress, delay_s=1) as bar:
            while len(answers) < len(rows) or not rows:
                part = rows[len(answers) : len(answers) + size]
                try:
                    results = self._json("POST", "/solve/batch", body | {"parameters": part})["results"]
                except errors.LimitError as error:
                    if len(part) <= 1 or any(field not in ("parameters", "body") for field, _ in error.details):
                        raise
                    size = len(part) // 2
                    continue
                if not results:
                    break
                answers += map(Answer.from_dict, results)
                body |= {"version": answers[0].version, "alias": None}
                bar.count(len(answers), len(rows))
        if check:
            require_certified(answers)
        return answers

    def stream(self, problem: str, *, check: bool = True, **options: Any) -> RemoteStream:
        """Open a stream, in which each instance starts from the answer before it. Use it in ``with``."""
        opening = _request_of(problem, options, self._sender(problem, options))
        response = self._request("GET", "/stream", headers=upgrade_headers(), stream=True)
        return RemoteStream(WebSocket(response, self._http.timeout.read), opening, check)

    def verify(self, problem: str, parameters: Any, primal: Values, dual: Values | None, **options: Any) -> Certificate:
        """The certificate of any point. A point that fails is a result here, and raises nothing."""
        sender = self._sender(problem, options)
        body = {"problem": problem, "parameters": sender.instance(parameters, "parameters")}
        body |= sender.point({"primal": primal, "dual": {} if dual is None else dual}) | options
        return Certificate.from_dict(self._json("POST", "/verify", body))

    def register(self, document: Values | str | Path) -> Record:
        """Register a document, or the JSON or YAML file at a path. Returns name, version and warnings."""
        return self._json(
            "POST", "/problems", read_document(document) if isinstance(document, str | Path) else document
        )

    def problems(self) -> list[Record]:
        return self._json("GET", "/problems")["problems"]

    def describe(self, problem: str, version: int | None = None) -> Record:
        """Sizes, names, shapes, bounds and aliases."""
        return self._json("GET", _path("problems", problem), params=_given(version=version))

    def delete(self, problem: str) -> None:
        self._request("DELETE", _path("problems", problem))

    def delete_version(self, problem: str, version: int) -> None:
        self._request("DELETE", _path("problems", problem, "versions", version))

    def delete_alias(self, problem: str, alias: str) -> None:
        self._request("DELETE", _path("problems", problem, "aliases", alias))

    def traffic(self, problem: str, minutes: int = 60) -> Record:
        """Counts of recent requests, and under ``drift`` whether they have left the training range."""
        return self._json("GET", _path("problems", problem, "traffic"), params={"minutes": minutes})

    def versions(self, problem: str) -> list[Record]:
        return self._json("GET", _path("problems", problem, "versions"))["versions"]

    def version(self, problem: str, version: int) -> Record:
        """One version, with its ``document`` and its training ``report``."""
        return self._json("GET", _path("problems", problem, "versions", version))

    def set_alias(self, problem: str, alias: str, version: int) -> Record:
        """Point an alias at a version. Moving ``default`` promotes or rolls back."""
        return self._json("PUT", _path("problems", problem, "aliases", alias), {"version": version})

    def download(self, problem: str, version: int) -> bytes:
        """The bytes of a version's bundle."""
        return self._request("GET", _path("problems", problem, "versions", version, "bundle")).content

    def export(self, problem: str, version: int, *, small: bool = False) -> bytes:
        """The bytes of a ZIP archive with a version as C."""
        path = _path("problems", problem, "versions", version, "export")
        return self._request("GET", path, params={"small": small}).content

    def upload(self, problem: str, bundle: bytes | str | Path) -> Record:
        """Add a bundle, given as bytes or as a path, as a new version."""
        content = bundle if isinstance(bundle, bytes) else Path(bundle).read_bytes()
        return self._json("POST", _path("problems", problem, "versions"), content)

    def train(self, problem: str, *, idempotency_key: str | None = None, **options: Any) -> TrainingJob:
        """Queue a training job, and return at once."""
        headers = {"Idempotency-Key": quote(idempotency_key)} if idempotency_key else {}
        if options.get("samples") is not None:
            options["samples"] = self._sender(problem, options).instances(options["samples"], "samples")
        return TrainingJob(self, self._json("POST", "/train", {"problem": problem, **options}, headers=headers))

    def job(self, id: str) -> TrainingJob:
        return TrainingJob(self, self._json("GET", _path("train", id)))

    def jobs(self, problem: str | None = None, state: str | None = None, limit: int = 100) -> list[TrainingJob]:
        """Jobs, newest first."""
        body = self._json("GET", "/train", params=_given(problem=problem, state=state, limit=limit))
        return [TrainingJob(self, record) for record in body["jobs"]]

    def cancel(self, id: str) -> TrainingJob:
        return TrainingJob(self, self._json("POST", _path("train", id, "cancel")))

    def promote(self, id: str) -> TrainingJob:
        """Move ``default`` as a job with ``promote=False`` would have."""
        return TrainingJob(self, self._json("POST", _path("train", id, "promote")))

    def delete_job(self, id: str) -> None:
        self._request("DELETE", _path("train", id))

    def sweep(self, problem: str, table: Any, **options: Any) -> SweepJob:
        """Queue a sweep of a file, or of anything that ``solve_batch`` takes. It returns once the table is stored."""
        from lisco_core.results.columns import file_parts  # pyarrow is slow to import
        from lisco_core.sweeps.spool import Spool, spool_table

        with contextlib.ExitStack() as stack:
            content: Iterable[bytes]
            if isinstance(table, str | os.PathLike):
                content = stack.enter_context(Path(table).expanduser().open("rb"))
            else:
                if not isinstance(table, Spool):
                    table = stack.enter_context(spool_table(table, self._sender(problem, options).parameters()))
                content = file_parts(table.chunks(_UPLOADED_ROWS), "parquet")
            query = _given(problem=problem, **options)
            return SweepJob(self, self._json("POST", "/sweeps", content=content, params=query))

    def sweep_job(self, id: str) -> SweepJob:
        return SweepJob(self, self._json("GET", _path("sweeps", id)))

    def sweeps(self, problem: str | None = None, limit: int = 100) -> list[SweepJob]:
        """Sweeps, newest first."""
        body = self._json("GET", "/sweeps", params=_given(problem=problem, limit=limit))
        return [SweepJob(self, record) for record in body["sweeps"]]

    def _sender(self, problem: str, options: Record) -> Sender:
        def describe() -> Record:
            if options.get("document") is not None:  # a job's own, which the server does not have yet
                from lisco_core.problems.build import build_nlp  # imports CasADi

                nlp = build_nlp(options["document"])
                return {
                    "parameters": [b._asdict() | {"default": nlp.parameter_default[b.span]} for b in nlp.parameters]
                }
            return describe_selected(self, problem, options.get("version"), options.get("alias"))

        return Sender(describe)

    def _json(self, method: str, path: str, body: Any = None, **request: Any) -> Record:
        response = self._request(method, path, body, **request)
        try:
            return response.json()
        except ValueError:
            raise LiscoError(f"{self._server} did not answer in JSON. Is it a LISCO server?") from None

    def _request(
        self, method: str, path: str, body: Any = None, stream: bool = False, **request: Any
    ) -> httpx.Response:
        """With ``stream``, the caller reads the response and closes it."""
        if body is not None:
            kind = "application/octet-stream" if isinstance(body, bytes) else "application/json"
            request["headers"] = request.get("headers", {}) | {"Content-Type": kind}
            request["content"] = body if isinstance(body, bytes) else encode(body)
        try:
            response = self._http.send(self._http.build_request(method, path, **request), stream=stream)
            if response.status_code >= 300:
                response.read()
                raise self._refusal(response)
        except httpx.TransportError as error:
            reason = str(error) or type(error).__name__
            raise UnavailableError(f"No answer from {self._server}: {reason}. Is `lisco serve` running?") from error
        return response

    def _refusal(self, response: httpx.Response) -> LiscoError:
        kind = _ERRORS.get(response.status_code, LiscoError)
        try:
            return error_of(response.json(), kind)
        except (ValueError, LookupError, TypeError):
            return kind(f"{self._server} answered HTTP {response.status_code}, and not as LISCO does.")


def describe_selected(client: Client, problem: str, version: int | None, alias: str | None) -> Record:
    """The description of the version that a request with this ``version`` and ``alias`` would use."""
    try:
        found = client.describe(problem, version)
    except LiscoError as error:
        if error.code != "forbidden":
            raise
        with client.stream(problem, version=version, alias=alias) as stream:  # which tells the solve key the shapes
            return stream.description
    if version is not None or alias is None:
        return found
    if alias not in found["aliases"]:
        raise errors.NotFoundError.at(
            "alias", f"{problem} has no alias {alias!r}. It has: {', '.join(found['aliases'])}."
        )
    return client.describe(problem, found["aliases"][alias])


def _request_of(problem: str, options: Record, sender: Sender) -> Record:
    outputs = [options["outputs"]] if isinstance(options.get("outputs"), str) else None
    if isinstance(parts := options.get("sensitivities"), Iterable):
        names = [parts] if isinstance(parts, str) else list(parts)
        options = options | {"sensitivities": bool(names), "sensitivities_of": names or None}
    return {"problem": problem, **options} | _given(
        initial=sender.point(options.get("initial"), "initial."), outputs=outputs
    )


def _path(*segments: str | int) -> str:
    for segment in map(str, segments):
        if "/" in segment or not segment.strip("."):
            raise InvalidInputError(f"{segment!r} cannot be the name of a problem, an alias or a job.")
    return "".join(f"/{quote(str(segment))}" for segment in segments)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
