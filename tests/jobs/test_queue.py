from concurrent.futures import ThreadPoolExecutor

import pytest

from lisco_core.errors import ConflictError, InvalidInputError, LimitError, NotFoundError
from lisco_core.jobs import queue, workers
from lisco_core.jobs.leases import Leases
from lisco_core.jobs.records import QueueFullError
from lisco_core.training.options import TrainingOptions
from tests.support.server import free_port
from tests.support.stores import clip, only_sqlite

OPTIONS = TrainingOptions(steps=40)


@pytest.fixture(autouse=True)
def problem(registry):
    registry.register(clip())


def test_one_key_makes_one_job_however_requests_race(make_service):
    replicas = [make_service().jobs for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda jobs: jobs.submit("clip", OPTIONS, idempotency_key="k"), replicas))
    assert {job.id for job in found} == {job.id for job in replicas[0].list()} == {found[0].id}
    with pytest.raises(ConflictError, match="different request"):
        replicas[0].submit("clip", TrainingOptions(steps=41), idempotency_key="k")
    assert replicas[0].submit("clip", OPTIONS).id != replicas[0].submit("clip", OPTIONS).id


def test_the_queue_is_bounded_however_requests_race(make_service):
    jobs = make_service(max_queued_jobs=2).jobs
    first = jobs.submit("clip", OPTIONS, idempotency_key="k")
    with ThreadPoolExecutor(4) as pool:
        tries = [pool.submit(jobs.submit, "clip", OPTIONS) for _ in range(4)]
    assert sum(isinstance(attempt.exception(), QueueFullError) for attempt in tries) == 3
    assert jobs.submit("clip", OPTIONS, idempotency_key="k").id == first.id
    jobs.cancel(first.id)
    jobs.submit("clip", OPTIONS)
    assert jobs.counts() == {"queued": 2, "running": 0, "succeeded": 0, "failed": 0, "cancelled": 1}


@only_sqlite
def test_a_job_that_cannot_work_is_refused_at_submission(make_service, registry, monkeypatch):
    jobs = make_service().jobs
    registry.register({**clip(name="unranged"), "parameters": {"p": {}}})
    with pytest.raises(InvalidInputError, match="no training range for p"):
        jobs.submit("unranged", OPTIONS)
    with pytest.raises(InvalidInputError, match=r"samples\[10\]"):
        jobs.submit("unranged", OPTIONS, samples=[{"p": 1}] * 10 + [{"q": 1}])
    with pytest.raises(LimitError, match="LISCO_MAX_TRAINING_UNKNOWNS"):
        make_service(max_training_unknowns=1).jobs.submit("clip", OPTIONS)
    with pytest.raises(NotFoundError):
        jobs.submit("clip", OPTIONS, version=2)
    monkeypatch.setattr(queue, "can_train", lambda: False)
    with pytest.raises(ConflictError, match="Install the extra `train`"):
        jobs.submit("clip", OPTIONS)
    assert jobs.list() == []


def test_jobs_are_listed_filtered_and_cancelled(make_service, registry):
    jobs = make_service().jobs
    registry.register(clip(name="other"))
    first, second = jobs.submit("clip", OPTIONS), jobs.submit("other", OPTIONS)
    assert "1 ahead" in second.waiting_for
    assert jobs.cancel(first.id).state == jobs.cancel(first.id).state == "cancelled"
    assert [job.id for job in jobs.list()] == [second.id, first.id]
    assert [job.id for job in jobs.list(state="queued")] == [job.id for job in jobs.list(problem="other")]
    assert jobs.list(problem="\0") == []
    for unknown in ("nope", "\0"):
        with pytest.raises(NotFoundError):
            jobs.cancel(unknown)


def test_a_waiting_job_says_what_it_waits_for(make_service, database, settings):
    jobs = make_service(broker_url=f"redis://127.0.0.1:{free_port()}").jobs
    first, second = jobs.submit("clip", OPTIONS), jobs.submit("clip", OPTIONS)
    cuda = jobs.submit("clip", TrainingOptions(device="cuda"))
    assert "a worker: none is running" in first.waiting_for
    workers.announce(database, "cpu", has_gpu=False, lifetime_s=600)
    Leases(database, settings).claim(first.id, "cpu")
    assert jobs.get(first.id).waiting_for is None
    assert jobs.get(second.id).waiting_for == "a worker: all are busy"
    workers.announce(database, "gone", has_gpu=True, lifetime_s=-1)
    assert "with a GPU: none is running" in jobs.get(cuda.id).waiting_for
    workers.announce(database, "gpu", has_gpu=True, lifetime_s=600)
    assert "none is running" not in jobs.get(cuda.id).waiting_for
