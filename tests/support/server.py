"""A real ``lisco serve`` process on a free loopback port."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest

# A start may have to share the machine with much other work.
START_TIMEOUT_S = 300


def need(program, how_to_get):
    """The path of a system program. Without it the test is skipped, or fails when CI=true."""
    found = shutil.which(program, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    return found or (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {program}: {how_to_get}")


def self_signed(directory):
    """The files of a certificate for 127.0.0.1 only, and of its key."""
    command = [need("openssl", "`apt-get install openssl`"), "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "key", "-out", "certificate"]
    subprocess.run([*command, *names], cwd=directory, check=True, capture_output=True)
    return directory / "certificate", directory / "key"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, timeout_s=120, what="a condition"):
    """The first true value that ``condition()`` returns."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what} after {timeout_s} s"
        time.sleep(0.05)
    return value


def own_settings():
    """The variables of whoever runs the tests, which no test may see."""
    return [name for name in os.environ if name.startswith("LISCO_") and name != "LISCO_MACHINE_CODE"]


def environment(home, **settings):
    """This process's environment, with only the given LISCO settings: ``api_key`` is ``LISCO_API_KEY``."""
    inherited = {name: os.environ[name] for name in os.environ.keys() - own_settings()}
    given = {f"LISCO_{name.upper()}": str(value) for name, value in {"home": home, **settings}.items()}
    return inherited | given


class Server:
    """``with Server(tmp_path, api_key="k") as server: server.http.get("/problems")``

    ``http`` is an httpx client that sends ``api_key`` when there is one. After ``stop`` or ``kill``,
    ``start`` serves the same home on the same port again. ``command`` replaces this checkout's ``lisco``.
    """

    def __init__(self, home, *, workers=1, command=(sys.executable, "-m", "app.cli"), **settings):
        self.home = Path(home)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = environment(home, **settings)
        self.command = [*map(str, command), "serve", "--port", str(self.port), "--workers", str(workers)]
        self.log_path = self.home / f"serve-{self.port}.log"
        key = settings.get("api_key")
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.process = None

    def start(self):
        self.home.mkdir(parents=True, exist_ok=True)
        self.http = httpx.Client(base_url=self.url, headers=self.headers, timeout=120, trust_env=False)
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, env=self.env, cwd=self.home, stdout=log, stderr=log, start_new_session=True
            )
        try:
            wait_for(self._is_ready, START_TIMEOUT_S, "the server to start")
        except BaseException:
            self.stop()
            raise
        return self

    def _is_ready(self):
        assert self.process.poll() is None, f"the server exited:\n{self.log}"
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/health/ready").status_code == 200
        return False

    @property
    def log(self):
        return self.log_path.read_text()

    def kill(self):
        """``kill -9`` of the server's own process, leaving its children to notice."""
        self.process.kill()
        self.process.wait()
        self.http.close()

    def stop(self):
        """Ask the server to shut down, then end whatever is left of its process group."""
        self.http.close()
        if self.process.poll() is None:
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(60)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()
