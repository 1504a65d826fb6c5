"""The clients that `make clients` generates, against a server with Redis, PostgreSQL and a Celery worker."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.api import OBJECTIVE
from tests.support.server import wait_for

HERE = Path(__file__).parent
GENERATE = [sys.executable, HERE.parents[1] / "openapi" / "generate.py"]
TRAINING_STEPS = 600
DOCUMENT = {
    "name": "split",
    "variables": {"x": {"shape": [2]}},
    "parameters": {"total": {"lower": -1, "upper": 1}},
    "minimize": "x[0]**2 + 3 * x[1]**2",
    "constraints": {"sum": "x[0] + x[1] == total"},
}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_python_client_registers_trains_polls_and_solves(cluster, tmp_path, monkeypatch):
    run(*GENERATE, "python", tmp_path / "client")
    monkeypatch.syspath_prepend(tmp_path / "client")
    from lisco_client import AuthenticatedClient, models
    from lisco_client.api.problems import download_version, get_problem, get_version, register_problem
    from lisco_client.api.solve import solve
    from lisco_client.api.train import get_job, submit_job

    settings = {"raise_on_unexpected_status": True, "httpx_args": {"trust_env": False}}
    with AuthenticatedClient(cluster.url, "key", **settings) as client:
        assert register_problem.sync(client=client, body=models.Document.from_dict(DOCUMENT)).version == 1
        job = submit_job.sync(client=client, body=models.TrainRequest(problem="split", steps=TRAINING_STEPS))
        wait_for(lambda: get_job.sync(job.id, client=client).state not in ("queued", "running"), 300, "the job")
        job = get_job.sync(job.id, client=client)
        assert (job.state, job.version, job.promoted) == ("succeeded", 2, True), job

        parameters = models.SolveRequestParameters.from_dict({"total": 0.8})
        request = models.SolveRequest(problem="split", parameters=parameters, method="learned")
        answer = solve.sync(client=client, body=request)
        assert (answer.status, answer.version) == ("solved", 2)
        assert answer.solved_by in ("predictor", "learned")
        assert (answer.iterations.newton, answer.iterations.ipopt) == (0, 0)
        assert answer.primal["x"] == pytest.approx([0.6, 0.2], abs=1e-5)

        assert get_problem.sync("split", client=client).trained
        assert get_version.sync("split", 2, client=client).report.steps == TRAINING_STEPS
        assert download_version.sync("split", 2, client=client).payload.read().startswith(b"PK")
        assert solve.sync(client=client, body=models.SolveRequest(problem="absent")).code == "not_found"


def test_the_typescript_client_compiles_strictly_and_solves(cluster, tmp_path):
    if not shutil.which("npm"):
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("needs Node.js 20 or later with npm: install it from https://nodejs.org")
    (tmp_path / "src").mkdir()
    shutil.copy(HERE / "solve.ts", tmp_path / "src")
    run(*GENERATE, "typescript", tmp_path)
    status, objective, refusal = run("node", "dist/solve.js", cluster.url, "key", cwd=tmp_path).split()
    assert (status, refusal) == ("solved", "not_found")
    assert float(objective) == pytest.approx(OBJECTIVE, abs=1e-4)
