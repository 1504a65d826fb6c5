import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sqlalchemy as sa

from lisco_core.errors import ConflictError
from lisco_core.jobs import attempt, promotion
from lisco_core.jobs import leases as leases_module
from lisco_core.jobs.leases import LeaseLostError, Leases, Verdict
from lisco_core.problems.document import dump_document, parse_document
from lisco_core.registry import tables
from lisco_core.registry.bundle import Bundle, read_bundle
from lisco_core.registry.rows import NewVersion
from lisco_core.training.options import TrainingOptions
from tests.support.stores import clip, limit_of, only_sqlite, trained_bundle, trained_clip

PROMOTE = Verdict(1, True, "It is better.")


@pytest.fixture
def jobs(make_service):
    return make_service().jobs


@pytest.fixture
def job(jobs, registry):
    registry.register(clip())
    return jobs.submit("clip", TrainingOptions()).id


@pytest.fixture
def leases(database, settings):
    return Leases(database, settings)


@pytest.fixture
def new(job, registry):
    return NewVersion.of(registry.bundle("clip", 1)._replace(model=trained_clip().model), "trained")


def expire(database, leases):
    with database.write() as connection:
        connection.execute(tables.jobs.update().values(lease_ends_at=tables.Now() - 1))
    leases.reclaim_expired()


def assert_writes_nothing(leases, lease, new):
    for write in (
        lambda: leases.renew(lease),
        lambda: leases.save_history(lease, []),
        lambda: leases.save_checkpoint(lease, b"stale"),
        lambda: leases.publish(lease, new, PROMOTE),
    ):
        with pytest.raises(LeaseLostError):
            write()
    leases.fail(lease, "stale")
    leases.hand_back(lease)
    leases.abandon(lease, "stale")


def test_one_of_many_runners_gets_the_job(leases, job):
    with ThreadPoolExecutor(6) as pool:
        claims = list(pool.map(lambda n: leases.claim(job, f"runner {n}"), range(6)))
    assert [claim for claim in claims if claim] == [(job, 1)]


def test_embedded_runners_take_one_job_at_a_time_oldest_first(leases, job, jobs):
    later = [jobs.submit("clip", TrainingOptions()).id for _ in range(3)]
    with ThreadPoolExecutor(6) as pool:
        claims = list(pool.map(lambda n: leases.claim_oldest(f"runner {n}"), range(6)))
    assert [claim for claim in claims if claim] == [(job, 1)]
    jobs.cancel(job)
    assert leases.claim_oldest("runner") == (later[0], 1)


def test_a_stale_runner_writes_nothing(leases, job, jobs, registry, database, new):
    stale = leases.claim(job, "first")
    leases.save_checkpoint(stale, b"early")
    leases.reclaim_expired()
    assert jobs.get(job).state == "running"
    expire(database, leases)
    fresh = leases.claim(job, "second")
    before = jobs.get(job)
    assert_writes_nothing(leases, stale, new)
    assert jobs.get(job) == before
    assert leases.read(fresh)[1] == {"checkpoint": b"early"}

    assert leases.publish(fresh, new, PROMOTE) == 2
    assert_writes_nothing(leases, fresh, new)
    assert (jobs.get(job).state, registry.problem("clip").versions) == ("succeeded", [1, 2])
    with database.read() as connection:
        assert connection.execute(sa.select(tables.job_files)).all() == []
    with pytest.raises(ConflictError, match="already succeeded"):
        jobs.cancel(job)


@pytest.mark.parametrize("how", ["cancel", "delete"])
def test_a_cancelled_job_publishes_nothing(how, leases, job, jobs, registry, new):
    lease = leases.claim(job, "runner")
    if how == "cancel":
        jobs.cancel(job)
    else:
        registry.delete("clip")
        registry.register(clip())
    assert_writes_nothing(leases, lease, new)
    assert jobs.get(job).state == "cancelled"
    assert len(registry.versions("clip")) == 1


def test_lost_attempts_are_capped_and_handing_back_is_free(leases, job, jobs, database):
    for _ in range(5):
        leases.hand_back(leases.claim(job, "runner"))
    for _ in range(2):
        leases.claim(job, "runner")
        expire(database, leases)
    assert jobs.get(job).state == "queued"
    leases.abandon(leases.claim(job, "runner"), "the trainer was killed")
    ended = jobs.get(job)
    assert (ended.state, ended.attempt) == ("failed", 8)
    assert "3 lost attempts" in ended.error and "the trainer was killed" in ended.error


