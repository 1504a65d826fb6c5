"""Limits, and that no request holds up another."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest

from tests.support.api import SLOW_PROBLEM, SOLVE, refusal


@pytest.mark.parametrize("path", ["/solve", "/problems", "/problems/a/versions"])
@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: 1000001\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (1_000_001, b" " * 1_000_001),
    ],
    ids=["declared", "chunked"],
)
def test_a_large_body_is_refused_before_it_has_ended(tight, path, rest):
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer the-api-key\r\n".encode()
    with socket.create_connection(("127.0.0.1", tight.port), timeout=60) as connection:
        connection.sendall(head + rest)
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


def test_the_body_and_the_batch_may_reach_their_limits_exactly(tight):
    def padded(size):
        return tight.http.post("/solve", content=json.dumps(SOLVE).ljust(size))

    def batch(size):
        return tight.http.post("/solve/batch", json=SOLVE | {"parameters": [SOLVE["parameters"]] * size})

    assert padded(1_000_000).is_success
    assert "LISCO_MAX_BODY_BYTES" in refusal(padded(1_000_001), 413, "limit_exceeded")
    assert len(batch(50).json()["results"]) == 50
    for size in (51, 20_000):
        assert "LISCO_MAX_BATCH" in refusal(batch(size), 422, "limit_exceeded")


def test_a_client_that_hangs_up_halfway_harms_nothing(server):
    for path in (b"/solve", b"/problems"):
        with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
            connection.sendall(b"POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{" % path)
    assert server.http.get("/problems").is_success
    assert "Traceback" not in server.log


def test_a_solve_without_a_time_limit_gets_the_servers(tight):
    assert tight.http.post("/solve", json={"problem": "slow", "method": "ipopt"}).json()["status"] == "time_limit"


def test_a_whole_batch_ends_at_the_longest_time_limit(tight):
    body = {
        "problem": "slow",
        "parameters": [{}] * 20,
        "method": "ipopt",
        "time_limit_ms": 1500,
        "outputs": [],
    }
    results = tight.http.post("/solve/batch", json=body).json()["results"]
    assert [result["status"] for result in results] == ["time_limit"] * 20
    assert sum(result["solve_time_ms"] for result in results) < 20 * 1500 / 4


def test_past_the_queue_solves_are_told_to_retry(tight):
    slow = {"problem": "slow", "method": "ipopt", "time_limit_ms": 1000}
    with ThreadPoolExecutor(3) as threads:
        sent = [threads.submit(tight.http.post, "/solve", json=slow) for _ in range(3)]
        first = next(as_completed(sent)).result()
        refusal(first, 429, "busy")
        assert first.headers["retry-after"] == "1"
        assert tight.http.get("/health/ready").is_success
    assert sorted(future.result().status_code for future in sent) == [200, 200, 429]
    assert tight.http.post("/solve", json=SOLVE | {"method": "ipopt"}).is_success


HEAVY = {
    "IPOPT": ("/solve", {"problem": "slow", "method": "ipopt", "time_limit_ms": 2000}),
    "batch": ("/solve/batch", SOLVE | {"parameters": [SOLVE["parameters"]] * 10_000}),
    "parsing": ("/solve/batch", SOLVE | {"parameters": [{"x_init": [0.123456789] * 200}] * 10_000}),
    "registration": ("/problems", SLOW_PROBLEM | {"name": "wide", "variables": {"x": {"shape": [3000]}}}),
}


@pytest.mark.parametrize(("path", "body"), HEAVY.values(), ids=HEAVY)
def test_heavy_work_does_not_hold_up_other_solves(http, path, body):
    """Were it to block them, one solve would wait for nearly as long as the heavy request takes."""
    http.post("/problems", json=SLOW_PROBLEM).raise_for_status()
    content, waits = json.dumps(body), []
    with ThreadPoolExecutor(1) as thread:
        heavy = thread.submit(http.post, path, content=content)
        while not heavy.done():
            response = http.post("/solve", json=SOLVE)
            assert response.json()["status"] == "solved"
            waits.append(response.elapsed.total_seconds())
            time.sleep(0.005)
    assert heavy.result().is_success or "shape" in refusal(heavy.result(), 422)
    assert max(waits) < heavy.result().elapsed.total_seconds() / 2
