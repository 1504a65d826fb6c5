import json
from pathlib import Path

import pytest

from tests.support.api import projection
from tests.support.server import Server

TARGET = '{"target": [9, 0]}'


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(
        tmp_path_factory.mktemp("cli"), api_key="everything", solve_key="solving", training_niceness=0
    ) as running:
        for radius in (1, 2):
            running.http.post("/problems", json=projection("disc", radius)).raise_for_status()
        running.http.put("/problems/disc/aliases/stable", json={"version": 1}).raise_for_status()
        yield running


def radius(run):
    assert run.code == 0, run.err
    return round(json.loads(run.out)["primal"]["x"][0], 4)


def test_a_name_finds_what_the_local_server_registered(lisco, server, monkeypatch):
    monkeypatch.setenv("LISCO_HOME", str(server.home))
    assert radius(lisco("solve", "disc", "-p", TARGET)) == 2
    assert radius(lisco("solve", "disc", "-p", TARGET, "--alias", "stable")) == 1
    assert "Did you mean 'disc'" in lisco("solve", "disk").err


def test_solve_on_a_server_with_either_key(lisco, server, monkeypatch):
    solve = ["solve", "disc", "--url", server.url, "--parameters"]
    assert "needs a key" in lisco(*solve, TARGET).err
    monkeypatch.setenv("LISCO_SOLVE_KEY", "solving")
    assert radius(lisco(*solve, TARGET, "--version", 1)) == 1
    assert lisco(*solve, TARGET, "--max-iterations", 0).code == 3
    monkeypatch.setenv("LISCO_API_KEY", "everything")
    Path("targets.csv").write_text("target[0],target[1]\n0,9\n0.5,0\n")
    results = json.loads(lisco(*solve, "targets.csv", "--alias", "stable").out)["results"]
    assert [x for result in results for x in result["primal"]["x"]] == pytest.approx([0, 1, 0.5, 0], abs=1e-5)


def test_train_on_a_server_registers_waits_and_downloads(lisco, server, monkeypatch):
    monkeypatch.setenv("LISCO_API_KEY", "everything")
    Path("remote.json").write_text(json.dumps(projection("remote")))
    options = ["--steps", 20, "--no-predictor", "--set", "batch_size=8", "--output", "remote.lisco"]
    run = lisco("train", "remote.json", "--url", server.url, *options)
    assert run.code == 0, run.err
    assert "Made version 2 of remote" in run.out
    assert Path("remote.lisco").read_bytes() == server.http.get("/problems/remote/versions/2/bundle").content
    [job] = server.http.get("/train?problem=remote").json()["jobs"]
    assert (job["options"]["predictor"], job["options"]["hyperparameters"]["batch_size"]) == (False, 8)
