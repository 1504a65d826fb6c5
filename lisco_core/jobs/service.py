"""Everything below the routes of one API process."""

import contextlib
from typing import NamedTuple

from lisco_core.errors import UnavailableError
from lisco_core.jobs.broker import Broker
from lisco_core.jobs.chunks import ChunkLeases
from lisco_core.jobs.leases import Leases
from lisco_core.jobs.loop import Loop
from lisco_core.jobs.maintenance import MAINTENANCE_S, Maintenance
from lisco_core.jobs.queue import JobQueue, can_train, has_work
from lisco_core.jobs.recorder import FLUSH_S, Recorder
from lisco_core.jobs.runner import Runner, tick_s
from lisco_core.jobs.sweeps import SweepQueue
from lisco_core.registry.cache import SolverCache
from lisco_core.registry.database import Database
from lisco_core.registry.store import Registry
from lisco_core.registry.traffic import TrafficStore
from lisco_core.settings import Settings
from lisco_core.solving import warm_up

POLL_S = 0.25


class Health(NamedTuple):
    """What the background threads last saw. ``broker`` is None when there is none."""

    database: bool
    broker: bool | None
    fault: UnavailableError | None  # what is wrong with the database


class Service:
    """The registry, the solvers in memory and the job queue, with the threads that keep them going."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._database = Database(settings)
        self.registry = Registry(self._database, settings)
        self.cache = SolverCache(self.registry, settings.cache_size, settings.cache_bytes)
        self.jobs = JobQueue(self._database, self.cache, settings)
        self.sweeps = SweepQueue(self._database, settings)
        self.traffic = TrafficStore(self._database, settings)
        self.recorder = Recorder(self.traffic, settings.traffic_samples)

        self._leases = Leases(self._database, settings)
        self._chunks = ChunkLeases(self._database, settings)
        self._broker = Broker(self._database, settings) if settings.broker_url else None
        self._runner = Runner(settings, niceness=settings.training_niceness)
        self._loops = [
            Loop("poller", self.cache.poll, POLL_S),
            Loop("recorder", self.recorder.flush, FLUSH_S),
            Loop("upkeep", Maintenance(self._database, self.jobs, self.traffic, settings).step, MAINTENANCE_S),
        ]
        self._dispatcher = Loop("dispatcher", self._dispatch, tick_s(settings))
        # A thread of its own, so that a sweep does not wait for a training.
        self._sweeper = Loop("sweeper", self._sweep, tick_s(settings))
        self.registry.on_change = self.cache.refresh
        self.jobs.on_submit = self._dispatcher.wake
        self.sweeps.on_submit = (self._sweeper if self._broker is None else self._dispatcher).wake

    def start(self) -> None:
        """Return when the default versions can answer at once."""
        self._database.migrate()
        self.registry.seed_builtins()
        warm_up()
        self.cache.preload()
        for loop in (*self._loops, self._dispatcher, self._sweeper):
            loop.start()

    def stop(self) -> None:
        """Hand back the jobs that this process is running, and end the threads."""
        self._runner.stop()
        for loop in (self._dispatcher, self._sweeper):
            loop.stop(self._settings.database_timeout_s + tick_s(self._settings))
        for loop in self._loops:
            loop.stop(POLL_S)
        if self.cache.outage is None:
            self.store_traffic()
        self._database.close()

    def health(self) -> Health:
        fault = self._database.fault or self.cache.outage or self.cache.damage
        return Health(fault is None, None if self._broker is None else bool(self._broker.is_up), fault)

    def store_traffic(self) -> None:
        """Store now what this process has recorded, if the database takes it."""
        with contextlib.suppress(UnavailableError):
            self.recorder.flush()

    def _dispatch(self) -> None:
        if self._broker is not None:
            self._broker.send_due()
        if not has_work(self._database):
            return
        if self._broker is None and can_train():
            while not self._runner.is_stopping and (lease := self._leases.claim_oldest(self._runner.id)):
                self._runner.run(self._leases, lease)
        self._leases.reclaim_expired()

    def _sweep(self) -> None:
        if not has_work(self._database):
            return
        self.sweeps.fail_unstored()
        if self._broker is None:
            while not self._runner.is_stopping and (share := self._chunks.claim(None, self._runner.id)):
                self._runner.run(self._chunks, share)
