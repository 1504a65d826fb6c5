import numpy as np
import pytest

from lisco_core.errors import ConflictError
from lisco_core.jobs.coverage import plan_coverage
from lisco_core.problems.build import build_nlp
from lisco_core.training.options import TrainingOptions
from tests.support.stores import clip, trained_clip


def send(service, values):
    solver = service.cache.load("clip")
    for p in values:
        answer = solver.solve({"p": p})
        service.recorder.record(solver, {"p": p}, answer, bool(answer.warnings), "auto")
    service.recorder.flush()
    return service.traffic.sample(solver.nlp).ravel()


def test_the_sample_is_bounded_and_keeps_rare_hard_requests(make_service, registry):
    registry.register(clip())
    one, other = make_service(traffic_samples=200), make_service(traffic_samples=200)
    send(one, np.linspace(3, 4, 10))
    send(one, np.linspace(-2, 0, 1000))
    sample = send(other, np.linspace(0, 2, 1000))
    assert 40 <= len(sample) <= 200 and (sample >= 3).sum() >= 7
    drift = one.traffic.describe("clip", 60).drift
    assert (drift.requests, drift.outside, drift.drifting, sum(drift.stages.values())) == (2010, 10, False, 2010)
    assert 0 < drift.median_ms <= drift.p99_ms

    registry.register(clip() | {"parameters": {"q": {}}, "minimize": "(x - q)**2"})
    with pytest.raises(ConflictError, match="0 distinct requests"):
        one.jobs.submit("clip", TrainingOptions(), traffic=True)
    registry.delete("clip")
    registry.register(clip())
    assert not any(one.traffic.describe("clip", 60).samples.values())


def test_retraining_waits_for_the_job_before_it_and_then_for_a_while(make_service, registry):
    registry.register(clip())
    service = make_service()
    send(service, np.linspace(3, 4, 50))
    assert service.traffic.drifting() == {"clip": True}
    first = service.jobs.retrain("clip", TrainingOptions())
    assert make_service().jobs.retrain("clip", TrainingOptions()).id == first.id
    service.jobs.cancel(first.id)
    assert service.jobs.retrain("clip", TrainingOptions()).id == first.id
    assert make_service(retrain_every_s=1e-6).jobs.retrain("clip", TrainingOptions()).id != first.id


def test_coverage_spans_both_ranges_holds_traffic_out_and_ignores_a_stray():
    traffic = np.r_[np.linspace(5, 7, 100), 1e9][:, None]
    coverage = plan_coverage(build_nlp(clip()), trained_clip().model, traffic, None, seed=0)
    samples = coverage.samples.ravel()
    assert (samples.min(), samples.max()) == (-2, pytest.approx(7.2))
    assert 0.4 < (samples <= 2).mean() < 0.6
    assert len(coverage.held_out_traffic) == 20 and not np.isin(coverage.held_out_traffic, samples).any()
    assert len(coverage.held_out_covered) and abs(coverage.held_out_covered).max() <= 2
