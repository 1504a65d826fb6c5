"""The Compose file, checked by Compose itself and run as plain processes. No container is started."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cluster import Api
from tests.support.server import Server, wait_for
from tests.support.services import Postgres, Redis, Worker

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def configure(directory, env_file):
    shutil.copy(ROOT / "docker-compose.yml", directory)
    (directory / ".env").write_text(env_file)
    command = [BIN / "docker-compose", "--profile", "gpu", "config", "--format", "json"]
    env = {"PATH": os.environ["PATH"], "HOME": str(directory)}
    return subprocess.run(command, cwd=directory, env=env, capture_output=True, text=True)


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """The services after a user has filled in the example's two secrets."""
    filled = re.sub(r"^(\w+)=$", r"\1=secret\1", (ROOT / ".env.example").read_text(), flags=re.MULTILINE)
    run = configure(tmp_path_factory.mktemp("compose"), filled)
    assert (run.returncode, run.stderr) == (0, "")
    return json.loads(run.stdout)["services"]


def test_compose_asks_for_the_secrets(tmp_path):
    run = configure(tmp_path, (ROOT / ".env.example").read_text())
    assert run.returncode != 0 and "fill it in" in run.stderr


def test_only_the_api_is_published_and_nothing_runs_as_root(services):
    assert [name for name, service in services.items() if "ports" in service] == ["api"]
    assert [name for name, service in services.items() if "volumes" in service] == ["postgres"]
    dockerfile = (ROOT / "docker" / "Dockerfile").read_text()
    stages = dict(re.findall(r"^FROM \S+ AS (\w+)$(.*?)(?=^FROM|\Z)", dockerfile, re.MULTILINE | re.DOTALL))
    for service in services.values():
        assert service["healthcheck"]["test"]
        user = service.get("user") or re.findall(r"USER (\S+)", stages[service["build"]["target"]])[-1]
        assert user not in ("root", "0")
    assert not re.search("torch|train", stages["base"] + stages["api"])
    assert services["gpu-worker"]["profiles"] == ["gpu"]
    (device,) = services["gpu-worker"]["deploy"]["resources"]["reservations"]["devices"]
    assert device["capabilities"] == ["gpu"]


def test_the_same_commands_and_settings_work_as_plain_processes(services, tmp_path):
    with Postgres() as postgres, Redis(tmp_path / "redis", services["redis"]["command"][1:]) as redis:
        database_url = postgres.new_database(services["postgres"]["environment"]["POSTGRES_DB"])
        server = Server(tmp_path / "api")
        # Only the addresses change: each container's name and port become a port on loopback.
        addresses = {
            "@postgres:5432": f"@127.0.0.1:{postgres.port}",
            "//redis:6379": f"//127.0.0.1:{redis.port}",
            "0.0.0.0": "127.0.0.1",
            "8000": str(server.port),
        }

        def local(text):
            return re.sub("|".join(map(re.escape, addresses)), lambda found: addresses[found[0]], text)

        def command(words):
            return [str(BIN / words[0]), *map(local, words[1:])]

        def settings(name):
            given = services[name]["environment"].items()
            return {key[6:].lower(): local(value) for key, value in given if key.startswith("LISCO_")}

        def is_healthy(name, env):
            check = command(services[name]["healthcheck"]["test"][1:])
            return subprocess.run(check, env=env, capture_output=True).returncode == 0

        server.command = command(services["api"]["command"])
        server.env |= {f"LISCO_{key.upper()}": value for key, value in settings("api").items()}
        server.headers = {"Authorization": f"Bearer {settings('api')['api_key']}"}
        worker = Worker(tmp_path / "worker", command(services["worker"]["command"]), **settings("worker"))
        assert not is_healthy("worker", worker.options["env"])
        with server, worker:
            assert is_healthy("api", server.env)
            wait_for(lambda: is_healthy("worker", worker.options["env"]), what="a healthy worker")
            assert server.http.get("/problems", headers={"Authorization": "Bearer no"}).status_code == 401
            api = Api(server, database_url)
            api.assert_one_new_version(api.train(steps=40))
            assert "secret" not in server.log + worker.log
