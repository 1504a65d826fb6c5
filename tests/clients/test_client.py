import json
import socket

import numpy as np
import pytest

from lisco_core.client import Client, UncertifiedError
from lisco_core.errors import (
    InvalidInputError,
    LimitError,
    LiscoError,
    NotFoundError,
    TrainingError,
    UnavailableError,
)
from tests.support.api import OBJECTIVE, projection

START = {"x_init": np.array([3, 1])}
STUCK = {"x_init": np.array([10.0, 10.0])}


@pytest.fixture
def client(cluster):
    with Client(cluster.url, "key") as connected:
        yield connected


def test_numpy_goes_in_and_comes_out(client):
    answer = client.solve("double_integrator", START, tolerance=np.float32(1e-7))
    assert answer.objective == pytest.approx(OBJECTIVE, abs=1e-4)
    assert answer.primal["u"].shape == (10, 1)
    warm = client.solve("double_integrator", START, initial={"primal": answer.primal, "dual": answer.dual})
    assert warm.solved_by == "initial"
    assert client.verify("double_integrator", START, answer.primal, answer.dual).certified
    moved = answer.primal | {"u": answer.primal["u"] + 1e-3}
    assert not client.verify("double_integrator", START, moved, answer.dual).certified


def test_an_uncertified_answer_raises_unless_told_otherwise(client):
    with pytest.raises(UncertifiedError, match="infeasible") as raised:
        client.solve("double_integrator", STUCK)
    assert raised.value.answer.status == client.solve("double_integrator", STUCK, check=False).status
    with pytest.raises(UncertifiedError, match="index 1") as raised:
        client.solve_batch("double_integrator", [START, STUCK])
    unchecked = client.solve_batch("double_integrator", [START, STUCK], check=False)
    assert [a.status for a in raised.value.answers] == [a.status for a in unchecked] == ["solved", "infeasible"]


def test_refusals_become_the_librarys_exceptions(client, cluster):
    with pytest.raises(InvalidInputError, match="nan") as raised:
        client.solve("double_integrator", {"x_init": np.array([np.nan, 1])})
    assert raised.value.details[0].field == "parameters.x_init"
    with pytest.raises(LimitError):
        client.solve("double_integrator", START, time_limit_ms=1e12)
    with Client(cluster.url, "wrong") as stranger, pytest.raises(LiscoError) as raised:
        stranger.problems()
    assert raised.value.code == "unauthorized"


@pytest.mark.parametrize("name", ["double_integrator?x", "double_integrator#x", "a/../double_integrator", ".."])
def test_a_name_never_reaches_another_address(client, name):
    with pytest.raises((NotFoundError, InvalidInputError)):
        client.describe(name)


def test_a_server_that_does_not_answer_is_named():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with Client(f"http://{address}", "") as client, pytest.raises(UnavailableError, match=address):
            client.problems()


def test_versions_aliases_and_bundles(client, tmp_path):
    (tmp_path / "kept.json").write_text(json.dumps(projection("kept")))
    assert client.register(tmp_path / "kept.json")["version"] == 1
    free = {"x": {"shape": [2], "lower": np.array([-np.inf, 0])}}
    assert client.register(projection("kept", radius=2) | {"variables": free})["version"] == 2
    assert client.describe("kept")["variables"][0]["lower"] == [None, 0]
    assert client.upload("kept", client.download("kept", 1))["version"] == 3
    assert client.set_alias("kept", "default", 3)["aliases"] == {"default": 3}
    assert [version["source"] for version in client.versions("kept")] == [
        "registered",
        "registered",
        "uploaded",
    ]
    assert client.solve("kept", {"target": (0, 9)}).primal["x"] == pytest.approx([0, 1], abs=1e-5)
    client.delete("kept")
    assert "kept" not in [problem["name"] for problem in client.problems()]


def test_waiting_times_out_and_a_cancelled_job_raises(client, capfd):
    job = client.train("double_integrator", time_budget_s=600, idempotency_key="once")
    assert client.train("double_integrator", time_budget_s=600, idempotency_key="once").id == job.id
    with pytest.raises(TimeoutError):
        job.wait(timeout_s=0, progress=False)
    assert job.cancel().state == "cancelled"
    with pytest.raises(TrainingError, match="cancelled"):
        client.jobs(problem="double_integrator")[0].wait(progress=False)
    assert capfd.readouterr().err == ""
