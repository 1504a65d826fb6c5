import pytest

from tests.support.api import SLOW_PROBLEM
from tests.support.server import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Default settings and no key."""
    with Server(tmp_path_factory.mktemp("open")) as running:
        yield running
    assert "Traceback" not in running.log


@pytest.fixture
def http(server):
    return server.http


@pytest.fixture(scope="session")
def tight(tmp_path_factory):
    """Both keys, a log line per request, and limits that a test can reach."""
    settings = {
        "api_key": "the-api-key",
        "solve_key": "the-solve-key",
        "access_log": True,
        "max_body_bytes": 1_000_000,
        "max_sweep_bytes": 2_000_000,
        "max_batch": 50,
        "max_queued_jobs": 1,
        "max_streams": 2,
        "stream_idle_s": 2,
        "solve_threads": 1,
        "max_waiting_solves": 1,
        "default_time_limit_ms": 300,
        "max_time_limit_ms": 1500,
    }
    with Server(tmp_path_factory.mktemp("tight"), **settings) as running:
        running.http.post("/problems", json=SLOW_PROBLEM).raise_for_status()
        yield running
    assert "Traceback" not in running.log
