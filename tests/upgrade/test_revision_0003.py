"""The first databases with sweeps, against this server.

Each holds two versions, a rollback in its aliases' history, a sweep that succeeded, and one that was interrupted while
a runner held its second chunk. Both tables are the values -2, -1.75, … 1.75 of `p`, with a column `case`.
"""

import json

import pytest

from lisco_core import Client
from tests.support.released import assert_contains, serving, unpacked


@pytest.fixture(params=["sqlite", "postgresql"])
def server(request, tmp_path):
    with serving(request, tmp_path, "0003") as running:
        running.said = json.loads(unpacked(f"{request.param}-0003-answers.json"))
        yield running
    assert "Traceback" not in running.log


def test_the_database_opens_whole_and_its_interrupted_sweep_ends(server):
    for path, then in server.said.items():
        assert_contains(server.http.get(path).json(), then, path)
    with Client(server.url, "") as client:
        sweeps = [sweep.wait(120, progress=False) for sweep in client.sweeps()]
        assert [sweep.record["lost_attempts"] for sweep in sweeps] == [1, 0]
        for table in (sweep.table().to_pydict() for sweep in sweeps):
            assert table["case"] == [f"c{n}" for n in range(16)]
            assert table["x"] == pytest.approx([min(n / 4 - 2, 1) for n in range(16)], abs=1e-3)
