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

from lisco_core.errors import UnavailableError
from lisco_core.jobs.leases import Lease, LeaseLostError, Leases
from lisco_core.settings import Settings

log = logging.getLogger(__name__)


def tick_s(settings: Settings) -> float:
    """How often to renew a lease and look for work."""
    return min(1.0, settings.lease_s / 5)


class Runner:
    def __init__(self, leases: Leases, settings: Settings, *, niceness: int = 0) -> None:
        self.id = f"{socket.gethostname()}-{os.getpid()}-{uuid.uuid4().hex[:6]}"
        self.is_stopping = False
        self._leases = leases
        self._settings = settings
        self._niceness = niceness

    def stop(self) -> None:
        """Have ``run`` hand its job back within a tick. Safe in a signal handler."""
        self.is_stopping = True

    def run(self, lease: Lease) -> None:
        """Return when the job has ended, was lost or was handed back. No trainer is left running."""
        log.info("Starting a job", extra=lease._asdict())
        # Its own process group keeps Ctrl-C from the trainer. It ends when the pipe to it closes.
        command = [sys.executable, "-P", "-m", "lisco_core.jobs.trainer"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, process_group=0) as trainer:
            try:
                self._brief(trainer, lease)
                cause = self._watch(trainer, lease)
            finally:
                trainer.kill()
        # If the database is down, the lease runs out instead.
        with contextlib.suppress(UnavailableError):
            if self.is_stopping:
                self._leases.hand_back(lease)
            elif cause is not None:
                self._leases.abandon(lease, cause)

    def _brief(self, trainer: subprocess.Popen[bytes], lease: Lease) -> None:
        """Send the lease and the settings by pipe: a command line would show the database password."""
        needed = set(Settings.model_fields) - {"api_key", "solve_key", "broker_url"}
        brief = {"lease": lease, "settings": self._settings.model_dump(mode="json", include=needed)}
        assert trainer.stdin is not None
        with contextlib.suppress(BrokenPipeError, ProcessLookupError):
            os.setpriority(os.PRIO_PROCESS, trainer.pid, os.nice(0) + self._niceness)
            trainer.stdin.write(json.dumps(brief).encode() + b"\n")

    def _watch(self, trainer: subprocess.Popen[bytes], lease: Lease) -> str | None:
        """Renew the lease while training advances. Returns what went wrong, if the job is still ours."""
        while not self.is_stopping:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return _describe_exit(trainer.wait(tick_s(self._settings)))
            try:
                quiet_s = self._leases.renew(lease)
            except LeaseLostError:
                log.info("The job has ended or passed on", extra=lease._asdict())
                return None
            except UnavailableError:
                continue
            if quiet_s > self._settings.stall_s:
                return f"training made no progress for {self._settings.stall_s:g} s (LISCO_STALL_S)"
        return None


def _describe_exit(code: int) -> str:
    if code == -signal.SIGKILL:
        return "the trainer was killed, perhaps for lack of memory; a smaller batch_size needs less"
    return f"the trainer died of signal {-code}" if code < 0 else f"the trainer exited with code {code}"
