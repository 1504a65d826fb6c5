"""Runs one claimed job in a fresh process and keeps its lease. The API and the Celery worker share it."""

import contextlib
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import uuid
from typing import Any

from lisco_core.errors import UnavailableError
from lisco_core.jobs.chunks import ChunkLeases
from lisco_core.jobs.leases import LeaseLostError, Leases
from lisco_core.settings import Settings

log = logging.getLogger(__name__)


def tick_s(settings: Settings) -> float:
    """How often to renew a lease and look for work."""
    return min(1.0, settings.lease_s / 5)


class Runner:
    def __init__(self, settings: Settings, *, niceness: int = 0) -> None:
        self.id = f"{socket.gethostname()}-{os.getpid()}-{uuid.uuid4().hex[:6]}"
        self.is_stopping = False
        self._settings = settings
        self._niceness = niceness

    def stop(self) -> None:
        """Have ``run`` hand its job back within a tick. Safe in a signal handler."""
        self.is_stopping = True

    def run(self, leases: Leases | ChunkLeases, lease: Any) -> None:
        """Return when the job has ended, was lost or was handed back. No child is left running."""
        log.info("Starting a job", extra=lease._asdict())
        # Its own process group keeps Ctrl-C from the child. It ends when the pipe to it closes.
        command = [sys.executable, "-P", "-m", f"lisco_core.jobs.{leases.process}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, process_group=0) as child:
            try:
                self._brief(child, lease)
                cause = self._watch(child, leases, lease)
            finally:
                child.kill()
        # If the database is down, the lease runs out instead.
        with contextlib.suppress(UnavailableError):
            if self.is_stopping:
                leases.hand_back(lease)
            elif cause is not None:
                leases.abandon(lease, cause)

    def _brief(self, child: subprocess.Popen[bytes], lease: Any) -> None:
        """Send the lease and the settings by pipe: a command line would show the database password."""
        needed = set(Settings.model_fields) - {"api_key", "solve_key", "broker_url"}
        brief = {"lease": lease, "settings": self._settings.model_dump(mode="json", include=needed)}
        assert child.stdin is not None
        with contextlib.suppress(BrokenPipeError, ProcessLookupError):
            os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + self._niceness)
            child.stdin.write(json.dumps(brief).encode() + b"\n")

    def _watch(self, child: subprocess.Popen[bytes], leases: Leases | ChunkLeases, lease: Any) -> str | None:
        """Renew the lease while the child advances. Returns what went wrong, if the job is still ours."""
        while not self.is_stopping:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return _describe_exit(leases.process, child.wait(tick_s(self._settings)))
            try:
                quiet_s = leases.renew(lease)
            except LeaseLostError:
                log.info("The job has ended or passed on", extra=lease._asdict())
                return None
            except UnavailableError:
                continue
            if quiet_s > self._settings.stall_s:
                return f"the {leases.process} made no progress for {self._settings.stall_s:g} s (LISCO_STALL_S)"
        return None


def _describe_exit(process: str, code: int) -> str:
    if code == -signal.SIGKILL:
        advice = "; a smaller batch_size needs less" * (process == "trainer")
        return f"the {process} was killed, perhaps for lack of memory{advice}"
    return f"the {process} died of signal {-code}" if code < 0 else f"the {process} exited with code {code}"
