"""The embedded runner, with real trainer processes."""

import os
import signal

import pytest

from lisco_core.training.options import TrainingOptions
from tests.support.server import wait_for
from tests.support.services import is_alive, trainer_of
from tests.support.stores import clip, only_sqlite

pytestmark = only_sqlite

ENDLESS = TrainingOptions(time_budget_s=3600)


@pytest.fixture
def start(make_service, registry):
    registry.register(clip())

    def start(**changes):
        service = make_service(lease_s=2, cache_size=1, **changes)
        service.cache.load("clip")  # fills the cache, which spares building the built-in problems
        service.start()
        return service

    return start


def ended(service, job):
    wait_for(lambda: service.jobs.get(job.id).finished_at, what="the job to end")
    return service.jobs.get(job.id)


def test_samples_stand_in_for_ranges(start):
    service = start()
    service.registry.register({**clip(), "parameters": {"p": {}}})
    samples = [{"p": n / 10 - 2} for n in range(40)]
    job = ended(service, service.jobs.submit("clip", TrainingOptions(steps=40, seed=7), samples=samples))
    assert (job.state, job.source_version, job.version, job.attempt) == ("succeeded", 2, 3, 1), job.error
    assert job.progress == job.history[-1]
    report = service.registry.version("clip", 3).report
    assert (report.steps, report.seed) == (40, 7)


def test_a_job_that_fails_says_why_and_is_not_tried_again(start, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    service = start()
    job = ended(service, service.jobs.submit("clip", TrainingOptions(device="cuda")))
    assert (job.state, job.attempt, job.version) == ("failed", 1, None)
    assert "cuda" in job.error.lower() and "unexpected" not in job.error


def test_the_trainer_yields_to_the_api_and_ends_on_cancel(start):
    service = start(training_niceness=5)
    job = service.jobs.submit("clip", ENDLESS)
    trainer = trainer_of(os.getpid())
    wait_for(lambda: trainer.nice() == min(os.nice(0) + 5, 19))
    service.jobs.cancel(job.id)
    wait_for(lambda: not is_alive(trainer))
    assert service.registry.problem("clip").versions == [1]


def test_shutdown_hands_the_job_back_without_spending_an_attempt(start):
    service = start(max_attempts=1)
    job = service.jobs.submit("clip", ENDLESS)
    trainer = trainer_of(os.getpid())
    service.stop()
    assert not is_alive(trainer)
    assert service.jobs.get(job.id).state == "queued"


def test_a_trainer_that_hangs_is_ended(start):
    service = start(stall_s=1, max_attempts=1)
    job = service.jobs.submit("clip", ENDLESS)
    trainer = trainer_of(os.getpid())
    trainer.send_signal(signal.SIGSTOP)
    assert "no progress for 1 s" in ended(service, job).error
    assert not is_alive(trainer)
