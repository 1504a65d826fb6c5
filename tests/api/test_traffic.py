"""Drift, seen and cured through the API of a real server."""

import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np

from tests.support.api import refusal, total
from tests.support.cluster import Api
from tests.support.server import Server, wait_for

SPRING = {
    "name": "spring",
    "variables": {"x": {"shape": [2]}},
    "parameters": {"load": {"shape": [2], "lower": -1, "upper": 1}},
    "minimize": "sum(exp(x) + exp(-x)) + 0.5 * (x[0] - x[1])**2 - sum(load * x)",
}
RANDOM = np.random.default_rng(0)
OLD, DRIFTED = RANDOM.uniform(-1, 1, (100, 2)), RANDOM.uniform(10, 14, (200, 2))


def solve_all(http, points):
    """The mean number of steps, and how many answers carry a warning."""
    answers = [
        http.post("/solve", json={"problem": "spring", "parameters": {"load": p}}).json() for p in points.tolist()
    ]
    assert {answer["status"] for answer in answers} == {"solved"}
    return np.mean([sum(a["iterations"].values()) for a in answers]), sum(bool(a["warnings"]) for a in answers)


def test_drift_shows_and_retraining_on_traffic_cures_it_while_requests_go_on(tmp_path):
    with Server(tmp_path, training_niceness=0) as server, ThreadPoolExecutor(1) as pool:
        http, api, done = server.http, Api(server, None), threading.Event()

        def traffic():
            return api.call("GET", "/problems/spring/traffic")

        def keep_asking():
            with httpx.Client(base_url=server.url, timeout=60, trust_env=False) as other:
                while not done.wait(0.1):
                    solve_all(other, np.array([OLD[0], DRIFTED[0]]))

        api.call("POST", "/problems", 201, json=SPRING)
        assert "0 distinct" in refusal(http.post("/train", json={"problem": "spring", "traffic": True}), 409)
        assert api.wait(api.train("spring", steps=100), lambda job: job["state"] == "succeeded")["version"] == 2
        api.call("PUT", "/problems/spring/aliases/default", json={"version": 2})
        old_steps, warned = solve_all(http, OLD)
        wait_for(lambda: traffic()["drift"]["requests"] == 100, 10, "the counts")
        assert (warned, traffic()["drift"]["drifting"]) == (0, False)

        api.call("POST", "/solve", json={"problem": "spring", "parameters": {"load": [50, 50]}, "record": False})
        drifted_steps, warned = solve_all(http, DRIFTED)
        wait_for(lambda: traffic()["drift"]["requests"] == 300, 10, "the counts")
        seen, metrics = traffic(), http.get("/metrics").text
        assert (warned, seen["drift"]["outside"], seen["drift"]["drifting"]) == (200, 200, True)
        assert sum(minute["requests"] for minute in seen["minutes"]) == 300 and seen["samples"]["outside"] > 150
        assert total(metrics, "lisco_solves_outside_range_total", problem="spring") == 201
        assert total(metrics, "lisco_drifting", problem="spring") == 1

        asking = pool.submit(keep_asking)
        try:
            job = api.wait(api.train("spring", steps=1200, traffic=True), lambda job: job["state"] == "succeeded")
            assert job["promoted"], job["promotion"]
            assert "held-out traffic and the range covered before" in job["promotion"]
            (new_drifted, warned), (new_old, warned_old) = solve_all(http, DRIFTED), solve_all(http, OLD)
        finally:
            done.set()
        asking.result()
        assert (warned, warned_old, traffic()["drift"]["drifting"]) == (0, 0, False)
        assert new_drifted < drifted_steps / 2
        assert new_old <= 1.25 * old_steps  # the margin of promotion, since timing chooses the route
        [load] = api.call("GET", "/problems/spring")["parameters"]
        assert (load["upper"], load["trained_lower"]) == ([1, 1], [-1, -1]) and min(load["trained_upper"]) > 14
    assert "Traceback" not in server.log


def test_the_policy_retrains_only_the_problems_that_it_names(tmp_path):
    with Server(tmp_path, retrain_problems="other, spring", retrain_budget_s=600) as server:
        api = Api(server, None)
        for name in ("unnamed", "spring"):
            api.call("POST", "/problems", 201, json=SPRING | {"name": name})
            batch = {"problem": name, "parameters": [{"load": p} for p in DRIFTED.tolist()]}
            api.call("POST", "/solve/batch", json=batch)
        [job] = wait_for(lambda: api.call("GET", "/train")["jobs"], what="a job")
        assert (job["problem"], job["traffic"], job["options"]["time_budget_s"]) == ("spring", True, 600)
        assert api.call("GET", "/problems/unnamed/traffic")["drift"]["drifting"]


def test_a_setting_turns_recording_off_and_evictions_are_counted(tmp_path):
    with Server(tmp_path, traffic_samples=0, cache_bytes=1) as server:
        http = server.http
        http.post("/problems", json=SPRING).raise_for_status()
        solve_all(http, DRIFTED[:30])
        assert "Recording is off" in refusal(http.post("/train", json={"problem": "spring", "traffic": True}), 409)
        seen, metrics = http.get("/problems/spring/traffic").json(), http.get("/metrics").text
        assert (seen["recording"], seen["minutes"], sum(seen["samples"].values())) == (False, [], 0)
        assert total(metrics, "lisco_solves_outside_range_total") == 30
        assert total(metrics, "lisco_cache_evictions_total") == 1
