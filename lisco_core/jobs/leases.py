"""Training jobs as runners see them. Each write names its attempt, so a runner that lost the job writes nothing."""

import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa

from lisco_core.errors import UnavailableError
from lisco_core.registry import rows
from lisco_core.registry.database import Database
from lisco_core.registry.faults import DamagedError
from lisco_core.registry.records import DEFAULT_ALIAS
from lisco_core.registry.tables import TRAINING, Now, end_jobs, equals, job_files, jobs
from lisco_core.settings import Settings

log = logging.getLogger(__name__)

_QUEUED, _RUNNING = (TRAINING & (jobs.c.state == state) for state in ("queued", "running"))

T = TypeVar("T")


class LeaseLostError(Exception):
    """The job was cancelled, or has passed to another attempt."""


class Lease(NamedTuple):
    job: str
    attempt: int

    @property
    def is_held(self) -> sa.ColumnElement[bool]:
        return _RUNNING & (jobs.c.id == self.job) & (jobs.c.attempt == self.attempt)


class Verdict(NamedTuple):
    """Whether a trained version should take over ``default`` from ``incumbent``, which is 0 for a new problem."""

    incumbent: int
    promoted: bool
    reason: str
    registered: rows.NewVersion | None = None  # the job's own document, as registering it would store it
    adopts_document: bool = False  # `default` goes to that, if not to the trained version


