"""A Celery worker with one task: claim the job that a message names, or a chunk of it, and run it."""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
from typing import Any

from lisco_core.errors import InvalidInputError, LiscoError, UnavailableError
from lisco_core.jobs import workers
from lisco_core.jobs.broker import GPU_QUEUE, QUEUE, TASK, Broker, create_celery
from lisco_core.jobs.chunks import ChunkLeases
from lisco_core.jobs.leases import Leases
from lisco_core.jobs.loop import Loop
from lisco_core.jobs.queue import can_train
from lisco_core.jobs.runner import Runner, tick_s
from lisco_core.registry.database import Database
from lisco_core.settings import Settings
from worker.health import heartbeat_file

log = logging.getLogger(__name__)


class Worker:
    def __init__(self, settings: Settings) -> None:
        if not settings.broker_url:
            raise InvalidInputError.at(
                "LISCO_BROKER_URL",
                "is not set. A worker needs the API's broker and database. Without a broker, `lisco serve` "
                "trains by itself and needs no worker.",
            )
        if not can_train():
            raise LiscoError("A worker needs the extra `train`: pip install '.[train,cluster]'")
        self._settings = settings
        self._has_gpu = _select_gpu(settings)
        self._database = Database(settings)
        self._broker = Broker(self._database, settings)
        self._leases = Leases(self._database, settings)
        self._chunks = ChunkLeases(self._database, settings)
        self._runner = Runner(settings)

    def run(self) -> int:
        """Take jobs until SIGTERM or Ctrl-C, then hand back the running one. Returns the exit code."""
        from celery import signals

        self._database.migrate()
        self._settings.home.mkdir(0o700, parents=True, exist_ok=True)
        celery = create_celery(self._settings)

        @celery.task(name=TASK)
        def train(job_id: str) -> None:
            self._take(job_id)

        signals.setup_logging.connect(_keep_our_logging)
        signals.worker_shutting_down.connect(self._on_shutdown)
        queues = [GPU_QUEUE, QUEUE] if self._has_gpu else [QUEUE]
        # The solo pool forks nothing, which keeps CUDA usable. The trainer is a process of its own anyway.
        consumer = celery.Worker(
            hostname=f"lisco@{self._runner.id}",
            queues=queues,
            pool="solo",
            concurrency=1,
            quiet=True,
            redirect_stdouts=False,
            without_gossip=True,
            without_heartbeat=True,
            without_mingle=True,
        )
        reconciler = Loop("reconciler", self._reconcile, tick_s(self._settings))
        reconciler.start()
        log.info("Waiting for jobs", extra={"worker": self._runner.id, "queues": queues})
        try:
            consumer.start()
        finally:
            reconciler.stop(self._settings.database_timeout_s)
            with contextlib.suppress(UnavailableError):
                workers.retire(self._database, self._runner.id)
        return consumer.exitcode or 0

    def _take(self, job_id: str) -> None:
        # A job that is not claimed here stays queued, and is sent again.
        with contextlib.suppress(UnavailableError):
            if self._runner.is_stopping:
                return
            if lease := self._leases.claim(job_id, self._runner.id):
                self._runner.run(self._leases, lease)
            elif share := self._chunks.claim(job_id, self._runner.id):
                self._runner.run(self._chunks, share)
            else:
                log.info("Ignored a message for a job that is not queued", extra={"job": job_id})

    def _reconcile(self) -> None:
        workers.announce(self._database, self._runner.id, self._has_gpu, self._settings.lease_s)
        self._leases.reclaim_expired()
        self._broker.send_due()
        if self._broker.is_up:
            heartbeat_file(self._settings).touch()

    def _on_shutdown(self, **_: Any) -> None:
        self._runner.stop()


def _keep_our_logging(**_: Any) -> None:
    """Celery leaves logging alone when this signal has a receiver."""


def _select_gpu(settings: Settings) -> bool:
    """Whether trainers here will use a GPU. Another process asks torch, so that this one stays small."""
    if settings.worker_device == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
        return False
    if settings.worker_device == "auto" and not shutil.which("nvidia-smi"):
        return False
    probe = "import sys; from lisco_core.training.device import gpu_fault; sys.exit(gpu_fault())"
    found = subprocess.run([sys.executable, "-P", "-c", probe], check=False).returncode == 0
    if settings.worker_device == "cuda" and not found:
        raise InvalidInputError.at(
            "LISCO_WORKER_DEVICE",
            "is cuda, but torch cannot compute on a GPU. Check the driver, and that torch is a CUDA build for it.",
        )
    return found
