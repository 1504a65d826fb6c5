"""How the dashboard's files are served."""

from importlib.metadata import distribution

import pytest

from tests.support.api import refusal


def test_the_page_may_run_only_its_own_scripts(server):
    response = server.http.get("/")
    assert response.headers["content-type"] == "text/html; charset=utf-8"
    policy = dict(rule.split(" ", 1) for rule in response.headers["content-security-policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert policy["script-src"] == policy["connect-src"] == "'self'"


def test_the_installed_plotly_is_served_compressed_and_only_once(server):
    installed = distribution("plotly").locate_file("plotly/package_data/plotly.min.js").read_bytes()
    url = "/static/plotly.min.js"
    packed, plain = server.http.get(url), server.http.get(url, headers={"Accept-Encoding": "identity"})
    assert packed.content == plain.content == installed
    assert packed.num_bytes_downloaded < plain.num_bytes_downloaded / 2
    assert server.http.get(url, headers={"If-None-Match": packed.headers["etag"]}).status_code == 304
    assert server.http.get("/static/main.js", headers={"If-None-Match": packed.headers["etag"]}).content


@pytest.mark.parametrize("name", ["missing.js", "..%2F__init__.py", "%2E%2E", "%00", "x" * 5000])
def test_no_other_file_is_served(server, name):
    refusal(server.http.get(f"/static/{name}"), 404)
