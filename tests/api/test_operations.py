"""Metrics, shutdown, and what the process loads."""

import json
import socket
from pathlib import Path

import psutil
import pytest

from app.metrics import MAX_PROBLEM_LABELS, Metrics
from tests.support.api import SLOW_PROBLEM, SOLVE, projection, samples, total
from tests.support.server import Server, wait_for
from tests.support.services import is_alive


def terminate_during_a_solve(server, time_limit_ms):
    """Returns the raw answer to that solve."""
    server.http.post("/problems", json=SLOW_PROBLEM).raise_for_status()
    body = json.dumps({"problem": "slow", "method": "ipopt", "time_limit_ms": time_limit_ms}).encode()
    head = b"POST /solve HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(head % len(body))
        assert b"100 Continue" in connection.recv(4096)  # so the request is under way
        connection.sendall(body)
        server.process.terminate()
        with connection.makefile("rb") as answer:
            return answer.read()


def test_two_workers_count_together_and_finish_their_requests_at_shutdown(tmp_path):
    with Server(tmp_path, workers=2, access_log=True) as server:
        http, fresh = server.http, {"Connection": "close"}

        def pids_that_solved():
            return {json.loads(line)["pid"] for line in server.log.splitlines() if '"/solve"' in line}

        sent = []

        def both_have_solved():
            sent.extend(http.post("/solve", json=SOLVE, headers=fresh).json()["solved_by"] for _ in range(5))
            return len(pids_that_solved()) == 2

        wait_for(both_have_solved, what="both workers to answer")
        http.post("/solve/batch", json=SOLVE | {"parameters": [{"x_init": [10, 10]}] * 3}).raise_for_status()
        http.get("/problems/one")
        http.get("/two")
        wait_for(lambda: server.log.count('"/solve"') == len(sent) and "/two" in server.log)
        for _ in range(6):
            text = http.get("/metrics", headers=fresh).text
            solves = {"name": "lisco_solves_total", "problem": "double_integrator"}
            assert total(text, **solves, status="solved", solved_by=sent[0]) == len(sent)
            assert total(text, **solves, status="infeasible", solved_by="none") == 3
            assert total(text, "lisco_solve_duration_seconds_count") == len(sent) + 3
            assert total(text, "lisco_http_request_duration_seconds_count", route="/solve") == len(sent)
            assert total(text, "lisco_http_requests_total", route="/problems/{name}", status="404") == 1
            assert total(text, "lisco_http_requests_total", route="(other)", status="404") == 1
            assert total(text, "lisco_up", dependency="database") == 1
            assert len(samples(text, "lisco_jobs")) == 5

        children = psutil.Process(server.process.pid).children(recursive=True)
        assert b'"status":"time_limit"' in terminate_during_a_solve(server, time_limit_ms=1000)
        assert server.process.wait(60) == 0
        wait_for(lambda: not any(map(is_alive, children)))
    assert "Traceback" not in server.log


def test_labels_stay_bounded_and_lose_no_count():
    metrics = Metrics()
    for number in range(MAX_PROBLEM_LABELS + 50):
        metrics.count_solve(f"p{number}", "solved", "newton", 0.001)
        metrics.count_request(f"M{number}", "/solve", 405, 0.001)
    text = metrics.render().decode()
    assert len(samples(text, "lisco_solves_total")) == MAX_PROBLEM_LABELS + 1
    assert total(text, "lisco_solves_total", problem="(other)") == 50
    assert len(samples(text, "lisco_http_requests_total")) == 1


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads /proc")
def test_the_api_process_does_not_load_torch_even_to_run_a_job(server):
    job = server.http.post("/train", json={"problem": "double_integrator", "time_budget_s": 600}).json()
    wait_for(lambda: server.http.get(f"/train/{job['id']}").json()["state"] == "running")
    libraries = Path(f"/proc/{server.process.pid}/maps").read_text()
    server.http.post(f"/train/{job['id']}/cancel").raise_for_status()
    assert "libcasadi" in libraries
    assert "libtorch" not in libraries


def test_a_solve_that_outlasts_the_shutdown_is_told_to_try_again(tmp_path):
    with Server(tmp_path, shutdown_timeout_s=0.2) as server:
        assert b'"code": "unavailable"' in terminate_during_a_solve(server, time_limit_ms=100_000)
        server.process.wait(60)


def test_200_problems_in_rotation_are_each_loaded_once(tmp_path):
    """benchmarks/service_costs.py times them."""
    with Server(tmp_path) as server:
        names = [f"disc{number}" for number in range(200)]
        for name in names:
            server.http.post("/problems", json=projection(name)).raise_for_status()
        for name in names * 2:
            answer = server.http.post("/solve", json={"problem": name, "parameters": {"target": [0, 2]}}).json()
            assert (answer["problem"], answer["status"]) == (name, "solved")
        loaded = [json.loads(line)["problem"] for line in server.log.splitlines() if "Loaded a version" in line]
        assert len(loaded) == len(set(loaded))
        assert total(server.http.get("/metrics").text, "lisco_cache_evictions_total") == 0


def test_workers_give_up_the_port_when_their_parent_is_killed(tmp_path):
    with Server(tmp_path, workers=2) as server:
        children = psutil.Process(server.process.pid).children()
        server.kill()
        wait_for(lambda: not any(map(is_alive, children)), 60, "the workers to end")
        socket.create_server(("127.0.0.1", server.port)).close()
