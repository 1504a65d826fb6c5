"""`default` moves on evidence, and never to a model that did not train."""

import numpy as np
import pytest

from lisco_core.jobs import attempt, promotion
from lisco_core.jobs.leases import Leases
from lisco_core.registry.bundle import read_bundle, write_bundle
from lisco_core.registry.rows import NewVersion
from lisco_core.solving import Model
from lisco_core.training import run
from lisco_core.training.options import TrainingOptions
from tests.support.stores import clip, only_sqlite, trained_bundle, trained_clip

pytestmark = only_sqlite


@pytest.fixture
def finish(make_service, registry, database, settings):
    registry.register(clip())
    jobs = make_service().jobs

    def finish(options):
        job = jobs.submit("clip", options).id
        attempt.Attempt(Leases(database, settings).claim(job, "runner"), settings).run()
        return jobs.get(job)

    return finish


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr(promotion, "is_no_worse", lambda *_: True)


def test_a_budget_too_short_to_train_makes_no_version(finish, registry):
    job = finish(TrainingOptions(time_budget_s=1e-6))
    assert (job.state, registry.problem("clip").versions) == ("failed", [1])
    assert "budget of 1e-06 s" in job.error


def test_points_that_the_budget_had_no_time_for_are_judged_too(finish, monkeypatch):
    result = trained_clip()
    monkeypatch.setattr(run, "train", lambda *_, **__: result._replace(held_out=result.held_out[:1]))
    job = finish(TrainingOptions())
    assert job.promoted and "(40 points)" in job.promotion


@pytest.mark.parametrize(("farthest", "promoted"), [(2, True), (9, False)])
def test_a_narrower_model_does_not_take_over_from_one_that_covers_the_traffic(
    finish, registry, make_service, monkeypatch, farthest, promoted
):
    result = trained_clip()
    wide = Model(
        result.model.settings, result.model.arrays | {"p_upper": np.array([10.0])}
    )  # as a job on traffic leaves it
    solver = registry.solver("clip", registry.upload("clip", write_bundle(registry.document("clip", 1), wide)).version)
    recorder = make_service().recorder
    for p in np.linspace([0], [farthest], 40):
        recorder.record(solver, p, solver.solve(p), False, "auto")
    recorder.flush()
    monkeypatch.setattr(run, "train", lambda *_, **__: result)
    job = finish(TrainingOptions())
    assert (job.promoted, "outside the new model's range" in job.promotion) == (promoted, not promoted)


@pytest.mark.parametrize(
    ("is_trained", "counts", "promoted", "words"),
    [
        (False, [0], False, "no point was solved"),
        (True, [0, 300], False, "no point was solved"),
        (False, [1], True, "(1 point)"),
        (True, [19], False, "(19 points), where it takes 20"),
        (True, [20], True, "(20 points)"),
        (True, [4, 300], True, "(4 and 300 points)"),
    ],
)
def test_a_verdict_says_what_it_rests_on(finish, registry, monkeypatch, is_trained, counts, promoted, words):
    if is_trained:
        result = trained_clip()
        monkeypatch.setattr(run, "train", lambda *_, **__: result)
        assert finish(TrainingOptions()).promoted
    new = NewVersion.of(registry.bundle("clip", 1)._replace(model=trained_clip().model), "trained")
    tests = {f"set {k}": np.zeros((count, 1)) for k, count in enumerate(counts)}
    verdict = promotion.Candidate(new, read_bundle(trained_bundle()).solver(), tests).judge(registry)
    assert verdict.promoted == promoted
    assert words in verdict.reason
