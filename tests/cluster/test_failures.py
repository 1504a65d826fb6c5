"""Jobs and solves while real processes are killed and frozen."""

import contextlib
import json
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from lisco_core import Client
from lisco_core.jobs.broker import GPU_QUEUE, QUEUE, Broker
from lisco_core.settings import Settings
from tests.support.cluster import QUICK, Api
from tests.support.server import Server, wait_for
from tests.support.services import Worker, frozen, is_alive, trainer_of

# Long enough to interrupt after the first checkpoint. In steps, since a time budget also pays for importing torch.
BUDGET = {"steps": 250}


def entries(log, job_id):
    """The messages about one job. Every line of the log must be JSON."""
    parsed = [json.loads(line) for line in log.splitlines() if not line.startswith("worker:") and line]
    return [entry["message"] for entry in parsed if entry.get("job") == job_id]


def test_a_job_survives_its_trainer_being_killed(cluster):
    worker, api = cluster.worker(), cluster.api
    job = api.train(**BUDGET)
    api.wait_for_checkpoint(job)
    trainer_of(worker.process.pid).kill()
    done = api.assert_one_new_version(job)
    assert done["attempt"] == 2
    assert "Resuming from a checkpoint" in entries(worker.log, job)
    steps = [point["step"] for point in done["history"]]
    assert steps == sorted(steps)


def test_a_repeated_message_and_a_worker_that_wakes_late_publish_nothing_twice(cluster):
    sleeper, api = cluster.worker(), cluster.api
    job = api.train(**BUDGET)
    api.wait_for_checkpoint(job)
    stale = trainer_of(sleeper.process.pid)
    with frozen(sleeper.process.pid):
        assert Broker(None, Settings(**cluster.urls)).send([(job, QUEUE)] * 3)
        other = cluster.worker("second")
        api.wait(job, lambda job: job["attempt"] == 2)
        # The stale trainer wakes first, so that nothing but its lease can stop it.
        stale.send_signal(signal.SIGCONT)
        wait_for(lambda: not is_alive(stale), what="the stale trainer to give up")
    done = api.assert_one_new_version(job)
    wait_for(lambda: cluster.redis.client.llen(QUEUE) == 0)
    assert api.job(job) == done and done["attempt"] == 2
    messages = entries(sleeper.log + other.log, job)
    assert "Stopped training: the job is no longer ours" in messages
    assert "Ignored a message for a job that is not queued" in messages
    assert messages.count("Starting a job") == 2


def test_a_sweep_on_two_workers_loses_and_doubles_no_row_when_one_is_killed(cluster):
    victim, _ = cluster.worker(), cluster.worker("second")
    values = np.linspace(-2, 2, 1200)
    with Client(cluster.server.url, "") as client:
        sweep = client.sweep(cluster.api.register(), {"p": values}, method="ipopt")
        wait_for(lambda: sweep.refresh().record["runners"] == 2 and sweep.record["solved"], what="both to sweep")
        victim.kill()
        table = sweep.wait(300, progress=False).table().to_pydict()
    assert (sweep.record["lost_attempts"], sweep.record["solved"], table["p"]) == (1, 1200, values.tolist())
    assert table["x"] == pytest.approx(np.minimum(values, 1), abs=1e-3)


def test_a_stopped_worker_hands_its_job_back(cluster):
    worker, api = cluster.worker(), cluster.api
    job = api.train(time_budget_s=3600)
    api.wait(job, lambda job: job["state"] == "running")
    cluster.stop_workers()
    waiting = api.job(job)
    assert waiting["state"] == "queued" and "none is running" in waiting["waiting_for"]
    assert "Lost an attempt" not in entries(worker.log + cluster.server.log, job)


def test_a_job_survives_redis_being_killed_and_emptied(cluster):
    worker, api, redis = cluster.worker(), cluster.api, cluster.redis
    with frozen(worker.process.pid):
        # A message for the sleeping worker's open request, so that the job's own stays in Redis.
        assert Broker(None, Settings(**cluster.urls)).send([("nothing", QUEUE)])
        before = redis.client.llen(QUEUE)
        job = api.train(steps=40)
        wait_for(lambda: redis.client.llen(QUEUE) > before)
        redis.kill()
        redis.start()
    assert api.assert_one_new_version(job)["attempt"] == 1


@pytest.mark.parametrize("fault", ["down", "frozen"])
def test_train_answers_while_redis_does_not_and_the_job_runs_later(cluster, fault):
    cluster.worker()
    api, problem = cluster.api, cluster.api.register()
    with contextlib.ExitStack() as outage:
        if fault == "down":
            outage.callback(cluster.redis.start)
            cluster.redis.kill()
        else:
            outage.enter_context(frozen(cluster.redis.process.pid))
        started = time.monotonic()
        job = api.train(problem, steps=40)
        assert time.monotonic() - started < 3
        api.wait(job, lambda job: "the broker" in job["waiting_for"])
    api.assert_one_new_version(job)


def test_a_worker_takes_jobs_again_after_redis_was_down_when_its_last_one_ended(cluster):
    worker, api = cluster.worker(), cluster.api
    job = api.train(time_budget_s=3600)
    api.wait(job, lambda job: job["state"] == "running")
    failures = worker.log.count("Couldn't ack")
    try:
        cluster.redis.kill()
        api.call("POST", f"/train/{job}/cancel")
        wait_for(lambda: worker.log.count("Couldn't ack") > failures, what="a lost acknowledgement")
    finally:
        cluster.redis.start()
    api.wait(api.train(time_budget_s=3600), lambda job: job["state"] == "running")


