"""One runner's work on a sweep, inside the sweeper process."""

import contextlib
import logging
from functools import partial

from lisco_core.errors import LiscoError
from lisco_core.jobs.chunks import ChunkLeases, Share
from lisco_core.jobs.leases import LeaseLostError, patiently
from lisco_core.jobs.loop import Loop
from lisco_core.jobs.runner import tick_s
from lisco_core.registry.database import Database
from lisco_core.registry.store import Registry
from lisco_core.results.columns import from_parquet, to_parquet
from lisco_core.settings import Settings
from lisco_core.sweeps.solving import Sweeper

log = logging.getLogger(__name__)


class Shift:
    def __init__(self, share: Share, settings: Settings) -> None:
        database = Database(settings)
        self._share = share
        self._leases = ChunkLeases(database, settings)
        self._registry = Registry(database, settings)
        self._heartbeat = Loop("heartbeat", self._report, tick_s(settings))
        self._progress = -1, 0  # a chunk's number, and its rows that are done

    def run(self) -> None:
        self._heartbeat.start()
        try:
            self._solve()
        except LeaseLostError:
            log.info("No chunk is left for this runner", extra=self._share._asdict())
        except LiscoError as error:
            log.warning("The sweep failed", extra={**self._share._asdict(), "cause": error.message})
            patiently(self._leases.fail, self._share, error.message)
        finally:
            self._heartbeat.stop(0)

    def _solve(self) -> None:
        chunk = patiently(self._leases.read, self._share)
        solver = patiently(self._registry.solver, chunk.problem, chunk.source_version)
        options = dict(chunk.options)
        duals = options.pop("duals", None) or ()
        sweeper = Sweeper(partial(solver.solve_batch, **options), duals=duals)
        while True:
            done, unsolved, warned = sweeper.done, sweeper.unsolved, len(sweeper.warnings)
            sweeper.on_progress = partial(self._note, chunk.number, done)
            sweeper.on_progress(done)
            table = sweeper.solve(from_parquet(chunk.data))
            counts = len(table), len(table) - (sweeper.unsolved - unsolved)
            with contextlib.suppress(LeaseLostError):  # a commit whose answer was lost has taken the next chunk too
                patiently(
                    self._leases.finish,
                    self._share,
                    chunk.number,
                    to_parquet(table),
                    *counts,
                    sweeper.warnings[warned:],
                )
            chunk = patiently(self._leases.read, self._share)

    def _note(self, number: int, before: int, done: int) -> None:
        self._progress = number, done - before

    def _report(self) -> None:
        """Each row has a time limit, so a sweeper that is heard of is not stuck."""
        with contextlib.suppress(LeaseLostError):
            self._leases.advance(self._share, *self._progress)
