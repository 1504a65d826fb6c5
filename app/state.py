"""What one API process holds for its routes."""

import os
from typing import Annotated

from fastapi import Depends, Request

from app.metrics import Metrics
from app.pool import Pool
from app.solves import Solves
from app.streams import Streams
from lisco_core.jobs.service import Service
from lisco_core.settings import Settings


class State:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.service = Service(settings)
        self.metrics = Metrics()
        self.service.cache.on_evict = self.metrics.count_eviction
        # More threads than cores, so that a few slow solves share the cores with the rest and block nothing.
        threads = settings.solve_threads or max(8, os.cpu_count() or 1)
        self._solving = Pool("solves", threads, settings.max_waiting_solves)
        self.solves = Solves(settings, self.service, self._solving, self.metrics)
        self.streams = Streams(settings, self.service.cache, self.solves, self._solving)
        # Building a problem takes much memory and holds a lock, so more threads would gain nothing.
        self.building = Pool("registrations", threads=2, max_waiting=16)
        self.uploads = Pool("tables", threads=2, max_waiting=16)

    def close(self) -> None:
        self._solving.close()
        self.building.close()
        self.uploads.close()
        self.service.stop()


async def _state(request: Request) -> State:
    return request.app.state.lisco


AppState = Annotated[State, Depends(_state)]
