"""Which workers are alive, and so what a queued job is waiting for."""

from typing import Any

import sqlalchemy as sa

from lisco_core.registry.database import Database
from lisco_core.registry.tables import FREE_CHUNK, Now, chunks, jobs, workers

# A job that is still unsent after this long is held up by the broker.
_SENDING_S = 2.0

_ALIVE = workers.c.expires_at > Now()
_TRAINS = sa.exists().where(jobs.c.state == "running", jobs.c.runner == workers.c.id).correlate(workers)
_SWEEPS = sa.exists().where(chunks.c.runner == workers.c.id, ~FREE_CHUNK).correlate(workers)
_IDLE = ~_TRAINS & ~_SWEEPS


def announce(database: Database, worker: str, has_gpu: bool, lifetime_s: float) -> None:
    expiry = Now() + lifetime_s
    with database.autocommit() as connection:
        renewal = workers.update().where(workers.c.id == worker).values(expires_at=expiry)
        if not connection.execute(renewal).rowcount:
            connection.execute(workers.delete().where(~_ALIVE))
            connection.execute(workers.insert().values(id=worker, has_gpu=has_gpu, expires_at=expiry))


def retire(database: Database, worker: str) -> None:
    with database.autocommit() as connection:
        connection.execute(workers.delete().where(workers.c.id == worker))


def count_idle(connection: sa.Connection) -> int:
    return connection.execute(sa.select(sa.func.count()).select_from(workers).where(_ALIVE, _IDLE)).scalar_one()


def is_any_idle(needs_gpu: sa.ColumnElement[bool]) -> sa.Exists:
    """Whether a worker could start such a job now."""
    return sa.exists().where(_ALIVE, _IDLE, workers.c.has_gpu | ~needs_gpu)


def awaited_by(connection: sa.Connection, job: sa.Row[Any], *, embedded: bool) -> str:
    """What a queued job waits for, in words that follow "waiting for"."""
    if embedded:
        earlier = (jobs.c.state == "queued") & (jobs.c.created_at < job.created_at)
        rivals = (earlier | (jobs.c.state == "running")) & (jobs.c.kind == job.kind) & (jobs.c.id != job.id)
        work = "trains one job" if job.kind == "training" else "runs one sweep"
        ahead = connection.scalar(sa.select(sa.func.count()).where(rivals))
        return f"its turn: this server {work} at a time, and has {ahead} ahead of it"
    needs_gpu = sa.true() if job.needs_gpu else sa.false()
    suitable = sa.exists().where(_ALIVE, workers.c.has_gpu | ~needs_gpu)
    alive, idle, now = connection.execute(sa.select(suitable, is_any_idle(needs_gpu), Now())).one()
    worker = "a worker with a GPU" if job.needs_gpu else "a worker"
    if not alive:
        return f"{worker}: none is running. Start one with `lisco worker`"
    if not idle:
        return f"{worker}: all are busy"
    if job.sent_at is None and job.attempt == 0 and now - job.created_at > _SENDING_S:
        return "the broker, which is not answering"
    return f"{worker} to pick it up"
