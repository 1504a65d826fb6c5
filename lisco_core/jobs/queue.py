"""Jobs as users see them: submit, look, cancel."""

import hashlib
import importlib.util
import logging
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import safetensors.numpy
import sqlalchemy as sa

from lisco_core.errors import ConflictError, NotFoundError
from lisco_core.jobs import workers
from lisco_core.jobs.records import Job, JobState, QueueFullError, TrainingNotInstalledError
from lisco_core.problems.inputs.values import flatten_many
from lisco_core.registry import rows
from lisco_core.registry.bundle import canonical_json
from lisco_core.registry.cache import SolverCache
from lisco_core.registry.database import Database
from lisco_core.registry.tables import Now, end_jobs, equals, job_files, jobs
from lisco_core.settings import Settings
from lisco_core.training.options import TrainingOptions, check_trainable

log = logging.getLogger(__name__)

_LISTED_HISTORY = 20


def can_train() -> bool:
    """Whether the extra ``train`` is installed, found without importing it."""
    return importlib.util.find_spec("torch") is not None


class JobQueue:
    """``on_submit`` is called after each new job is committed."""

    def __init__(self, database: Database, cache: SolverCache, settings: Settings) -> None:
        self._database = database
        self._cache = cache
        self._settings = settings
        self.on_submit: Callable[[], None] = lambda: None

    def submit(
        self,
        problem: str,
        options: TrainingOptions,
        *,
        version: int | None = None,
        alias: str | None = None,
        samples: Sequence[Mapping[str, Any]] | None = None,
        idempotency_key: str | None = None,
    ) -> Job:
        """Queue a job, or return the one that the same key and request queued before."""
        if not self._settings.broker_url and not can_train():
            raise TrainingNotInstalledError(
                "This server cannot train. Install the extra `train` (pip install '.[train]'), or set "
                "LISCO_BROKER_URL and start `lisco worker` on a machine that has it."
            )
        chosen = options.model_dump(include=set(TrainingOptions.model_fields))
        request_hash = _hash([problem, version, alias, chosen, samples])
        key_hash = _hash(idempotency_key) if idempotency_key else None
        with self._database.read() as connection:
            if earlier := self._submitted_before(connection, key_hash, request_hash):
                return earlier
            source = rows.find(connection, problem, version, alias).version

        nlp = self._cache.load(problem, source).nlp
        table = None
        if samples is not None:
            table = flatten_many(nlp.parameters, samples, "samples", nlp.parameter_default)
        check_trainable(nlp, table, self._settings)

        job_id = uuid.uuid4().hex
        with self._database.write() as connection:
            if earlier := self._submitted_before(connection, key_hash, request_hash):
                return earlier
            rows.find(connection, problem, source)  # it may have been deleted meanwhile
            self._check_room(connection)
            connection.execute(
                jobs.insert().values(
                    id=job_id,
                    problem=problem,
                    source_version=source,
                    state="queued",
                    needs_gpu=options.device == "cuda",
                    idempotency_hash=key_hash,
                    request_hash=request_hash,
                    attempt=0,
                    failures=0,
                    created_at=Now(),
                    options=chosen,
                    history=[],
                )
            )
            if table is not None:
                data = safetensors.numpy.save({"samples": np.ascontiguousarray(table)})
                connection.execute(job_files.insert().values(job=job_id, kind="samples", data=data))
            job = self._find(connection, job_id)
        log.info("Queued a job", extra={"job": job_id, "problem": problem})
        self.on_submit()
        return job

    def get(self, job_id: str) -> Job:
        with self._database.read() as connection:
            job = self._find(connection, job_id)
        if job.promoted:
            # Whoever sees a job succeed solves next, and expects its version to answer.
            self._cache.refresh()
        return job

    def cancel(self, job_id: str) -> Job:
        """End the job now. Its runner can write nothing more, and stops the trainer when it notices."""
        with self._database.write() as connection:
            end_jobs(connection, equals(jobs.c.id, job_id), state="cancelled")
            job = self._find(connection, job_id)
        if job.state != "cancelled":
            raise ConflictError(f"The job has already {job.state}, so there is nothing to cancel.")
        log.info("Cancelled a job", extra={"job": job_id})
        return job

    def counts(self) -> dict[JobState, int]:
        with self._database.autocommit() as connection:
            found = connection.execute(sa.select(jobs.c.state, sa.func.count()).group_by(jobs.c.state))
            return dict.fromkeys(get_args(JobState), 0) | {row[0]: row[1] for row in found}

    def list(self, *, problem: str | None = None, state: JobState | None = None, limit: int = 100) -> list[Job]:
        """The newest jobs first, each with a shortened history."""
        query = sa.select(jobs).order_by(jobs.c.created_at.desc()).limit(limit)
        if problem is not None:
            query = query.where(equals(jobs.c.problem, problem))
        if state is not None:
            query = query.where(jobs.c.state == state)
        with self._database.read() as connection:
            return [
                self._describe(connection, row, stride=len(row.history) // _LISTED_HISTORY + 1)
                for row in connection.execute(query).all()
            ]

    def _check_room(self, connection: sa.Connection) -> None:
        queued = connection.execute(sa.select(sa.func.count()).where(jobs.c.state == "queued")).scalar_one()
        if queued >= self._settings.max_queued_jobs:
            raise QueueFullError(
                f"{queued} jobs are already waiting, which is the limit (LISCO_MAX_QUEUED_JOBS). "
                "Try again later, or cancel one."
            )

    def _submitted_before(self, connection: sa.Connection, key_hash: str | None, request_hash: str) -> Job | None:
        if key_hash is None:
            return None
        row = connection.execute(sa.select(jobs).where(jobs.c.idempotency_hash == key_hash)).first()
        if row is None:
            return None
        if row.request_hash != request_hash:
            raise ConflictError.at(
                "Idempotency-Key", f"was used for job {row.id}, with a different request. Use a new key."
            )
        return self._describe(connection, row)

    def _find(self, connection: sa.Connection, job_id: str) -> Job:
        row = connection.execute(sa.select(jobs).where(equals(jobs.c.id, job_id))).first()
        if row is None:
            raise NotFoundError.at("id", f"there is no job {job_id[:100]!r}. GET /train lists the jobs.")
        return self._describe(connection, row)

    def _describe(self, connection: sa.Connection, row: sa.Row[Any], stride: int = 1) -> Job:
        waiting_for = None
        if row.state == "queued":
            waiting_for = workers.awaited_by(connection, row, embedded=not self._settings.broker_url)
        return Job.model_validate(
            {
                **row._mapping,
                "waiting_for": waiting_for,
                "progress": row.history[-1] if row.history else None,
                "history": row.history[::-stride][::-1],
            }
        )


def _hash(value: Any) -> str:
    return hashlib.sha256(canonical_json(value)).hexdigest()
