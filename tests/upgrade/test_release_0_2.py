"""What release 0.2.0 stored, against this server.

Each database holds an untrained and two trained versions, two aliases, recorded traffic, and a job that trained on it.
"""

import json

import pytest

from tests.support.cluster import Api
from tests.support.released import assert_contains, serving, unpacked


@pytest.fixture(params=["sqlite", "postgresql"])
def server(request, tmp_path):
    with serving(request, tmp_path, "0002") as running:
        running.said = json.loads(unpacked(f"{request.param}-0002-answers.json"))
        yield running
    assert "Traceback" not in running.log


def test_the_database_opens_whole_with_its_traffic(server):
    api = Api(server, None)
    for path, then in server.said.items():
        assert_contains(api.call("GET", path), then, path)
    for version in (1, 2, 3):
        answer = api.call("POST", "/solve", json={"problem": "clip", "version": version, "parameters": {"p": 1.5}})
        assert (answer["status"], answer["primal"]["x"]) == ("solved", pytest.approx(1, abs=1e-5))