class Leases:
    process = "trainer"

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def claim(self, job_id: str, runner: str) -> Lease | None:
        """Take the job if it is queued."""
        with self._database.autocommit() as connection:
            return self._claim(connection, equals(jobs.c.id, job_id), runner)

    def claim_oldest(self, runner: str) -> Lease | None:
        """Take the job that has waited longest, unless any job is running."""
        none_runs = ~sa.exists().where(_RUNNING).correlate(None)
        oldest = sa.select(jobs.c.id).where(_QUEUED, none_runs).order_by(jobs.c.created_at).limit(1)
        with self._database.autocommit() as connection:
            if connection.scalar(oldest) is None:
                return None
        with self._database.write() as connection:
            return self._claim(connection, jobs.c.id == connection.scalar(oldest), runner)

    def _claim(self, connection: sa.Connection, which: sa.ColumnElement[bool], runner: str) -> Lease | None:
        found = connection.execute(sa.select(jobs.c.id, jobs.c.attempt).where(which)).first()
        if found is None:
            return None
        claimed = connection.execute(
            jobs.update()
            .where(jobs.c.id == found.id, jobs.c.attempt == found.attempt, _QUEUED)
            .values(
                state="running",
                runner=runner,
                attempt=jobs.c.attempt + 1,
                lease_ends_at=Now() + self._settings.lease_s,
                advanced_at=Now(),
                started_at=sa.func.coalesce(jobs.c.started_at, Now()),
            )
        )
        return Lease(found.id, found.attempt + 1) if claimed.rowcount else None

    def renew(self, lease: Lease) -> float:
        """Extend the lease, and return the seconds since training last advanced."""
        with self._database.autocommit() as connection:
            _update(connection, lease, lease_ends_at=Now() + self._settings.lease_s)
            return connection.scalar(sa.select(Now() - jobs.c.advanced_at).where(jobs.c.id == lease.job)) or 0.0

    def read(self, lease: Lease) -> tuple[sa.Row[Any], dict[str, bytes]]:
        """The job's record, and its files by kind."""
        with self._database.read() as connection:
            job = connection.execute(sa.select(jobs).where(lease.is_held)).first()
            if job is None:
                raise LeaseLostError
            files = connection.execute(sa.select(job_files).where(job_files.c.job == lease.job))
            return job, {file.kind: file.data for file in files}

    def save_history(self, lease: Lease, history: list[dict[str, Any]]) -> None:
        with self._database.autocommit() as connection:
            _update(connection, lease, history=history, advanced_at=Now())

    def save_checkpoint(self, lease: Lease, data: bytes) -> None:
        with self._database.write() as connection:
            _update(connection, lease, advanced_at=Now())
            connection.execute(job_files.delete().filter_by(job=lease.job, kind="checkpoint"))
            connection.execute(job_files.insert().values(job=lease.job, kind="checkpoint", data=data))

    def publish(self, lease: Lease, new: rows.NewVersion, verdict: Verdict) -> int | None:
        """Write the versions, the alias and the job's end together, and return the trained version's number.

        Writes nothing and returns None if ``default`` has moved since the verdict was reached.
        """
        with self._database.write() as connection:
            _update(connection, lease, advanced_at=Now())
            if rows.default_version(connection, new.name) != verdict.incumbent:
                return None
            plain = verdict.registered and rows.insert_version(connection, verdict.registered)
            number = rows.insert_version(connection, new)
            target = number if verdict.promoted else plain if verdict.adopts_document else None
            outcome: dict[str, Any] = {"promoted": verdict.promoted, "promotion": verdict.reason}
            job = connection.execute(sa.select(jobs.c.promote, jobs.c.created_at).where(lease.is_held)).one()
            if target is not None and rows.was_moved_by_request(connection, new.name, job.created_at):
                reason = (
                    f"`default` stays at version {verdict.incumbent}, where it was put after this job was submitted."
                )
                outcome = {"promoted": False, "promotion": reason}
            elif target is not None and (job.promote or not verdict.incumbent):  # a new problem needs a `default`
                rows.point_alias(connection, new.name, DEFAULT_ALIAS, target, "trained")
            elif target is not None:
                outcome = {
                    "proposal": {"from": verdict.incumbent, "to": target, "reason": verdict.reason},
                    "promoted": False,
                    "promotion": f"Version {target} is fit for `default`, which waits to be moved, as asked.",
                }
            end_jobs(connection, lease.is_held, state="succeeded", version=number, **outcome)
            return number

    def fail(self, lease: Lease, error: str) -> None:
        """End the job for a reason that another attempt would meet too."""
        with self._database.write() as connection:
            end_jobs(connection, lease.is_held, state="failed", error=error)

    def hand_back(self, lease: Lease) -> None:
        """Queue the job again without counting the attempt against it."""
        with self._database.autocommit() as connection:
            connection.execute(jobs.update().where(lease.is_held).values(state="queued", sent_at=None))

    def abandon(self, lease: Lease, cause: str) -> None:
        """Count the attempt as lost, unless the job has ended or passed on."""
        self._lose(lease.is_held, cause)

    def reclaim_expired(self) -> None:
        """Count as lost every attempt whose lease has run out."""
        self._lose(_RUNNING & (jobs.c.lease_ends_at < Now()), "its runner died or lost the database")

    def _lose(self, which: sa.ColumnElement[bool], cause: str) -> None:
        with self._database.autocommit() as connection:
            if not connection.scalar(sa.select(sa.exists().where(which))):
                return
        most, error = self._settings.max_attempts, gave_up(self._settings, cause)
        with self._database.write() as connection:
            lost = connection.scalars(sa.select(jobs.c.id).where(which)).all()
            end_jobs(connection, which & (jobs.c.failures + 1 >= most), state="failed", error=error)
            connection.execute(
                jobs.update().where(which).values(state="queued", sent_at=None, failures=jobs.c.failures + 1)
            )
        for job_id in lost:
            log.warning("Lost an attempt", extra={"job": job_id, "cause": cause})


def gave_up(settings: Settings, cause: str) -> str:
    return f"Gave up after {settings.max_attempts} lost attempts (LISCO_MAX_ATTEMPTS). In the last one, {cause}."


def patiently(call: Callable[..., T], *arguments: Any) -> T:
    """Wait out a database outage. The runner ends this process if the job passes on meanwhile."""
    while True:
        try:
            return call(*arguments)
        except DamagedError:
            raise
        except UnavailableError:
            time.sleep(1)


def _update(connection: sa.Connection, lease: Lease, **values: Any) -> None:
    """Write to the job under the lease."""
    if not connection.execute(jobs.update().where(lease.is_held).values(**values)).rowcount:
        raise LeaseLostError
