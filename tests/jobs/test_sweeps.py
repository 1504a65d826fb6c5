"""Chunks and their leases, on both databases."""

import io
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
import sqlalchemy as sa

from lisco_core.errors import ConflictError, NotFoundError, UnavailableError
from lisco_core.jobs.chunks import ChunkLeases
from lisco_core.jobs.leases import LeaseLostError, Leases
from lisco_core.jobs.maintenance import Maintenance
from lisco_core.jobs.shift import Shift
from lisco_core.registry import tables
from lisco_core.results.columns import from_parquet
from tests.support.stores import clip, only_postgresql, only_sqlite

VALUES = [n / 10 for n in range(16)]  # four chunks


@pytest.fixture
def service(make_service, registry):
    registry.register(clip())
    return make_service()


@pytest.fixture
def sweep(service):
    return submit(service).id


@pytest.fixture
def leases(database, settings):
    return ChunkLeases(database, settings)


def submit(service):
    return service.sweeps.submit(
        service.cache.load("clip"), io.BytesIO("\n".join(map(str, ["p", *VALUES])).encode()), {}
    )


def change(database, table, **values):
    with database.write() as connection:
        connection.execute(table.update().values(**values))


def stored_chunks(database):
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(tables.chunk_files))


def test_each_chunk_goes_to_one_runner(leases, sweep, service):
    with ThreadPoolExecutor(6) as pool:
        shares = [share for share in pool.map(lambda n: leases.claim(sweep, f"runner {n}"), range(6)) if share]
    held = [from_parquet(leases.read(share).data)["p"].to_pylist() for share in shares]
    assert sorted(value for values in held for value in values) == VALUES
    assert (service.sweeps.get(sweep).state, service.sweeps.get(sweep).runners) == ("running", 4)


def test_a_runner_that_lost_its_chunk_writes_nothing_and_each_row_comes_once(
    leases, sweep, service, database, settings
):
    stale = leases.claim(sweep, "first")
    leases.advance(stale, 0, 3)
    assert service.sweeps.get(sweep).done == 3
    change(database, tables.chunks, lease_ends_at=0)
    fresh = leases.claim(None, "second")
    for write in (lambda: leases.renew(stale), lambda: leases.finish(stale, 0, b"stale", 4, 4, [])):
        with pytest.raises(LeaseLostError):
            write()
    leases.fail(stale, "stale")
    leases.abandon(stale, "stale")
    with pytest.raises(ConflictError, match="running"):
        next(service.sweeps.answers(service.sweeps.get(sweep)))

    Shift(fresh, settings).run()
    ended = service.sweeps.get(sweep)
    assert (ended.state, ended.done, ended.solved, ended.lost_attempts, ended.runners) == ("succeeded", 16, 16, 1, 0)
    answers = pa.concat_tables(service.sweeps.answers(ended)).to_pydict()
    assert (answers["p"], answers["x"]) == (VALUES, pytest.approx([min(p, 1) for p in VALUES], abs=1e-3))

    upkeep = Maintenance(database, service.jobs, service.traffic, settings.model_copy(update={"retention_days": 1}))
    upkeep.tidy()
    assert stored_chunks(database) == 4
    change(database, tables.jobs, finished_at=0)
    upkeep.tidy()
    assert (service.sweeps.newest(), stored_chunks(database)) == ([], 0)


@only_postgresql
def test_a_lease_is_renewed_while_its_runner_goes_on_to_the_next_chunk(leases, sweep, monkeypatch):
    share, claim = leases.claim(sweep, "runner"), leases._claim
    with ThreadPoolExecutor(1) as pool:
        renewals = []

        def claim_late(*arguments):
            renewals.append(pool.submit(leases.renew, share))
            time.sleep(0.2)  # until the renewal waits for this transaction
            return claim(*arguments)

        monkeypatch.setattr(leases, "_claim", claim_late)
        leases.finish(share, 0, b"", 4, 4, [])
        assert renewals[0].result() < 60


def test_lost_attempts_are_capped_and_handing_back_is_free(leases, sweep, service):
    for _ in range(4):
        leases.hand_back(leases.claim(sweep, "runner"))
    for _ in range(3):
        leases.abandon(leases.claim(sweep, "runner"), "the sweeper was killed")
    ended = service.sweeps.get(sweep)
    assert ended.state == "failed" and "3 lost attempts" in ended.error and "the sweeper was killed" in ended.error


@pytest.mark.parametrize("how", ["cancel", "delete"])
def test_a_cancelled_sweep_stops_its_runners_and_drops_its_rows(how, leases, sweep, service, registry, database):
    share = leases.claim(sweep, "runner")
    registry.register(clip(2))
    with pytest.raises(ConflictError, match="is needed by job"):
        registry.delete_version("clip", 1)
    service.sweeps.cancel(sweep) if how == "cancel" else registry.delete("clip")
    with pytest.raises(LeaseLostError):
        leases.renew(share)
    assert (service.sweeps.get(sweep).state, leases.claim(None, "runner"), stored_chunks(database)) == (
        "cancelled",
        None,
        0,
    )


@only_sqlite
def test_training_never_meets_a_sweep(sweep, service, database, settings):
    training = Leases(database, settings)
    assert training.claim(sweep, "runner") is training.claim_oldest("runner") is None
    assert service.jobs.list() == []
    with pytest.raises(NotFoundError):
        service.jobs.cancel(sweep)
    assert service.sweeps.get(sweep).state == "queued"


@only_sqlite
def test_a_table_that_was_not_stored_whole_fails_its_sweep(sweep, service, database, monkeypatch):
    service.sweeps.fail_unstored()
    assert service.sweeps.get(sweep).state == "queued"
    change(database, tables.jobs, lease_ends_at=1)  # as a process leaves it that dies between two chunks
    service.sweeps.fail_unstored()

    def outage(chunk):
        raise UnavailableError("The database is not answering.")

    monkeypatch.setattr("lisco_core.jobs.sweeps.to_parquet", outage)
    with pytest.raises(UnavailableError):
        submit(service)
    assert ["Submit it again" in each.error for each in service.sweeps.newest(state="failed")] == [True, True]
