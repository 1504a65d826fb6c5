"""What an API process does now and then: check the database, delete what has expired, retrain what drifts."""

import logging
import time

import sqlalchemy as sa

from lisco_core.errors import LiscoError
from lisco_core.jobs.queue import JobQueue
from lisco_core.registry import rows
from lisco_core.registry.database import Database
from lisco_core.registry.inspector import Inspector
from lisco_core.registry.tables import UNFINISHED, Now, aliases, jobs, traffic_counts, versions
from lisco_core.registry.traffic import FEWEST_OUTSIDE, KEPT_MINUTES, TrafficStore, retrains_itself
from lisco_core.settings import Settings
from lisco_core.training.options import TrainingOptions

log = logging.getLogger(__name__)

MAINTENANCE_S = 2.0
_DAY_S = 86_400.0
_TIDY_EVERY_S = 600.0


class Maintenance:
    def __init__(self, database: Database, queue: JobQueue, traffic: TrafficStore, settings: Settings) -> None:
        self._database = database
        self._queue = queue
        self._traffic = traffic
        self._settings = settings
        self._inspector = Inspector(database)
        self._failed_jobs: int | None = None
        self._next_tidy = 0.0
        self._refusals: dict[str, str] = {}

    def step(self) -> None:
        self._inspector.inspect()
        # A trainer is another process, and its failure may be the only sign that the disk is full.
        before, self._failed_jobs = self._failed_jobs, self._queue.counts()["failed"]
        if before is not None and self._failed_jobs > before:
            self._inspector.inspect(suspicious=True)
        if time.monotonic() >= self._next_tidy:
            self._next_tidy = time.monotonic() + min(_TIDY_EVERY_S, _DAY_S * (self._settings.retention_days or 1) / 10)
            self.tidy()
        if self._settings.retrain_problems:
            self._retrain()

    def tidy(self) -> None:
        """Delete old counts and, past the retention, finished jobs and versions that nothing names or uses."""
        counted, oldest = traffic_counts.c, self._traffic.minute() - KEPT_MINUTES
        with self._database.write() as connection:
            last_asked = sa.select(60.0 * sa.func.max(counted.minute)).where(
                _is_version(counted.problem, counted.version)
            )
            asked_at = last_asked.scalar_subquery()
            connection.execute(versions.update().where(versions.c.used_at < asked_at).values(used_at=asked_at))
            connection.execute(traffic_counts.delete().where(counted.minute < oldest))
            if self._settings.retention_days is None:
                return
            limit = Now() - _DAY_S * self._settings.retention_days
            named = sa.exists().where(_is_version(aliases.c.name, aliases.c.version))
            needed = sa.exists().where(UNFINISHED, _is_version(jobs.c.problem, jobs.c.source_version))
            deleted = {
                "jobs": connection.execute(jobs.delete().where(~UNFINISHED, jobs.c.finished_at < limit)).rowcount,
                "versions": rows.delete_versions(connection, (versions.c.used_at < limit) & ~named & ~needed),
            }
        if any(deleted.values()):
            log.info("Deleted what was past LISCO_RETENTION_DAYS", extra=deleted)
            self._database.release_space()

    def _retrain(self) -> None:
        for name, is_drifting in self._traffic.drifting().items():
            if is_drifting and retrains_itself(self._settings, name) and self._can_learn(name):
                try:
                    self._queue.retrain(name, TrainingOptions(time_budget_s=self._settings.retrain_budget_s))
                except LiscoError as error:
                    if self._refusals.get(name) != error.code:
                        log.warning("Cannot retrain a problem", extra={"problem": name, "cause": error.message})
                    self._refusals[name] = error.code
                else:
                    self._refusals.pop(name, None)

    def _can_learn(self, name: str) -> bool:
        """Not if the requests outside the range were infeasible, or only the same few."""
        return self._traffic.describe(name, 1).samples["outside"] >= FEWEST_OUTSIDE


def _is_version(name: sa.ColumnElement[str], number: sa.ColumnElement[int]) -> sa.ColumnElement[bool]:
    return (name == versions.c.name) & (number == versions.c.version)
