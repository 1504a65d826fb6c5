"""One attempt at a job, inside the trainer process: train, judge, publish."""

import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

import safetensors.numpy

from lisco_core.errors import LiscoError, NotFoundError, UnavailableError
from lisco_core.jobs.leases import Lease, LeaseLostError, Leases, Verdict
from lisco_core.problems.build import build_nlp
from lisco_core.problems.nlp import Vector
from lisco_core.registry.bundle import Bundle, read_bundle
from lisco_core.registry.database import Database
from lisco_core.registry.rows import NewVersion
from lisco_core.registry.store import Registry
from lisco_core.settings import Settings
from lisco_core.solving import Solver
from lisco_core.training.evaluation import is_no_worse
from lisco_core.training.options import TrainingOptions
from lisco_core.training.progress import Progress

log = logging.getLogger(__name__)

MAX_HISTORY = 200
_LONGEST_SILENCE_S = 30.0

T = TypeVar("T")


class Attempt:
    def __init__(self, lease: Lease, settings: Settings) -> None:
        database = Database(settings)
        self._lease = lease
        self._settings = settings
        self._leases = Leases(database, settings)
        self._registry = Registry(database, settings)
        self._history: list[dict[str, Any]] = []
        self._next_save = 0.0

    def run(self) -> None:
        try:
            self._train()
        except LeaseLostError:
            log.info("Stopped training: the job is no longer ours", extra=self._lease._asdict())
        except LiscoError as error:
            log.warning("The job failed", extra={**self._lease._asdict(), "cause": error.message})
            _patiently(self._leases.fail, self._lease, error.message)
        except Exception as error:
            log.exception("The job failed", extra=self._lease._asdict())
            message = f"Training stopped on an unexpected {type(error).__name__}: {str(error)[:500]}"
            _patiently(self._leases.fail, self._lease, message)

    def _train(self) -> None:
        from lisco_core.training.run import train  # imports torch

        job, files = _patiently(self._leases.read, self._lease)
        self._history = job.history
        document = _patiently(self._registry.document, job.problem, job.source_version)
        nlp = build_nlp(document, self._settings)
        if "checkpoint" in files:
            log.info("Resuming from a checkpoint", extra=self._lease._asdict())
        model, held_out = train(
            nlp,
            TrainingOptions.model_validate(job.options),
            samples=safetensors.numpy.load(files["samples"])["samples"] if "samples" in files else None,
            checkpoint=files.get("checkpoint"),
            checkpoint_every_s=self._settings.checkpoint_every_s,
            on_progress=self._record,
            on_checkpoint=lambda data: self._try_saving(self._leases.save_checkpoint, data),
        )
        with contextlib.suppress(UnavailableError):
            self._leases.save_history(self._lease, self._history)
        new = NewVersion.of(Bundle(document, model), "trained")
        # Judge the model as API processes will read it.
        self.publish(new, Solver(nlp, read_bundle(new.bundle, trusted=True).model), held_out)

    def publish(self, new: NewVersion, candidate: Solver, held_out: Vector) -> None:
        """Judge the candidate against ``default``, again if that moves meanwhile, and end the job."""
        number = None
        while number is None:
            try:
                verdict = _patiently(self._judge, new, candidate, held_out)
            except NotFoundError:
                raise LeaseLostError from None  # deleting the problem cancelled the job
            number = _patiently(self._leases.publish, self._lease, new, verdict)
        outcome = {"problem": new.name, "version": number, "promoted": verdict.promoted}
        log.info("The job succeeded", extra=self._lease._asdict() | outcome)

    def _judge(self, new: NewVersion, candidate: Solver, held_out: Vector) -> Verdict:
        current = self._registry.version(new.name)
        number = current.version
        if current.document_checksum != new.document_checksum:
            return Verdict(number, False, f"`default` stays at version {number}, which has another document.")
        incumbent = Solver(candidate.nlp, self._registry.bundle(new.name, number).model)
        if is_no_worse(candidate, incumbent, held_out):
            return Verdict(number, True, f"It is no worse than version {number} on held-out parameters.")
        return Verdict(number, False, f"`default` stays at version {number}, which does better on held-out parameters.")

    def _record(self, progress: Progress) -> None:
        self._history = extend_history(self._history, progress.model_dump())
        self._try_saving(self._leases.save_history, self._history)

    def _try_saving(self, save: Callable[[Lease, T], None], value: T) -> None:
        """Training goes on through an outage, and spends little of its budget waiting for the database."""
        if (started := time.monotonic()) < self._next_save:
            return
        try:
            save(self._lease, value)
        except UnavailableError:
            now = time.monotonic()
            self._next_save = now + min(4 * (now - started), _LONGEST_SILENCE_S)


def extend_history(history: list[dict[str, Any]], latest: dict[str, Any]) -> list[dict[str, Any]]:
    """Add a snapshot, keeping at most ``MAX_HISTORY`` spread over the run.

    Snapshots from after the checkpoint that a resumed run went back to are dropped.
    """
    points = [p for p in history if p["step"] <= latest["step"] and p["elapsed_s"] <= latest["elapsed_s"]]
    points.append(latest)
    if len(points) > MAX_HISTORY:
        times = [point["elapsed_s"] for point in points]
        del points[min(range(1, len(points) - 1), key=lambda i: times[i + 1] - times[i - 1])]
    return points


def _patiently(call: Callable[..., T], *arguments: Any) -> T:
    """Wait out a database outage. The runner ends this process if the job passes on meanwhile."""
    while True:
        try:
            return call(*arguments)
        except UnavailableError:
            time.sleep(1)
