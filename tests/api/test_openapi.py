import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema_rs

from tests.support.api import SOLVE
from tests.support.server import Server
from tests.support.services import Redis

SPEC = json.loads((Path(__file__).parents[2] / "openapi" / "openapi.json").read_text(encoding="utf-8"))


def test_the_committed_file_is_current(http):
    assert http.get("/openapi.json").json() == SPEC, "run `make openapi`"


def test_the_docs_load_nothing_from_elsewhere(http):
    page = http.get("/docs").text
    assert "://" not in page
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) >= 2
    assert all(http.get(f"/{asset}").status_code == 200 for asset in assets)


def test_every_example_runs(http):
    answers = {}
    for path, operations in SPEC["paths"].items():
        for method, operation in operations.items():
            content = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
            for name, example in content.get("examples", {}).items():
                url = path.format(name="double_integrator", alias="stable")
                answers[name] = http.request(method, url, json=example["value"]).raise_for_status().json()
    http.post(f"/train/{answers['brief']['id']}/cancel").raise_for_status()
    assert answers["plain"]["status"] == answers["traced"]["status"] == "solved"
    assert answers["at_rest"]["certified"]


def test_answers_hold_only_what_the_schema_declares(http):
    """The solver writes its answers itself, so nothing else would notice an undeclared field."""
    closed = {name: {"additionalProperties": False} | s for name, s in SPEC["components"]["schemas"].items()}
    schema = {"$ref": "#/components/schemas/Answer", "components": {"schemas": closed}}
    everything = {"trace": True, "second_order": True, "sensitivities": True}
    for x_init in ([3, 1], [10, 10], [1e200, 1e200]):
        for options in ({}, everything, {"outputs": ["u"], "max_iterations": 0}):
            answer = http.post("/solve", json=SOLVE | {"parameters": {"x_init": x_init}} | options).json()
            jsonschema_rs.validate(schema, answer)


def test_schemathesis_finds_no_500_and_no_answer_outside_the_schema(tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    # A broker without a worker keeps the submitted jobs queued, where they take no CPU.
    with Redis(tmp_path / "redis") as redis, Server(tmp_path, api_key="key", broker_url=redis.url) as server:
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
        options = ["--checks", checks, "--header", "Authorization: Bearer key", "--no-color"]
        effort = ["--seed", "1", "--max-examples", "15", "--phases", "examples,coverage,fuzzing"]
        run = subprocess.run([*command, *options, *effort], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Traceback" not in server.log