def test_a_gpu_job_waits_on_its_own_queue_for_a_worker_with_a_gpu(cluster, tmp_path):
    cluster.worker()
    job = cluster.api.train(device="cuda")
    wait_for(lambda: cluster.redis.client.llen(GPU_QUEUE))
    assert "with a GPU: none is running" in cluster.api.job(job)["waiting_for"]
    pretend = "import worker.process as p; p._select_gpu = lambda _: True; import worker.__main__"
    with Worker(tmp_path, [sys.executable, "-c", pretend], **cluster.urls, **QUICK) as worker:
        wait_for(lambda: "Starting a job" in entries(worker.log, job))


def test_loaded_models_solve_with_redis_and_the_database_down(cluster):
    api = cluster.api
    request = {"problem": "double_integrator", "parameters": {"x_init": [3, 1]}}

    def assert_solving():
        for _ in range(10):
            answer = api.call("POST", "/solve", json=request, headers={"Connection": "close"})
            assert answer["objective"] == pytest.approx(25.09508, abs=1e-4)

    with frozen(cluster.postgres.process.pid), frozen(cluster.redis.process.pid):
        time.sleep(0.5)  # until the pollers hang
        assert_solving()
    try:
        cluster.postgres.kill()
        cluster.redis.kill()
        assert api.call("POST", "/train", 503, json={"problem": "double_integrator"})["code"] == "unavailable"
        assert api.call("POST", "/solve", 503, json={**request, "version": 2})["code"] == "unavailable"
        assert_solving()
        api.call("GET", "/health/ready")
    finally:
        cluster.postgres.start()
        cluster.redis.start()
    wait_for(lambda: cluster.server.http.get("/train").status_code == 200)


def test_with_default_settings_a_killed_workers_job_resumes_within_a_minute(cluster, tmp_path):
    cluster.stop_workers()
    api = cluster.api
    with Worker(tmp_path / "first", **cluster.urls) as worker:
        job = api.train(time_budget_s=3600)
        api.wait_for_checkpoint(job)
        trainer = trainer_of(worker.process.pid)
        worker.process.kill()
        deadline = time.monotonic() + 60
        wait_for(lambda: not is_alive(trainer), what="the trainer to follow its worker")
    before = api.job(job)["progress"]
    with Worker(tmp_path / "second", **cluster.urls) as worker:
        resumed = api.wait(
            job, lambda job: job["attempt"] == 2 and job["progress"] != before, deadline - time.monotonic()
        )
        assert resumed["progress"]["step"] > 0 and resumed["progress"]["elapsed_s"] >= 10
        api.call("POST", f"/train/{job}/cancel")


def test_a_job_survives_the_embedded_api_being_killed(tmp_path):
    with Server(tmp_path, **QUICK) as server:
        api = Api(server, f"sqlite:///{tmp_path}/lisco.db")
        job = api.train(**BUDGET)
        api.wait_for_checkpoint(job)
        trainer = trainer_of(server.process.pid)
        assert any("libtorch" in part.path for part in trainer.memory_maps())
        assert not any("libtorch" in part.path for part in psutil.Process(server.process.pid).memory_maps())
        server.kill()
        wait_for(lambda: not is_alive(trainer), what="the trainer to follow the API")
        server.start()
        assert api.assert_one_new_version(job)["attempt"] == 2
        assert "Resuming from a checkpoint" in server.log


def test_solves_run_through_a_promotion_and_a_rollback(cluster):
    api, problem = cluster.api, cluster.api.register()
    cluster.worker()
    seen, finished = [], threading.Event()

    def solve_until_finished():
        # A new connection each time, so that both API processes answer.
        request = {"json": {"problem": problem, "parameters": {"p": 1.5}}, "headers": {"Connection": "close"}}
        while not finished.wait(0.03):
            sent = time.monotonic()
            answer = api.call("POST", "/solve", **request)
            assert answer["status"] == "solved" and abs(answer["primal"]["x"] - 1) < 1e-5
            seen.append((sent, answer["version"]))

    def versions_two_seconds_on():
        since = time.monotonic() + 2
        wait_for(lambda: load.done() or sum(sent > since for sent, _ in seen) >= 20)
        return {version for sent, version in seen if sent > since}

    with ThreadPoolExecutor(1) as pool:
        load = pool.submit(solve_until_finished)
        try:
            job = api.assert_one_new_version(api.train(problem, time_budget_s=2))
            promoted = versions_two_seconds_on()
            api.call("PUT", f"/problems/{problem}/aliases/default", json={"version": 1})
            rolled_back = versions_two_seconds_on()
        finally:
            finished.set()
        load.result()
    assert job["promoted"], job["promotion"]
    assert (seen[0][1], promoted, rolled_back) == (1, {2}, {1})


def test_a_truncated_or_altered_bundle_is_refused_and_changes_nothing(cluster):
    api, path = cluster.api, f"/problems/{cluster.api.register()}/versions"
    before, bundle = api.call("GET", path), cluster.server.http.get(f"{path}/1/bundle").content
    for damaged in (bundle[:-100], bundle[:60] + bytes([bundle[60] ^ 1]) + bundle[61:]):
        assert "checksum" in api.call("POST", path, 422, content=damaged)["message"]
    assert api.call("GET", path) == before
    assert api.call("POST", path, 201, content=bundle)["version"] == 2
