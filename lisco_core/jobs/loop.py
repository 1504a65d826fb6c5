"""A background thread that repeats one step."""

import logging
import threading
from collections.abc import Callable

from lisco_core.errors import UnavailableError

log = logging.getLogger(__name__)


class Loop:
    """Calls ``step`` every ``interval_s``, or sooner when woken, and outlives its errors."""

    def __init__(self, name: str, step: Callable[[], None], interval_s: float) -> None:
        self._step = step
        self._interval_s = interval_s
        self._woken = threading.Event()
        self._is_stopping = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self, timeout_s: float) -> None:
        """Let the present step finish, waiting at most ``timeout_s`` for it."""
        self._is_stopping = True
        self.wake()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def _run(self) -> None:
        while not self._is_stopping:
            try:
                self._step()
            except UnavailableError:
                pass  # the outage was logged when it began
            except Exception:
                log.exception("A background step failed", extra={"loop": self._thread.name})
            self._woken.wait(self._interval_s)
            self._woken.clear()
