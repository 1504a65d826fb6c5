"""Sweeps on the embedded runner of a real server."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lisco_core
from lisco_core import Client
from lisco_core.errors import SweepError
from tests.support.api import projection, refusal, total
from tests.support.server import wait_for
from tests.support.services import child_of, is_alive

# Unsolvable where `room` is negative. Elsewhere x is `target`, or as near to it as the root of `room` allows.
ROOT = {
    "name": "root",
    "variables": {"x": {}},
    "parameters": {"room": {}, "target": {"default": 5}},
    "minimize": "(x - target)**2",
    "constraints": {"inside": "x**2 <= room"},
}


@pytest.fixture
def client(server):
    with Client(server.url, "") as connected:
        yield connected


def test_a_table_comes_back_in_order_with_its_other_columns(client, http, tmp_path):
    client.register(ROOT)
    rooms = np.linspace(1, 16, 50)
    rooms[[7, 30]] = -1
    notes = [f"00{n}" for n in range(48)] + ['=1+1, "Größe"', "-2.5"]
    pd.DataFrame({"status": notes, "room": rooms}).to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False)
    sweep = client.sweep("root", tmp_path / "in.csv", tolerance=1e-8)
    client.register(ROOT | {"minimize": "x**2"})  # a later version changes nothing
    record = sweep.wait(progress=False).record
    assert (record["version"], record["rows"], record["done"], record["solved"], record["unsolved"]) == (
        1,
        50,
        50,
        48,
        2,
    )

    frame = sweep.table().to_pandas()
    solved = frame["status"] == "solved"
    assert solved.tolist() == (rooms > 0).tolist() == (frame["kkt_error"] <= 1e-8).tolist()
    assert frame["x"][solved].to_numpy() == approx(np.sqrt(rooms[rooms > 0]), abs=1e-6)
    assert (frame["room"].tolist(), frame["input.status"].tolist()) == (rooms.tolist(), notes)
    as_csv = pd.read_csv(sweep.save(tmp_path / "out.csv"), dtype={"input.status": str})
    assert as_csv["x"].tolist() == approx(frame["x"].tolist(), rel=1e-14)
    assert as_csv["input.status"].tolist() == [*notes[:48], f"'{notes[48]}", "-2.5"]

    points = http.get(f"/sweeps/{sweep.id}/points", params={"y": "x"}).json()
    assert (points["x"], points["y"], points["status"]) == tuple(frame[c].tolist() for c in ("room", "x", "status"))
    assert "Did you mean 'room'" in refusal(http.get(f"/sweeps/{sweep.id}/points?x=rooom"), 422)
    assert total(http.get("/metrics").text, "lisco_solves_total", problem="root") == 0
    assert client.traffic("root")["minutes"] == [] and client.jobs("root") == []
    assert [each.id for each in client.sweeps("root")] == [sweep.id]
    sweep.delete()
    refusal(http.get(f"/sweeps/{sweep.id}/table"), 404)


def test_multipliers_get_columns_here_and_on_a_server(client, http):
    client.register(ROOT)
    table, options = {"room": [1, -1, 4, 36]}, {"duals": ["inside"], "outputs": ["x"]}
    there = client.sweep("root", table, **options).wait(progress=False).table()
    for found in (there, lisco_core.sweep(ROOT, table, method="ipopt", **options)):
        assert np.delete(found["dual.inside"], 1) == approx([4, 1.5, 0], abs=1e-5)
    answer = http.post("/sweeps?problem=root&duals=insid", content=b"room\n1\n")
    assert "Did you mean 'inside'" in refusal(answer, 422)


def test_a_plot_of_many_rows_keeps_the_few_unsolved(client, http):
    client.register(ROOT | {"name": "many"})
    rooms = np.linspace(1, 2, 12_000)
    rooms[[1, 5003, 11_999]] = -1
    sweep = client.sweep("many", {"room": rooms}, outputs="x").wait(progress=False)
    status = http.get(f"/sweeps/{sweep.id}/points").json()["status"]
    assert status.count("infeasible") == 3 and 3500 < status.count("solved") < 4500


def test_the_sweeper_yields_to_the_api_and_ends_on_cancel(client, server):
    client.register(projection("endless"))
    rows = [{"target": [3, 4]}] * 20_000
    body = server.http.post("/sweeps?problem=endless&method=ipopt", content=json.dumps(rows)).json()
    sweep = client.sweep_job(body["id"])
    wait_for(lambda: sweep.refresh().record["done"])
    sweeper = child_of(server.process.pid, "sweeper")
    assert sweeper.nice() == min(sweeper.parent().nice() + 10, 19)
    assert "Cancel it first" in refusal(server.http.delete(f"/sweeps/{sweep.id}"), 409)
    with pytest.raises(SweepError, match="cancelled"):
        sweep.cancel().wait(progress=False)
    wait_for(lambda: not is_alive(sweeper))
    refusal(server.http.get(f"/sweeps/{sweep.id}/table"), 409)


@pytest.mark.parametrize(
    ("query", "body", "words"),
    [
        ("", "x_init[0],x_init[1]\n" + "3,1\n" * 900 + "3,one\n", "line 902, column x_init[1]"),
        ("", "", "is empty"),
        ("", '[{"x_init": [3, 1]}, {"x_init": 3}]', "parameters[1].x_init"),
        ("&outputs=y", '[{"x_init": [3, 1]}]', "'y' is not a variable"),
        ("&time_limit_ms=1e9", '[{"x_init": [3, 1]}]', "LISCO_MAX_TIME_LIMIT_MS"),
        ("&metod=ipopt", '[{"x_init": [3, 1]}]', "metod"),
    ],
    ids=range(6),
)
def test_a_wrong_table_or_option_is_refused_and_nothing_is_queued(http, query, body, words):
    assert words in refusal(http.post(f"/sweeps?problem=double_integrator{query}", content=body), 422)
    assert http.get("/sweeps?problem=double_integrator").json() == {"sweeps": []}


def test_keys_and_limits(tight):
    url, header = "/sweeps?problem=double_integrator", b"x_init[0],x_init[1]\n"
    refusal(tight.http.post(url, content=header, headers={"Authorization": "Bearer the-solve-key"}), 403)
    # The first is past LISCO_MAX_BODY_BYTES, which is no limit here.
    assert "answers pass LISCO_MAX_SWEEP_BYTES" in refusal(
        tight.http.post(url, content=header + b"3,1\n" * 300_000), 422
    )
    for content in (b" " * 2_000_001, iter([b" " * 2_000_000, b" "])):
        assert "LISCO_MAX_SWEEP_BYTES" in refusal(tight.http.post(url, content=content), 413)