def test_the_version_the_alias_and_the_end_are_one_transaction(leases, job, jobs, registry, new, monkeypatch):
    lease, before = leases.claim(job, "runner"), registry.problem("clip")
    monkeypatch.setattr(leases_module, "end_jobs", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        leases.publish(lease, new, PROMOTE)
    assert (registry.problem("clip"), jobs.get(job).state) == (before, "running")


def test_whoever_sees_a_job_succeed_gets_its_version(make_service, leases, job, new):
    service = make_service()
    assert service.cache.load("clip").version == 1
    leases.publish(leases.claim(job, "runner"), new, PROMOTE)
    assert service.jobs.get(job).version == service.cache.get("clip").version == 2


@only_sqlite
@pytest.mark.parametrize(
    ("is_better", "document_changes", "default", "reason"),
    [
        (True, False, 2, "no worse than version 1"),
        (False, False, 1, "version 1, which does better"),
        (True, True, 2, "version 2, which has another document"),
    ],
)
def test_promotion(
    is_better, document_changes, default, reason, leases, job, jobs, registry, settings, new, monkeypatch
):
    def compare(*_):
        if document_changes:  # at the last moment, between the verdict and the transaction
            registry.register(clip(2))
        return is_better

    monkeypatch.setattr(promotion, "is_no_worse", compare)
    trainer = attempt.Attempt(leases.claim(job, "runner"), settings)
    trainer.publish(promotion.Candidate(new, read_bundle(trained_bundle()).solver(), {"points": np.zeros((1, 1))}))
    ended = jobs.get(job)
    assert (ended.state, registry.problem("clip").version) == ("succeeded", default)
    assert ended.promoted == (ended.version == default)
    assert reason in ended.promotion


@pytest.mark.parametrize("promote", [True, False])
def test_a_job_leaves_default_where_it_was_rolled_back_to_meanwhile(promote, leases, job, jobs, registry, new):
    leases.publish(leases.claim(job, "runner"), new, PROMOTE)
    during = jobs.submit("clip", TrainingOptions(), promote=promote).id
    time.sleep(0.002)  # SQLite's clock counts milliseconds
    registry.set_alias("clip", "default", 1)
    after = jobs.submit("clip", TrainingOptions()).id
    assert leases.publish(leases.claim(during, "runner"), new, PROMOTE) == 3
    ended = jobs.promote(during)
    assert (registry.problem("clip").version, ended.promoted) == (1, False) and "where it was put" in ended.promotion
    leases.publish(leases.claim(after, "runner"), new, PROMOTE)
    moves = [(move.previous, move.version, move.cause) for move in registry.alias_moves("clip", 9)]
    assert moves == [(1, 4, "trained"), (2, 1, "request"), (1, 2, "trained"), (None, 1, "registered")]


def test_history_stays_bounded_and_even_and_follows_a_resumed_run():
    history = []
    for step in range(3000):
        history = attempt.extend_history(history, {"step": step, "elapsed_s": step / 2})
    steps = [point["step"] for point in history]
    assert (len(steps), steps[0], steps[-1]) == (attempt.MAX_HISTORY, 0, 2999)
    assert np.diff(steps).max() < 3 * 3000 / attempt.MAX_HISTORY
    resumed = attempt.extend_history(history, {"step": 1000, "elapsed_s": 500})
    assert [point["step"] for point in resumed] == [s for s in steps if s <= 1000] + [1000]


@pytest.mark.parametrize("is_overtaken", [False, True])
def test_a_job_without_promote_moves_default_only_when_told(is_overtaken, leases, job, jobs, registry, new):
    held = jobs.submit("clip", TrainingOptions(), promote=False).id
    with pytest.raises(ConflictError, match="queued"):
        jobs.promote(held)
    leases.publish(leases.claim(held, "runner"), new, PROMOTE)
    assert (registry.problem("clip").version, jobs.get(held).awaits_promotion) == (1, True)
    if is_overtaken:
        registry.register(clip(2))
    assert jobs.promote(held).promoted != is_overtaken
    assert registry.problem("clip").version == (3 if is_overtaken else 2)
    registry.set_alias("clip", "default", 1)
    assert not jobs.promote(held).awaits_promotion
    assert registry.problem("clip").version == 1


@only_sqlite
@pytest.mark.parametrize(
    ("is_better", "is_overtaken", "default", "trained"),
    [(True, False, 3, True), (False, False, 2, False), (True, True, 2, False)],
)
def test_a_jobs_own_document_is_registered_with_its_result(
    is_better, is_overtaken, default, trained, leases, jobs, registry, settings, monkeypatch
):
    registry.register(clip(5))
    job = jobs.submit("clip", TrainingOptions(), document=clip()).id
    assert registry.problem("clip").versions == [1]
    if is_overtaken:
        registry.register(clip(7))
    monkeypatch.setattr(promotion, "is_no_worse", lambda *_: is_better)
    bundle = Bundle(dump_document(parse_document(clip())), trained_clip().model)
    tests = {"points": np.zeros((1, 1))}
    candidate = promotion.Candidate(NewVersion.of(bundle, "trained"), bundle.solver(), tests, bundle.document, 1)
    attempt.Attempt(leases.claim(job, "runner"), settings).publish(candidate)
    problem = registry.problem("clip")
    assert (problem.version, problem.trained, jobs.get(job).promoted) == (default, trained, trained)
    assert limit_of(registry.solver("clip", default)) == (7 if is_overtaken else 1)


@only_sqlite
def test_a_disk_that_stays_too_full_for_the_version_fails_the_job_by_name(
    leases, job, jobs, settings, new, monkeypatch
):
    monkeypatch.setattr(attempt, "_TRIES_ON_A_FULL_DISK", 1)
    trainer = attempt.Attempt(leases.claim(job, "runner"), settings)
    with trainer._leases._database.autocommit() as connection:
        connection.exec_driver_sql("PRAGMA max_page_count = 1").close()  # no more pages than it has
    candidate = promotion.Candidate(new, read_bundle(trained_bundle()).solver(), {})
    with pytest.raises(LeaseLostError):
        trainer.publish(candidate)
    assert jobs.get(job).state == "failed" and "disk is full" in jobs.get(job).error
