import json

import httpx
import pytest

from app.access import KeyAccess, KeylessAccess
from app.errors import ForbiddenError, UnauthorizedError
from tests.support.api import SOLVE, projection, refusal
from tests.support.server import wait_for


@pytest.fixture
def anonymous(tight):
    with httpx.Client(base_url=tight.url, trust_env=False, timeout=60) as client:
        yield client


def bearer(key):
    return {"Authorization": f"Bearer {key}".encode()}


def test_each_declared_route_takes_exactly_its_keys(anonymous):
    paths = anonymous.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path] if not path.startswith("/health/")]
    assert len(routes) >= 17
    for method, path in routes:
        missing = anonymous.request(method, path)
        refusal(missing, 401, "unauthorized")
        assert missing.headers["www-authenticate"] == "Bearer"
        limited = anonymous.request(method, path, headers=bearer("the-solve-key")).status_code
        assert limited == (422 if path in ("/solve", "/solve/batch", "/verify") else 403)
        assert anonymous.request(method, path, headers=bearer("the-api-key")).status_code not in (401, 403)


@pytest.mark.parametrize("key", ["the-api-ke", "the-api-key2", "THE-API-KEY", "schlüssel"])
def test_a_wrong_key_is_refused(anonymous, key):
    refusal(anonymous.post("/solve", json=SOLVE, headers=bearer(key)), 401)


@pytest.mark.parametrize("keys", [("a", None), (None, "s")])
def test_an_empty_key_does_not_match_the_key_that_is_not_set(keys):
    with pytest.raises(UnauthorizedError):
        KeyAccess(*keys).check("/solve", {b"authorization": b"Bearer "})


def test_the_probes_and_the_docs_need_no_key(anonymous):
    for path in ("/health/live", "/health/ready", "/docs", "/openapi.json"):
        assert anonymous.get(path).status_code == 200
    assert anonymous.get("/health/ready").json() == {"status": "ready", "database": True, "broker": None}


def test_the_log_is_json_lines_and_holds_no_key(tight, anonymous):
    anonymous.get("/problems", headers=bearer("a-wrong-key"))
    assert anonymous.post("/solve", json=SOLVE, headers=bearer("the-solve-key")).is_success
    tight.http.get("/problems/the_last_one")
    wait_for(lambda: "the_last_one" in tight.log)
    entries = [json.loads(line) for line in tight.log.splitlines()]
    assert any((entry.get("path"), entry.get("status")) == ("/solve", 200) for entry in entries)
    assert not any(key in tight.log for key in ("the-api-key", "the-solve-key", "a-wrong-key"))


def test_requests_are_not_logged_by_default(server):
    server.http.post("/solve", json=SOLVE).raise_for_status()
    assert "/solve" not in server.log


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://site.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "site.example", "Origin": "http://site.example"},
        {"Host": "localhost.site.example"},
    ],
)
def test_without_a_key_other_sites_are_refused(http, headers):
    refusal(http.post("/problems", json=projection("planted"), headers=headers), 403, "forbidden")
    refusal(http.post("/solve", json=SOLVE, headers=headers), 403, "forbidden")
    refusal(http.get("/problems/planted"), 404)


@pytest.mark.parametrize("host", ["localhost:8000", "127.0.0.1:9", "[::1]:8000", "LOCALHOST"])
def test_without_a_key_the_servers_own_pages_are_served(http, host):
    assert http.post("/solve", json=SOLVE, headers={"Host": host, "Origin": f"http://{host}"}).is_success


def test_more_hosts_can_be_allowed_but_not_more_origins():
    for access in (KeylessAccess(["lab.example"], any_host=False), KeylessAccess([], any_host=True)):
        access.check("/solve", {b"host": b"lab.example:8000"})
        with pytest.raises(ForbiddenError):
            access.check("/solve", {b"host": b"lab.example:8000", b"origin": b"http://site.example"})


def test_with_a_key_any_host_is_served(tight):
    assert tight.http.post("/solve", json=SOLVE, headers={"Host": "lab.example"}).is_success
