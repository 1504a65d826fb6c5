"""Streams on a real server, through our client and through the client of `websockets`."""

import json
import struct
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

import lisco_core
from lisco_core import Client, UncertifiedError
from lisco_core.errors import InvalidInputError, LimitError, LiscoError, NotFoundError, UnavailableError
from tests.support.api import OBJECTIVE, projection, total
from tests.support.server import wait_for


@pytest.fixture
def client(server):
    with Client(server.url, "") as connected:
        yield connected


def websocket(server, path="/stream", **options):
    return connect(server.url.replace("http", "ws") + path, proxy=None, **options)


def ask(socket, **frame):
    socket.send(json.dumps(frame))
    return json.loads(socket.recv())


def untimed(answer):
    return answer.to_dict() | {"solve_time_ms": None}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outputs": ["x", "u"]},
        {"trace": True},
        {"second_order": True, "sensitivities": True},
        {"sensitivities": ["u[0]"]},
    ],
)
def test_a_loop_gets_the_answers_of_a_local_stream(client, options):
    local = lisco_core.load("double_integrator").stream(**options)
    with client.stream("double_integrator", check=False, **options) as remote:
        state = np.array([3.0, 1.0])
        assert remote.solve(state).objective == approx(local.solve(state).objective) == approx(OBJECTIVE, abs=1e-4)
        for step in range(12):
            given = {"x_init": [10.5, 10]} if step == 5 else state
            if step == 8:
                remote.reset(), local.reset()
            more = {"initial": {"primal": {"u": np.ones((10, 1))}}, "time_limit_ms": 9000} if step == 10 else {}
            answer = remote.solve(given, **more)
            assert untimed(answer) == untimed(local.solve(given, **more))
            assert (answer.status == "solved") == (step != 5) and answer.solve_time_ms > 0
            state = state if step == 5 else answer.primal["x"][1]


def test_the_frames_are_as_the_manual_says(server):
    server.http.post("/problems", json=projection("framed")).raise_for_status()
    with websocket(server) as socket:
        opened = ask(socket, problem="framed")
        assert (opened["version"], opened["frame_version"], opened["doubles"]) == (1, 1, 13)
        socket.send(struct.pack("<2d", 3, 4))
        frame = socket.recv()
        certified, error, *_, objective, seconds, x, y, multiplier, _, _ = struct.unpack_from("<13d", frame)
        assert (certified, objective, x, y, multiplier) == approx((1, 16, 0.6, 0.8, 4), abs=1e-5)
        assert error < 1e-6 and 0 < seconds < 1 and json.loads(frame[8 * 13 :])["status"] == "solved"
        assert ask(socket, parameters={"target": [3, 4]})["solved_by"] == "initial"

        for wrong, words in [(b"\0" * 8, "needs 16"), (struct.pack("<2d", 1, np.nan), "target[1]"), ("{", "not JSON")]:
            socket.send(wrong)
            assert words in json.loads(socket.recv())["message"]
        assert ask(socket, parameters={"target": [0, 2]})["primal"]["x"] == approx([0, 1], abs=1e-5)


def test_frames_of_version_1_are_still_read():
    """The file holds what a server sent for `projection` at the target (3, 4). It must never be made anew."""

    class Recording:
        frames = iter((Path(__file__).parent / "released" / "stream-1.frames").read_bytes().split(b"\n", 1))

        def exchange(self, frame):
            return next(self.frames)

    answer = lisco_core.client.RemoteStream(Recording(), {}, check=True).solve({"target": [3, 4]})
    assert (answer.status, answer.objective, answer.dual["constraints"]["disc"]) == ("solved", approx(16), approx(4))
    assert answer.primal["x"] == approx([0.6, 0.8])


def test_the_version_stays_while_default_moves_and_the_version_is_deleted(client):
    client.register(projection("pinned"))
    with client.stream("pinned") as stream:
        client.register(projection("pinned", radius=2))
        client.delete_version("pinned", 1)
        answer = stream.solve([9, 0])
    assert (answer.version, answer.primal["x"][0]) == (1, approx(1, abs=1e-5))


def test_errors_are_the_librarys_and_only_the_first_frames_end_the_stream(client):
    with pytest.raises(NotFoundError, match="no problem 'absent'"):
        client.stream("absent")
    with pytest.raises(InvalidInputError, match="frame_version"):
        client.stream("double_integrator", frame_version=2)
    with client.stream("double_integrator") as stream:
        with pytest.raises(UncertifiedError, match="infeasible"):
            stream.solve([10, 10])
        with pytest.raises(InvalidInputError, match="nan"):
            stream.solve(np.array([np.nan, 1]))
        with pytest.raises(LimitError, match="LISCO_MAX_TIME_LIMIT_MS"):
            stream.solve([3, 1], time_limit_ms=1e9)
        assert stream.solve([3, 1]).objective == approx(OBJECTIVE, abs=1e-4)
    with pytest.raises(UnavailableError, match="closed"):
        stream.solve([3, 1])


def test_solves_count_in_the_metrics_and_the_traffic(client, http):
    client.register(projection("counted"))
    for record in (True, False):
        with client.stream("counted", record=record) as stream:
            for step in range(30):
                stream.solve([step / 30, 1])
    metrics = http.get("/metrics").text
    assert total(metrics, "lisco_solves_total", problem="counted", status="solved") == 60
    assert total(metrics, "lisco_http_requests_total", route="/stream", status="101") >= 2
    seen = wait_for(lambda: (found := client.traffic("counted"))["drift"]["requests"] >= 30 and found, 20)
    assert seen["drift"]["requests"] == 30 and sum(seen["samples"].values()) > 20


def test_a_foreign_page_and_another_path_are_refused(server):
    for path, origin, status in [("/stream", "http://elsewhere.test", 403), ("/solve", server.url, 404)]:
        with pytest.raises(InvalidStatus) as refused:
            websocket(server, path, origin=origin)
        assert refused.value.response.status_code == status
    assert "is a WebSocket" in server.http.get("/stream").json()["message"]


def test_keys_and_limits(tight):
    with Client(tight.url, "wrong") as stranger, pytest.raises(LiscoError, match="neither"):
        stranger.stream("double_integrator")
    with Client(tight.url, "the-solve-key") as client:
        assert client.solve("double_integrator", [3, 1]).objective == approx(OBJECTIVE, abs=1e-4)
        with client.stream("double_integrator") as first, client.stream("slow", check=False, method="ipopt") as second:
            with pytest.raises(UnavailableError, match="LISCO_MAX_STREAMS"):
                client.stream("double_integrator")
            for _ in range(3):  # together longer than a stream may be idle
                assert second.solve(time_limit_ms=800).status == "time_limit"
            with pytest.raises(UnavailableError, match="LISCO_STREAM_IDLE_S"):
                first.solve([3, 1])
    with websocket(tight, additional_headers=tight.headers) as socket, pytest.raises(ConnectionClosed, match="1009"):
        socket.send(" " * 1_000_001)
        socket.recv()


def test_a_slow_call_leaves_the_server_answering(tight):
    with websocket(tight, additional_headers=tight.headers) as socket:
        ask(socket, problem="slow", method="ipopt", time_limit_ms=1400, outputs=[])
        socket.send(b"")
        time.sleep(0.1)
        assert tight.http.get("/health/live").status_code == 200
        with pytest.raises(TimeoutError):
            socket.recv(timeout=0)
        assert b'"time_limit"' in socket.recv()
