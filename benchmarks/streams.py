"""Measure a stream's round trip against POST /solve and against a bare echo, and then a loop at 1 kHz.

    python -m benchmarks.streams [--seconds 60] [--output results/streams.json]

It starts its own servers on loopback, with a key, metrics and traffic as shipped. All three sides get the states of one
closed loop with disturbances, in short alternating blocks. The stream's and httpx's times run from a NumPy state to the
first control as a number. The echo is an ASGI function under the same uvicorn options, which returns constant bytes of
an answer's size to the client's own WebSocket. Waking another core can take as long as the whole echo, so both servers
are held on a core `apart` from the client's, and then `together` with it. The loop is left to the scheduler, and a
period is missed if its answer comes after the next one is due.
The exit status is 1 if the stream takes over a fifth of the POST or 1.5 times the echo, or the loop misses 1%.
"""

import argparse
import json
import multiprocessing
import os
import secrets
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from time import perf_counter
from typing import Any

import httpx
import numpy as np

from app.cli.serve import UVICORN_OPTIONS
from benchmarks.http_load import PROBLEM, Figures, is_listening
from lisco_core import Client
from lisco_core.remote.stream import RemoteStream
from lisco_core.remote.websocket import WebSocket, upgrade_headers
from tests.support.server import Server, free_port, wait_for

BLOCK, ROUNDS = 100, 60
PERIOD_S = 1e-3
RANDOM = np.random.default_rng(0)


def serve_echo(port: int, answer: bytes) -> None:
    import uvicorn

    async def echo(scope: Any, receive: Any, send: Any) -> None:
        await receive()
        await send({"type": "websocket.accept"})
        while (await receive())["type"] == "websocket.receive":
            await send({"type": "websocket.send", "bytes": answer})

    uvicorn.run(echo, host="127.0.0.1", port=port, lifespan="off", **UVICORN_OPTIONS)


def advance(stream: RemoteStream, state: np.ndarray, step: int) -> np.ndarray:
    """The plant follows the plan with some noise, and is knocked away every 50 steps."""
    planned = stream.solve(state).primal["x"][1]
    return planned + RANDOM.normal(0, 0.02, 2) if step % 50 else RANDOM.uniform([-4, -1], [4, 1])


def round_trips(sides: dict[str, Callable[[np.ndarray], Any]], states: list[np.ndarray]) -> Figures:
    sources = {name: cycle(states) for name in sides}
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(ROUNDS):
        for name, call in sides.items():
            for _ in range(BLOCK):
                state, began = next(sources[name]), perf_counter()
                call(state)
                seconds[name].append(perf_counter() - began)
    quantiles = {name: np.percentile(1e6 * np.array(times), [50, 99]).round(1) for name, times in seconds.items()}
    return {name: {"median_us": median, "p99_us": p99} for name, (median, p99) in quantiles.items()} | {
        f"stream_to_{name}": round(quantiles["stream"][0] / quantiles[name][0], 3) for name in ("post", "echo")
    }


def paced(call: Callable[[int], None], seconds: float) -> Figures:
    """A period that passes while an earlier call is still out is skipped, and counts as missed."""
    periods, met, period = round(seconds / PERIOD_S), 0, 0
    began = perf_counter()
    while period < periods:
        time.sleep(max(began + period * PERIOD_S - perf_counter(), 0))
        call(period)
        now = int((perf_counter() - began) / PERIOD_S)
        met += now <= period
        period = max(now, period + 1)
    return {"periods": periods, "missed": periods - met, "missed_share": round(1 - met / periods, 5)}


def place(own: list[int], theirs: list[int], *servers: int) -> None:
    """Hold this thread and the servers' event loops on these cores."""
    for process, cores in [(0, own), *((server, theirs) for server in servers)]:
        os.sched_setaffinity(process, cores)


def measure(seconds: float) -> Figures:
    key, port = secrets.token_hex(16), free_port()
    with (
        tempfile.TemporaryDirectory() as home,
        Server(home, api_key=key) as server,
        Client(server.url, key) as client,
        client.stream(PROBLEM) as stream,
        httpx.Client(trust_env=False) as http,
    ):
        states = [np.array([3.0, 1.0])]
        for step in range(1, 2000):
            states.append(advance(stream, states[-1], step))

        def post(state: np.ndarray) -> float:
            body = {"problem": PROBLEM, "parameters": {"x_init": state.tolist()}}
            return server.http.post("/solve", json=body).json()["primal"]["u"][0][0]

        def control(step: int) -> None:
            states[-1] = advance(stream, states[-1], step)

        answer = stream._socket.exchange(states[0].tobytes())
        process = multiprocessing.get_context("spawn").Process(target=serve_echo, args=(port, answer))
        process.start()
        try:
            wait_for(lambda: is_listening(port), what="the echo server")
            request = http.build_request("GET", f"http://127.0.0.1:{port}", headers=upgrade_headers())
            echo, frame = WebSocket(http.send(request, stream=True), 330), states[0].tobytes()
            sides = {
                "stream": lambda state: stream.solve(state).primal["u"][0, 0],
                "echo": lambda state: echo.exchange(frame),
                "post": post,
            }
            cores, figures = sorted(os.sched_getaffinity(0)), {}
            for name, core in {"apart": cores[-1], "together": cores[0]}.items():
                place(cores[:1], [core], server.process.pid, process.pid)
                figures[name] = round_trips(sides, states)
            place(cores, cores, server.process.pid, process.pid)
            figures["loop"] = paced(control, seconds)
            figures["echo_loop"] = paced(lambda step: echo.exchange(frame), seconds / 4)  # what the machine misses
        finally:
            process.kill()
            process.join()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60, help="of the loop at 1 kHz")
    parser.add_argument("--output", type=Path, help="also write the figures to this JSON file")
    arguments = parser.parse_args()
    figures = measure(arguments.seconds)
    print(text := json.dumps(figures, indent=2))
    if arguments.output:
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        arguments.output.write_text(text + "\n")
    is_slow = any(
        figures[k]["stream_to_post"] > 0.2 or figures[k]["stream_to_echo"] > 1.5 for k in ("apart", "together")
    )
    sys.exit(bool(is_slow or figures["loop"]["missed_share"] >= 0.01))


if __name__ == "__main__":
    main()
