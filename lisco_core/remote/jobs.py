"""Jobs on a server: training, and sweeps."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import httpx

from lisco_core.errors import LiscoError, SweepError, TrainingError, UnavailableError
from lisco_core.progress_bar import ProgressBar
from lisco_core.results.files import FilePath, table_format, write_file
from lisco_core.results.progress import Progress

if TYPE_CHECKING:
    from lisco_core.client import Client

_POLL_EVERY_S = 0.5
# A job outlives a restart of the server, so `wait` does too.
_OUTAGE_S = 120.0


class _Job:
    """``record`` is its body as last read."""

    _route: str
    _failure: type[LiscoError]

    def __init__(self, client: "Client", record: dict[str, Any]) -> None:
        self._client = client
        self._path = f"{self._route}/{record['id']}"
        self.record = record

    def __repr__(self) -> str:
        return f"{type(self).__name__}(id={self.id!r}, state={self.state!r}, version={self.version})"

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def state(self) -> str:
        return self.record["state"]

    @property
    def version(self) -> int | None:
        """The version that a sweep uses, or that a training job made once it has succeeded."""
        return self.record["version"]

    def refresh(self) -> Self:
        self.record = self._client._json("GET", self._path)
        return self

    def cancel(self) -> Self:
        self.record = self._client._json("POST", f"{self._path}/cancel")
        return self

    def delete(self) -> None:
        self._client._request("DELETE", self._path)

    def wait(self, timeout_s: float | None = None, *, progress: bool = True) -> Self:
        """Wait until the job has succeeded.

        Raises `TrainingError` or `SweepError` if it fails or is cancelled, and `TimeoutError` after ``timeout_s``,
        which leaves it running.
        """
        started = last_heard = time.monotonic()
        with ProgressBar(visible=progress) as bar:
            while self.state in ("queued", "running"):
                if self.state == "queued" or self.record["waiting_for"] or not self._show(bar):
                    bar.say(self.record["waiting_for"] or "starting")
                if timeout_s is not None and time.monotonic() - started >= timeout_s:
                    raise TimeoutError(f"Job {self.id} is still {self.state} after {timeout_s:g} s.")
                time.sleep(_POLL_EVERY_S)
                try:
                    self.refresh()
                    last_heard = time.monotonic()
                except UnavailableError:
                    if time.monotonic() - last_heard > _OUTAGE_S:
                        raise
            if self.state != "succeeded":
                ending = f"failed: {self.record['error']}" if self.state == "failed" else "was cancelled."
                raise self._failure(f"Job {self.id} {ending}")
            bar.say("done", 1.0)
        return self

    def _show(self, bar: ProgressBar) -> bool:
        """Returns whether there is progress to show."""
        raise NotImplementedError


class TrainingJob(_Job):
    _route, _failure = "/train", TrainingError

    def _show(self, bar: ProgressBar) -> bool:
        if self.record["progress"]:
            bar.show(Progress(**self.record["progress"]))
        return bool(self.record["progress"])


class SweepJob(_Job):
    _route, _failure = "/sweeps", SweepError

    def table(self) -> Any:
        """The answers of a sweep that has succeeded, as an Arrow table."""
        from lisco_core.results.columns import from_parquet

        return from_parquet(b"".join(self.parts("parquet")))

    def save(self, path: FilePath) -> Path:
        """Write them to a file as they come, as CSV or Parquet by its suffix."""
        return write_file(path, self.parts(table_format(path)))

    def parts(self, form: str) -> Iterator[bytes]:
        """The bytes of that file."""
        response = self._client._request("GET", f"{self._path}/table", params={"format": form}, stream=True)
        try:
            yield from response.iter_bytes()
        except httpx.TransportError as error:
            raise UnavailableError(f"The download of sweep {self.id} broke off: {error}. Try again.") from error
        finally:
            response.close()

    def _show(self, bar: ProgressBar) -> bool:
        bar.count(self.record["done"], self.record["rows"])
        return True
