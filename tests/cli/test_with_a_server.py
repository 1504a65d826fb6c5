import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.api import projection
from tests.support.server import Server, environment, wait_for
from tests.support.stores import clip, trained_bundle

TARGET = '{"target": [9, 0]}'


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("cli"), api_key="everything", solve_key="solving", training_niceness=0)
    running.env["CUDA_VISIBLE_DEVICES"] = ""
    with running:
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


@pytest.mark.parametrize("key", ["everything", "solving"])
def test_a_large_table_is_a_sweep_if_the_key_allows_it(lisco, server, monkeypatch, key):
    monkeypatch.setenv("LISCO_API_KEY", key)
    monkeypatch.setattr("app.cli.batch._SWEEP_FROM_ROWS", 20)
    Path("targets.csv").write_text("case,target[0],target[1]\n" + "".join(f"c{n},{n + 2},0\n" for n in range(25)))
    before = server.log.count("Queued a sweep")
    run = lisco("solve", "disc", "--url", server.url, "--alias", "stable", "-p", "targets.csv", "-o", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [(row["case"], round(float(row["x[0]"]), 4)) for row in rows] == [(f"c{n}", 1) for n in range(25)]
    assert (run.code, run.err.count("'case'"), run.err.count("outside its training range")) == (0, 1, 5)
    assert server.log.count("Queued a sweep") - before == (key == "everything")
    assert server.http.get("/sweeps").json() == {"sweeps": []}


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


def test_a_failed_cancelled_or_killed_training_leaves_every_alias(lisco, server, monkeypatch, tmp_path):
    monkeypatch.setenv("LISCO_API_KEY", "everything")
    http, train = server.http, ["train", "safe.json", "--url", server.url]
    http.post("/problems/safe/versions", content=trained_bundle()).raise_for_status()
    http.put("/problems/safe/aliases/stable", json={"version": 1}).raise_for_status()
    before = http.get("/problems/safe").json()

    def jobs():
        return http.get("/train?problem=safe").json()["jobs"]

    def start(*options):
        known = len(jobs())
        command = [sys.executable, "-m", "app.cli", *train, *options]
        process = subprocess.Popen(command, env=environment(tmp_path, api_key="everything"), stderr=subprocess.PIPE)
        wait_for(lambda: len(jobs()) > known or process.poll() is not None, what="the job")
        return process

    Path("safe.json").write_text(json.dumps(clip(0, "safe") | {"parameters": {"p": {}}}))
    assert "no training range" in lisco(*train).err
    Path("safe.json").write_text(json.dumps(clip(0, "safe")))
    assert "nowhere.csv" in lisco(*train, "--samples", "nowhere.csv").err
    failed = lisco(*train, "--device", "cuda")
    assert (failed.code, jobs()[0]["state"]) == (1, "failed"), failed.err

    with start("--budget", "600") as process:
        assert lisco("cancel", jobs()[0]["id"], "--url", server.url).code == 0
        assert b"was cancelled" in process.communicate()[1]
    assert http.get("/problems/safe").json() == before

    with start("--steps", "40") as process:
        process.kill()
    wait_for(lambda: jobs()[0]["finished_at"], what="the job to end")
    assert (jobs()[0]["state"], jobs()[0]["awaits_promotion"]) == ("succeeded", True)
    assert http.get("/problems/safe").json() == before | {"versions": [1, 2, 3]}


def test_upload_list_promote_and_delete(lisco, server, monkeypatch):
    monkeypatch.setenv("LISCO_API_KEY", "everything")

    def run(*words):
        return lisco(*words, "--url", server.url)

    Path("mine.lisco").write_bytes(trained_bundle())
    assert "`default` points at it" in run("upload", "mine.lisco").out
    assert "lisco promote clip 2" in run("upload", "mine.lisco").out
    assert run("upload", "mine.lisco", "--promote").code == run("promote", "clip", 1, "--alias", "old").code == 0
    assert ["clip", "nlp", "3", "yes", "default=3,old=1", "1,2,3"] in map(str.split, run("list").out.splitlines())

    assert "is named by old" in run("delete", "clip", "--version", 1).err
    assert "needs `default`" in run("delete", "clip", "--alias", "default").err
    assert run("delete", "clip", "--version", 1, "--alias", "old").code == run("delete").code == 2
    assert run("delete", "clip", "--alias", "old").code == run("delete", "clip", "--version", 1).code == 0
    assert [version["version"] for version in json.loads(run("list", "clip", "--json").out)] == [2, 3]

    job = server.http.post("/train", json={"problem": "clip", "time_budget_s": 600}).json()["id"]
    assert "Cancel it first" in run("delete", "--job", job).err
    assert job in run("list", "clip", "--jobs").out
    assert run("cancel", job).code == run("delete", "--job", job).code == 0
    assert job not in run("list", "--jobs").out

    assert "Add --yes" in run("delete", "clip").err
    assert run("delete", "clip", "--yes").code == 0
    assert "there is no problem 'clip'" in run("list", "clip").err
