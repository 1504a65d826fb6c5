"""Sweeps as users see them: submit, look, cancel, download."""

import contextlib
import io
import logging
import math
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from lisco_core.errors import ConflictError, LiscoError, NotFoundError
from lisco_core.jobs import workers
from lisco_core.jobs.queue import insert_job
from lisco_core.jobs.records import JobState, Sweep
from lisco_core.registry import rows
from lisco_core.registry.database import Database
from lisco_core.registry.tables import SWEEP, UNFINISHED, Now, chunk_files, chunks, end_jobs, equals, jobs
from lisco_core.results.columns import from_parquet, to_parquet
from lisco_core.settings import Settings
from lisco_core.solving import Solver
from lisco_core.sweeps.chunks import rows_per_chunk
from lisco_core.sweeps.spool import Spool, spool_file

log = logging.getLogger(__name__)

_CHUNKS = 256  # of a large sweep, unless they would take too much memory
_CUT_SHORT = "The server stopped or failed while it stored the table. Submit it again."


class SweepQueue:
    """``on_submit`` is called after each new sweep is stored."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self.on_submit: Callable[[], None] = lambda: None

    def submit(self, solver: Solver, file: io.IOBase, options: dict[str, Any]) -> Sweep:
        """Check the whole table, and then queue it. ``options`` are `SweepOptions`."""
        none = solver.solve_batch([], **{name: options[name] for name in options.keys() - {"duals"}})  # as a check
        verdicts, primal = none.stacked()
        shown = *primal.values(), *none.stacked_duals(options.get("duals") or ()).values()
        numbers = len(verdicts) + solver.kkt.np + sum(math.prod(values.shape[1:]) for values in shown)
        job_id, notes = uuid.uuid4().hex, list[str]()
        with spool_file(file, solver.nlp, notes, self._settings.max_sweep_bytes // (8 * numbers)) as spool:
            with self._database.write() as connection:
                rows.find(connection, solver.name, solver.version)  # it may have been deleted meanwhile
                fields: dict[str, Any] = {
                    "id": job_id,
                    "problem": solver.name,
                    "source_version": solver.version,
                    "options": options,
                }
                fields |= {"row_count": spool.rows, "warnings": [f"table: {note}" for note in notes]}
                insert_job(connection, self._settings, kind="sweep", lease_ends_at=self._lease_end(), **fields)
            try:
                self._store(job_id, spool, solver)
            except BaseException:
                with contextlib.suppress(LiscoError), self._database.write() as connection:
                    end_jobs(connection, jobs.c.id == job_id, state="failed", error=_CUT_SHORT)
                raise
        log.info("Queued a sweep", extra={"job": job_id, "problem": solver.name, "rows": spool.rows})
        self.on_submit()
        return self.get(job_id)

    def _store(self, job_id: str, spool: Spool, solver: Solver) -> None:
        """A transaction for each chunk, so that other writers get their turn. The job's lease lasts until the last."""
        # The cost of a row is not known yet, so even a small table is cut up for several runners.
        size = min(max(math.isqrt(spool.rows), spool.rows // _CHUNKS), rows_per_chunk(solver.engine.width))
        unclaimed = {"done": 0, "solved": 0, "finished": False, "failures": 0, "lease_ends_at": 0, "advanced_at": 0}
        for number, chunk in enumerate(spool.chunks(size)):
            data, ends = to_parquet(chunk), self._lease_end() if (number + 1) * size < spool.rows else None
            with self._database.write() as connection:
                renewal = jobs.update().where(UNFINISHED, jobs.c.id == job_id).values(lease_ends_at=ends)
                if not connection.execute(renewal).rowcount:
                    return
                connection.execute(chunks.insert().values(job=job_id, number=number, **unclaimed))
                connection.execute(chunk_files.insert().values(job=job_id, number=number, data=data))

    def _lease_end(self) -> sa.ColumnElement[float]:
        return Now() + self._settings.lease_s + self._settings.database_timeout_s

    def fail_unstored(self) -> None:
        """End each sweep whose API process died before it had stored every chunk."""
        expired = SWEEP & (jobs.c.lease_ends_at < Now())
        with self._database.autocommit() as connection:
            if not connection.scalar(sa.select(sa.exists().where(UNFINISHED, expired))):
                return
        with self._database.write() as connection:
            end_jobs(connection, expired, state="failed", error=_CUT_SHORT)

    def get(self, job_id: str) -> Sweep:
        with self._database.read() as connection:
            return self._find(connection, job_id)

    def cancel(self, job_id: str) -> Sweep:
        """End the sweep now, and drop its rows. Its runners stop when they notice."""
        with self._database.write() as connection:
            end_jobs(connection, SWEEP & equals(jobs.c.id, job_id), state="cancelled")
            sweep = self._find(connection, job_id)
        if sweep.state != "cancelled":
            raise ConflictError(f"The sweep has already {sweep.state}, so there is nothing to cancel.")
        log.info("Cancelled a sweep", extra={"job": job_id})
        return sweep

    def delete(self, job_id: str) -> None:
        with self._database.write() as connection:
            if (sweep := self._find(connection, job_id)).finished_at is None:
                raise ConflictError(f"The sweep is still {sweep.state}. Cancel it first.")
            connection.execute(jobs.delete().where(jobs.c.id == job_id))
        log.info("Deleted a sweep", extra={"job": job_id})
        self._database.release_space()

    def answers(self, sweep: Sweep, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """In the order of the rows. No transaction stays open between two chunks."""
        if sweep.state != "succeeded":
            raise ConflictError(f"The sweep's state is {sweep.state}. Only one that has succeeded has answers.")
        number = count = 0
        while count < sweep.rows:
            with self._database.autocommit() as connection:
                data = connection.scalar(sa.select(chunk_files.c.data).filter_by(job=sweep.id, number=number))
            if data is None:
                raise NotFoundError.at("id", "the sweep was deleted meanwhile.")
            yield (table := from_parquet(data, columns))
            number, count = number + 1, count + len(table)

    def newest(self, *, problem: str | None = None, state: JobState | None = None, limit: int = 100) -> list[Sweep]:
        query = sa.select(jobs).where(SWEEP).order_by(jobs.c.created_at.desc()).limit(limit)
        if problem is not None:
            query = query.where(equals(jobs.c.problem, problem))
        if state is not None:
            query = query.where(jobs.c.state == state)
        with self._database.read() as connection:
            return [self._describe(connection, row) for row in connection.execute(query).all()]

    def _find(self, connection: sa.Connection, job_id: str) -> Sweep:
        row = connection.execute(sa.select(jobs).where(SWEEP, equals(jobs.c.id, job_id))).first()
        if row is None:
            raise NotFoundError.at("id", f"there is no sweep {job_id[:100]!r}. GET /sweeps lists them.")
        return self._describe(connection, row)

    def _describe(self, connection: sa.Connection, row: sa.Row[Any]) -> Sweep:
        c = chunks.c
        sums = (c.done, c.solved, sa.case((c.finished, c.done - c.solved)), c.failures)
        totals = sa.select(*(sa.func.coalesce(sa.func.sum(each), 0) for each in sums), sa.func.count(c.runner))
        counts = connection.execute(totals.where(c.job == row.id)).one()
        waiting_for = None
        if row.finished_at is None and (fault := self._database.fault):
            waiting_for = f"an operator. {fault.message}"
        elif row.finished_at is None and not counts[-1]:
            waiting_for = workers.awaited_by(connection, row, embedded=not self._settings.broker_url)
        return Sweep.model_validate(
            dict(row._mapping)
            | dict(zip(("done", "solved", "unsolved", "lost_attempts", "runners"), counts, strict=True))
            | {"version": row.source_version, "rows": row.row_count, "waiting_for": waiting_for}
        )
