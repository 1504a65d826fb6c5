"""The recipe in docker/nginx.conf, in real nginx."""

import socket
from pathlib import Path

import pytest
from playwright.sync_api import expect

from lisco_core.client import Client
from lisco_core.errors import UnavailableError
from tests.dashboard.browser import follow, heading, plot
from tests.support.api import OBJECTIVE, SOLVE
from tests.support.server import free_port, need, self_signed
from tests.support.services import Daemon

RECIPE = Path(__file__).parents[2] / "docker" / "nginx.conf"


class Nginx(Daemon):
    def __init__(self, directory, locations, listening=""):
        self.port = free_port()
        folders = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (directory / "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; events {}\n"
            f"http {{ access_log off; {folders} server {{ listen 127.0.0.1:{self.port} {listening};\n{locations}\n}} }}"
        )
        program = need("nginx", "`apt-get install nginx-light`")
        super().__init__(directory, [program, "-p", directory, "-c", "nginx.conf", "-e", "stderr"])

    def is_ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def test_the_dashboard_the_reference_and_the_client_work_under_a_prefix(server, page, tmp_path):
    with Nginx(tmp_path, RECIPE.read_text().replace("http://127.0.0.1:8000", server.url)) as nginx:
        url, asked = f"http://127.0.0.1:{nginx.port}/lisco", []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(url)
        expect(heading(page, "Solved")).to_be_visible()
        assert plot(page, "KKT error")

        follow(page, "API")
        page.get_by_role("button", name="POST /solve Solve", exact=True).click()
        with page.expect_response(f"{url}/solve") as response:
            page.get_by_role("button", name="Execute").click()
        assert response.value.json()["status"] == "solved"
        assert [address for address in asked if not address.startswith(url)] == []

        with Client(url) as client:
            assert client.solve(**SOLVE).objective == pytest.approx(OBJECTIVE, abs=1e-4)
            with client.stream(SOLVE["problem"]) as stream:
                assert stream.solve([3, 1]).objective == pytest.approx(OBJECTIVE, abs=1e-4)
            padded = b'{"problem": "double_integrator", "parameters": {"x_init": [3, 1]}}' + b" " * 2**21
            assert client._json("POST", "/solve", padded)["status"] == "solved"  # past nginx's own limit


def test_a_stream_runs_over_tls_once_the_certificate_is_trusted(server, tmp_path, monkeypatch):
    certificate, key = self_signed(tmp_path)
    recipe = RECIPE.read_text().replace("http://127.0.0.1:8000", server.url)
    with Nginx(tmp_path, f"ssl_certificate {certificate}; ssl_certificate_key {key};\n{recipe}", "ssl") as nginx:
        url = f"https://127.0.0.1:{nginx.port}/lisco"
        with Client(url) as client, pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            client.stream(SOLVE["problem"])
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        with Client(url) as client, client.stream(SOLVE["problem"]) as stream:
            objectives = [stream.solve(state).objective for state in ([3, 1], [0, 0], [3, 1])]
    assert objectives == pytest.approx([OBJECTIVE, 0, OBJECTIVE], abs=1e-4)
