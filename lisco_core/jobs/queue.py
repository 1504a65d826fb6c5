"""Training jobs as users see them: submit, look, cancel."""

import importlib.util
import logging
import uuid
from collections.abc import Callable
from typing import Any, get_args

import sqlalchemy as sa

from lisco_core.errors import ConflictError, NotFoundError
from lisco_core.jobs import workers
from lisco_core.jobs.records import Job, JobState, QueueFullError, TrainingNotInstalledError
from lisco_core.jobs.submission import Submission, digest
from lisco_core.registry import rows
from lisco_core.registry.cache import SolverCache
from lisco_core.registry.database import Database
from lisco_core.registry.records import DEFAULT_ALIAS
from lisco_core.registry.tables import TRAINING, UNFINISHED, Now, end_jobs, equals, job_files, jobs
from lisco_core.registry.traffic import TrafficStore
from lisco_core.settings import Settings
from lisco_core.training.options import TrainingOptions

log = logging.getLogger(__name__)

_LISTED_HISTORY = 20

_ANY_UNFINISHED = sa.select(sa.exists().where(UNFINISHED))


def has_work(database: Database) -> bool:
    """Whether any job is unfinished. An idle server asks no more than this, as each query holds up its streams."""
    with database.autocommit() as connection:
        return bool(connection.scalar(_ANY_UNFINISHED))


def can_train() -> bool:
    """Whether the extra ``train`` is installed, found without importing it."""
    return importlib.util.find_spec("torch") is not None


def insert_job(connection: sa.Connection, settings: Settings, **fields: Any) -> None:
    """Queue a job of either kind, if there is room."""
    queued = connection.execute(sa.select(sa.func.count()).where(jobs.c.state == "queued")).scalar_one()
    if queued >= settings.max_queued_jobs:
        raise QueueFullError(
            f"{queued} jobs are already waiting, which is the limit (LISCO_MAX_QUEUED_JOBS). "
            "Try again later, or cancel one."
        )
    fresh = {"state": "queued", "needs_gpu": False, "request_hash": "", "attempt": 0, "failures": 0, "history": []}
    connection.execute(jobs.insert().values(fresh | fields | {"created_at": Now()}))


