"""One attempt at a job, inside the trainer process: train, judge, publish."""

import contextlib
import json
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

import safetensors.numpy

from lisco_core.errors import LiscoError, NotFoundError, UnavailableError
from lisco_core.jobs.coverage import plan_coverage
from lisco_core.jobs.leases import Lease, LeaseLostError, Leases, Verdict, patiently
from lisco_core.jobs.promotion import Candidate, solvable
from lisco_core.problems.build import build_nlp
from lisco_core.registry.bundle import Bundle, read_bundle
from lisco_core.registry.database import Database
from lisco_core.registry.faults import DiskFullError
from lisco_core.registry.rows import NewVersion
from lisco_core.registry.store import Registry
from lisco_core.registry.traffic import TrafficStore
from lisco_core.results.progress import Progress
from lisco_core.results.report import FEWEST_POINTS
from lisco_core.settings import Settings
from lisco_core.solving import Solver
from lisco_core.training.data.sampling import ParameterSource
from lisco_core.training.options import TrainingOptions

log = logging.getLogger(__name__)

MAX_HISTORY = 200
_LONGEST_SILENCE_S = 30.0
_TRIES_ON_A_FULL_DISK = 10

T = TypeVar("T")


class Attempt:
    def __init__(self, lease: Lease, settings: Settings, began: float | None = None) -> None:
        """The time budget counts from ``began``, a reading of ``time.monotonic``."""
        self._began = began
        database = Database(settings)
        self._lease = lease
        self._settings = settings
        self._leases = Leases(database, settings)
        self._registry = Registry(database, settings)
        self._traffic = TrafficStore(database, settings)
        self._history: list[dict[str, Any]] = []
        self._next_save = 0.0

    def run(self) -> None:
        try:
            self._train()
        except LeaseLostError:
            log.info("Stopped training: the job is no longer ours", extra=self._lease._asdict())
        except LiscoError as error:
            log.warning("The job failed", extra={**self._lease._asdict(), "cause": error.message})
            self._fail(error.message)
        except Exception as error:
            log.exception("The job failed", extra=self._lease._asdict())
            self._fail(f"Training stopped on an unexpected {type(error).__name__}: {str(error)[:500]}")

    def _fail(self, message: str) -> None:
        while True:
            with contextlib.suppress(UnavailableError):
                return self._leases.fail(self._lease, message)
            time.sleep(1)

    def _train(self) -> None:
        from lisco_core.training.run import train  # imports torch

        job, files = patiently(self._leases.read, self._lease)
        self._history = job.history
        if "document" in files:
            source = patiently(self._registry.as_registered, json.loads(files["document"]))[1]
        else:
            source = patiently(self._registry.bundle, job.problem, job.source_version)
        nlp, options = build_nlp(source.document, self._settings), TrainingOptions.model_validate(job.options)
        tables = safetensors.numpy.load(files["samples"]) if "samples" in files else {}
        samples, coverage = tables.get("samples"), None
        if job.traffic:
            coverage = plan_coverage(nlp, source.model, tables["traffic"], samples, options.seed)
        if "checkpoint" in files:
            log.info("Resuming from a checkpoint", extra=self._lease._asdict())
        model, held_out = train(
            nlp,
            options,
            samples=samples if coverage is None else coverage.samples,
            checkpoint=files.get("checkpoint"),
            checkpoint_every_s=self._settings.checkpoint_every_s,
            began=self._began,
            on_progress=self._record,
            on_checkpoint=lambda data: self._try_saving(self._leases.save_checkpoint, data),
        )
        self._save_history()
        new = NewVersion.of(Bundle(source.document, model if coverage is None else coverage.stamp(model)), "trained")
        # Judge the model as API processes will read it.
        solver = Solver(nlp, read_bundle(new.bundle, trusted=True).model)
        solvers = solver, solver.with_model(source.model)
        if coverage is None:
            if len(held_out) < FEWEST_POINTS:  # the budget may have had no time for more
                drawn = ParameterSource(nlp, samples, options.seed).held_out[: 2 * FEWEST_POINTS]
                held_out = max(held_out, solvable(drawn, solvers, self._save_history), key=len)
            tests = {"held-out parameters": held_out}
        else:
            tests = {"held-out traffic": solvable(coverage.held_out_traffic, solvers, self._save_history)}
            if len(covered := solvable(coverage.held_out_covered, solvers, self._save_history)):
                tests["the range covered before"] = covered
        own_document = source.document if "document" in files else None
        requests = patiently(self._traffic.sample, nlp)
        self.publish(Candidate(new, solver, tests, own_document, job.source_version, requests))

    def publish(self, candidate: Candidate) -> None:
        """Judge the candidate against ``default``, again if that moves meanwhile, and end the job."""
        number = None
        while number is None:
            try:
                verdict = patiently(candidate.judge, self._registry)
            except NotFoundError:
                patiently(self._leases.read, self._lease)  # raises if deleting the problem cancelled the job
                continue  # `default` moved, and its old version was deleted
            number = patiently(self._store, candidate.version, verdict)
        outcome = {"problem": candidate.version.name, "version": number, "promoted": verdict.promoted}
        log.info("The job succeeded", extra=self._lease._asdict() | outcome)

    def _store(self, new: NewVersion, verdict: Verdict) -> int | None:
        """A disk that stays full fails the job. While it cannot even take that, there is still hope for the version."""
        for _ in range(_TRIES_ON_A_FULL_DISK):
            try:
                return self._leases.publish(self._lease, new, verdict)
            except DiskFullError as error:
                message = error.message
                time.sleep(1)
        self._leases.fail(self._lease, message)
        raise LeaseLostError

    def _save_history(self) -> None:
        with contextlib.suppress(UnavailableError):
            self._leases.save_history(self._lease, self._history)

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
