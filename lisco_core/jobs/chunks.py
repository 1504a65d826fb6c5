"""Sweeps as runners see them. A runner holds one chunk at a time, under a lease.

A chunk's answers replace its rows in one transaction, and only while the chunk names that runner. So whoever dies, and
whenever, each row is stored once.
"""

import logging
from typing import Any, NamedTuple

import sqlalchemy as sa

from lisco_core.jobs.leases import LeaseLostError, gave_up
from lisco_core.registry.database import Database
from lisco_core.registry.tables import FREE_CHUNK, UNFINISHED, Now, chunk_files, chunks, end_jobs, equals, jobs
from lisco_core.settings import Settings

log = logging.getLogger(__name__)

MOST_WARNINGS = 8  # that a sweep keeps
_FREED = {"runner": None, "lease_ends_at": 0, "done": 0}


class Share(NamedTuple):
    """A runner's part in a sweep: whichever chunk it holds."""

    job: str
    runner: str

    @property
    def is_held(self) -> sa.ColumnElement[bool]:
        return (chunks.c.job == self.job) & (chunks.c.runner == self.runner)


class ChunkLeases:
    process = "sweeper"

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def claim(self, job_id: str | None, runner: str) -> Share | None:
        """Take a chunk of that sweep, or of the oldest that has one."""
        which = sa.true() if job_id is None else equals(jobs.c.id, job_id)
        with self._database.autocommit() as connection:
            if connection.execute(_first_free(which)).first() is None:
                return None
        with self._database.write() as connection:
            return self._claim(connection, which, runner)

    def _claim(self, connection: sa.Connection, which: sa.ColumnElement[bool], runner: str) -> Share | None:
        chunk = connection.execute(_first_free(which)).first()
        if chunk is None:
            return None
        if chunk.runner is not None and self._lose(connection, chunk, "its runner died or lost the database"):
            return None
        ends = Now() + self._settings.lease_s
        taken = chunks.update().filter_by(job=chunk.job, number=chunk.number)
        connection.execute(taken.values(runner=runner, lease_ends_at=ends, advanced_at=Now()))
        connection.execute(
            jobs.update().filter_by(id=chunk.job, state="queued").values(state="running", started_at=Now())
        )
        return Share(chunk.job, runner)

    def renew(self, share: Share) -> float:
        """Extend the lease, and return the seconds since the sweeper was last heard of."""
        with self._database.autocommit() as connection:
            # In PostgreSQL an update finds no row if the runner goes on to its next chunk meanwhile. A query does.
            connection.execute(
                chunks.update().where(share.is_held).values(lease_ends_at=Now() + self._settings.lease_s)
            )
            quiet_s = connection.scalar(sa.select(Now() - chunks.c.advanced_at).where(share.is_held))
        if quiet_s is None:
            raise LeaseLostError
        return quiet_s

    def read(self, share: Share) -> Any:
        """The ``number`` and the ``data`` of the chunk that is held, and its sweep's fields."""
        held = chunks.join(jobs).join(
            chunk_files, (chunk_files.c.job == jobs.c.id) & (chunk_files.c.number == chunks.c.number)
        )
        query = sa.select(chunks.c.number, chunk_files.c.data, jobs.c.problem, jobs.c.source_version, jobs.c.options)
        with self._database.autocommit() as connection:
            if (found := connection.execute(query.select_from(held).where(share.is_held)).first()) is None:
                raise LeaseLostError
            return found

    def advance(self, share: Share, number: int, done: int) -> None:
        with self._database.autocommit() as connection:
            _update(connection, share.is_held & (chunks.c.number == number), done=done, advanced_at=Now())

    def finish(self, share: Share, number: int, data: bytes, rows: int, solved: int, warnings: list[str]) -> None:
        """Store a chunk's answers, and take the next chunk or end the sweep."""
        this_job = jobs.c.id == share.job
        with self._database.write() as connection:
            this = share.is_held & (chunks.c.number == number)
            _update(connection, this, finished=True, done=rows, solved=solved, runner=None)
            connection.execute(chunk_files.update().filter_by(job=share.job, number=number).values(data=data))
            if warnings:
                known = connection.execute(sa.select(jobs.c.warnings).where(this_job)).scalar_one()
                kept = list(dict.fromkeys(known + warnings))[:MOST_WARNINGS]
                connection.execute(jobs.update().where(this_job).values(warnings=kept))
            if not self._claim(connection, this_job, share.runner):
                stored = sa.select(sa.func.sum(chunks.c.done)).filter_by(job=share.job, finished=True).scalar_subquery()
                end_jobs(connection, this_job & (jobs.c.row_count == stored), state="succeeded")

    def fail(self, share: Share, error: str) -> None:
        """End the sweep for a reason that another attempt would meet too."""
        with self._database.write() as connection:
            end_jobs(
                connection, (jobs.c.id == share.job) & sa.exists().where(share.is_held), state="failed", error=error
            )

    def hand_back(self, share: Share) -> None:
        """Free the chunk without counting the attempt against it."""
        with self._database.autocommit() as connection:
            connection.execute(chunks.update().where(share.is_held).values(_FREED))

    def abandon(self, share: Share, cause: str) -> None:
        """Count the attempt as lost, if a chunk is still held."""
        with self._database.write() as connection:
            for chunk in connection.execute(sa.select(chunks).where(share.is_held)).all():
                self._lose(connection, chunk, cause)

    def _lose(self, connection: sa.Connection, chunk: sa.Row[Any], cause: str) -> bool:
        """Returns whether that ends the sweep."""
        log.warning("Lost an attempt", extra={"job": chunk.job, "chunk": chunk.number, "cause": cause})
        lost = chunks.update().filter_by(job=chunk.job, number=chunk.number)
        connection.execute(lost.values(_FREED | {"failures": chunk.failures + 1}))
        if is_last := chunk.failures + 1 >= self._settings.max_attempts:
            end_jobs(connection, jobs.c.id == chunk.job, state="failed", error=gave_up(self._settings, cause))
        return is_last


def _first_free(which: sa.ColumnElement[bool]) -> sa.Select[Any]:
    free = sa.select(chunks).join(jobs).where(UNFINISHED, which, FREE_CHUNK)
    return free.order_by(jobs.c.created_at, chunks.c.number).limit(1)


def _update(connection: sa.Connection, held: sa.ColumnElement[bool], **values: Any) -> None:
    if not connection.execute(chunks.update().where(held).values(**values)).rowcount:
        raise LeaseLostError