class JobQueue:
    """``on_submit`` is called after each new job is committed."""

    def __init__(self, database: Database, cache: SolverCache, settings: Settings) -> None:
        self._database = database
        self._cache = cache
        self._settings = settings
        self.on_submit: Callable[[], None] = lambda: None

    def submit(
        self, problem: str, options: TrainingOptions, *, idempotency_key: str | None = None, **fields: Any
    ) -> Job:
        """Queue a job, or return the one that the same key and request queued. ``fields`` are a ``Submission``'s."""
        submission = Submission(problem, options, **fields)
        key_hash = digest(idempotency_key) if idempotency_key else None
        request_hash = submission.digest()
        return self._submit(
            submission, key_hash, request_hash, lambda c: self._submitted_before(c, key_hash, request_hash)
        )

    def retrain(self, problem: str, options: TrainingOptions) -> Job:
        """Queue a job on traffic, or return the one that stands in its way: it is unfinished, or a recent such job."""
        recent = jobs.c.traffic & (jobs.c.finished_at > Now() - self._settings.retrain_every_s)
        query = sa.select(jobs).where(TRAINING, jobs.c.problem == problem, UNFINISHED | recent)

        def in_the_way(connection: sa.Connection) -> Job | None:
            row = connection.execute(query).first()
            return None if row is None else self._describe(connection, row)

        return self._submit(Submission(problem, options, traffic=True), None, "", in_the_way)

    def _submit(
        self,
        submission: Submission,
        key_hash: str | None,
        request_hash: str,
        find_earlier: Callable[[sa.Connection], Job | None],
    ) -> Job:
        if not self._settings.broker_url and not can_train():
            raise TrainingNotInstalledError(
                "This server cannot train. Install the extra `train` (pip install '.[train]'), or set "
                "LISCO_BROKER_URL and start `lisco worker` on a machine that has it."
            )
        with self._database.read() as connection:
            if earlier := find_earlier(connection):
                return earlier
            source = submission.source_version(connection)
        files, warnings = submission.prepare(
            source, self._cache, TrafficStore(self._database, self._settings), self._settings
        )

        job_id = uuid.uuid4().hex
        with self._database.write() as connection:
            if earlier := find_earlier(connection):
                return earlier
            if source:
                rows.find(connection, submission.problem, source)  # it may have been deleted meanwhile
            insert_job(
                connection,
                self._settings,
                id=job_id,
                problem=submission.problem,
                source_version=source,
                needs_gpu=submission.options.device == "cuda",
                idempotency_hash=key_hash,
                request_hash=request_hash,
                options=submission.chosen,
                traffic=submission.traffic,
                promote=submission.promote,
                warnings=warnings,
            )
            for kind, data in files.items():
                connection.execute(job_files.insert().values(job=job_id, kind=kind, data=data))
            job = self._find(connection, job_id)
        log.info("Queued a job", extra={"job": job_id, "problem": submission.problem})
        self.on_submit()
        return job

    def get(self, job_id: str) -> Job:
        with self._database.read() as connection:
            job = self._find(connection, job_id)
        if job.state == "succeeded":
            # Whoever sees a job succeed solves next, and expects its version to answer.
            self._cache.refresh()
        return job

    def cancel(self, job_id: str) -> Job:
        """End the job now. Its runner can write nothing more, and stops the trainer when it notices."""
        with self._database.write() as connection:
            end_jobs(connection, TRAINING & equals(jobs.c.id, job_id), state="cancelled")
            job = self._find(connection, job_id)
        if job.state != "cancelled":
            raise ConflictError(f"The job has already {job.state}, so there is nothing to cancel.")
        log.info("Cancelled a job", extra={"job": job_id})
        return job

    def promote(self, job_id: str) -> Job:
        """Move ``default`` as a job without ``promote`` would have. For any other job that succeeded, do nothing."""
        with self._database.write() as connection:
            job = self._find(connection, job_id)
            if job.state != "succeeded":
                raise ConflictError(f"The job's state is {job.state}, so it has no version to promote.")
            if job.awaits_promotion:
                move = connection.execute(sa.select(jobs.c.proposal).where(jobs.c.id == job.id)).scalar_one()
                if (current := rows.find(connection, job.problem).version) in (move["from"], move["to"]):
                    rows.find(connection, job.problem, move["to"])
                    rows.point_alias(connection, job.problem, DEFAULT_ALIAS, move["to"], "trained")
                    outcome = {"promoted": move["to"] == job.version, "promotion": move["reason"]}
                else:
                    outcome = {"promotion": f"`default` stays at version {current}, which came meanwhile."}
                connection.execute(jobs.update().where(jobs.c.id == job.id).values(proposal=None, **outcome))
        return self.get(job_id)

    def delete(self, job_id: str) -> None:
        """Forget a finished job and its idempotency key. The version that it made stays."""
        with self._database.write() as connection:
            job = self._find(connection, job_id)
            if job.finished_at is None:
                raise ConflictError(f"The job is still {job.state}. Cancel it first.")
            connection.execute(jobs.delete().where(jobs.c.id == job.id))
        log.info("Deleted a job", extra={"job": job_id})

    def counts(self) -> dict[JobState, int]:
        with self._database.autocommit() as connection:
            found = connection.execute(sa.select(jobs.c.state, sa.func.count()).where(TRAINING).group_by(jobs.c.state))
            return dict.fromkeys(get_args(JobState), 0) | {row[0]: row[1] for row in found}

    def list(self, *, problem: str | None = None, state: JobState | None = None, limit: int = 100) -> list[Job]:
        """The newest jobs first, each with a shortened history."""
        query = sa.select(jobs).where(TRAINING).order_by(jobs.c.created_at.desc()).limit(limit)
        if problem is not None:
            query = query.where(equals(jobs.c.problem, problem))
        if state is not None:
            query = query.where(jobs.c.state == state)
        with self._database.read() as connection:
            return [
                self._describe(connection, row, stride=len(row.history) // _LISTED_HISTORY + 1)
                for row in connection.execute(query).all()
            ]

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
        row = connection.execute(sa.select(jobs).where(TRAINING, equals(jobs.c.id, job_id))).first()
        if row is None:
            raise NotFoundError.at("id", f"there is no job {job_id[:100]!r}. GET /train lists the jobs.")
        return self._describe(connection, row)

    def _describe(self, connection: sa.Connection, row: sa.Row[Any], stride: int = 1) -> Job:
        waiting_for = None
        if row.finished_at is None and (fault := self._database.fault):
            waiting_for = f"an operator. {fault.message}"
        elif row.state == "queued":
            waiting_for = workers.awaited_by(connection, row, embedded=not self._settings.broker_url)
        return Job.model_validate(
            {
                **row._mapping,
                "waiting_for": waiting_for,
                "awaits_promotion": row.proposal is not None,
                "progress": row.history[-1] if row.history else None,
                "history": row.history[::-stride][::-1],
            }
        )
