"""What release 0.1.0 stored and generated, against this server.

Each database holds an untrained, a trained and an uploaded version, a copy under another name, two aliases, a job that
succeeded, one that failed, and one that was interrupted with its samples and a checkpoint. Beside each is what that
release's API said of it.
"""

import importlib
import json
import runpy
import sys
from pathlib import Path

import pytest

from lisco_core.registry.bundle import read_bundle
from tests.support.cluster import Api
from tests.support.released import assert_contains, serving, unpacked


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def server(request, tmp_path_factory):
    with serving(request, tmp_path_factory.mktemp("upgrade"), "0001") as running:
        running.said = json.loads(unpacked(f"{request.param}-answers.json"))
        yield running
    assert "Traceback" not in running.log


def test_the_database_opens_whole_and_its_interrupted_job_ends(server):
    api = Api(server, None)
    [interrupted] = api.call("GET", "/train?problem=copy")["jobs"]
    assert api.wait(interrupted["id"], lambda job: job["state"] == "succeeded")["version"] == 2
    api.call("PUT", "/problems/copy/aliases/default", json={"version": 1})
    assert server.http.delete("/problems/copy/versions/2").status_code == 204
    for path, then in server.said.items():
        assert_contains(api.call("GET", path), then, path)
    for version, limit in zip(server.said["/problems/clip/versions"]["versions"], [2, 1, 1, 1], strict=True):
        bundle = server.http.get(f"/problems/clip/versions/{version['version']}/bundle").content
        assert (bundle[-64:].decode(), len(bundle)) == (version["checksum"], version["size_bytes"])
        assert read_bundle(bundle).solver().solve({"p": 1.5}).primal["x"] == pytest.approx(min(1.5, limit), abs=1e-5)
    request = {"problem": "clip", "parameters": {"p": 0.5}, "method": "learned"}
    answer = api.call("POST", "/solve", json=request)
    assert (answer["status"], answer["version"], answer["iterations"]["newton"]) == ("solved", 3, 0)


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
@pytest.mark.parametrize(("name", "spec"), [("first", "openapi.json"), ("second", "openapi-0.2.json")])
def test_a_client_generated_from_either_release_works(server, name, spec, tmp_path, monkeypatch):
    (tmp_path / "openapi.json").write_bytes(unpacked(spec))
    generator = runpy.run_path(str(Path(__file__).parents[2] / "openapi" / "generate.py"))
    generator["generate_python"](tmp_path / "client", tmp_path / "openapi.json")
    # Under another name, because other tests import today's client.
    (tmp_path / "client" / "lisco_client").rename(tmp_path / f"{name}_client")
    monkeypatch.syspath_prepend(tmp_path)
    models = importlib.import_module(f"{name}_client.models")
    client = sys.modules[f"{name}_client"].Client(
        server.url, raise_on_unexpected_status=True, httpx_args={"trust_env": False}
    )

    def call(operation, *arguments, **keywords):
        module = importlib.import_module(f"{name}_client.api.{operation}")
        response = module.sync_detailed(*arguments, client=client, **keywords)
        assert response.status_code < 300, response.content
        return response.parsed

    document = call("problems.get_version", "clip", 3).document.to_dict() | {"name": name}
    assert call("problems.register_problem", body=models.Document.from_dict(document)).version == 1
    job = call("train.submit_job", body=models.TrainRequest(problem=name, steps=40))
    Api(server, None).wait(job.id, lambda job: job["state"] == "succeeded")
    server.http.post(
        "/sweeps", params={"problem": name}, content="p\n1\n"
    ).raise_for_status()  # a job that it cannot read
    assert call("train.get_job", job.id).history and call("train.list_jobs").jobs
    assert call("problems.list_versions", name).versions[1].report.routes["auto"].certified == 1
    assert call("problems.set_alias", name, "default", body=models.AliasRequest(2)).trained
    assert call("problems.get_problem", name).sizes.variables == 1 and call("problems.list_problems").problems
    assert call("problems.download_version", name, 2).payload.read().startswith(b"PK")
    request = {"problem": name, "parameters": {"p": 3}, "trace": True, "second_order": True, "sensitivities": True}
    answer = call("solve.solve", body=models.SolveRequest.from_dict(request))
    assert (answer.status, answer.primal["x"]) == ("solved", pytest.approx(1, abs=1e-5))
    batch = models.BatchRequest.from_dict({"problem": name, "parameters": [{"p": 0}], "max_iterations": 0})
    assert len(call("solve.solve_batch", body=batch).results) == 1
    point = {key: value for key, value in answer.to_dict().items() if key in ("problem", "primal", "dual")}
    assert call("solve.verify", body=models.VerifyRequest.from_dict(point | {"parameters": {"p": 3}})).certified
    assert name == "first" or call("problems.get_traffic", name).recording
    assert call("monitoring.ready").database
    call("problems.delete_problem", name)
    client.get_httpx_client().close()
