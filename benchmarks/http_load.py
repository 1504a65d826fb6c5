"""Measure POST /solve over HTTP: against a bare FastAPI route, under load, and while a job trains.

    python -m benchmarks.http_load [--quick] [--output results/http.json]

It starts its own servers on loopback, with a key, metrics and logging as shipped. The bare route ignores
the body and returns constant bytes of the median answer's size, under the same uvicorn options. The client
is a raw socket, because a heavier one would add the same time to both sides and so flatter the ratio.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import platform
import secrets
import selectors
import socket
import tempfile
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import psutil

from app.cli.serve import UVICORN_OPTIONS
from tests.support.server import Server, free_port, wait_for

PROBLEM = "double_integrator"
CONNECTIONS = 32
TIMEOUT_S = 60

Figures = dict[str, Any]


class Connection:
    """One keep-alive connection with one request in flight at most."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._received = b""
        self._sent_at = 0.0

    def send(self, request: bytes) -> None:
        self._received = b""
        self._sent_at = perf_counter()
        self.socket.sendall(request)

    def receive(self) -> tuple[float, bool] | None:
        """Read once. When the answer is whole: the seconds it took, and whether it is certified."""
        chunk = self.socket.recv(1 << 16)
        seconds = perf_counter() - self._sent_at
        if not chunk:
            raise ConnectionError("The server closed a keep-alive connection.")
        self._received += chunk
        head, complete, body = self._received.partition(b"\r\n\r\n")
        if not complete or len(body) < int(head.partition(b"content-length: ")[2].partition(b"\r")[0]):
            return None
        return seconds, head.startswith(b"HTTP/1.1 200") and b'"certified":true' in body

    def exchange(self, request: bytes) -> tuple[float, bool]:
        self.send(request)
        while (outcome := self.receive()) is None:
            pass
        return outcome

    def close(self) -> None:
        self.socket.close()


def serve_constant(port: int, answer: bytes) -> None:
    import uvicorn
    from fastapi import FastAPI, Response

    api = FastAPI(openapi_url=None)

    @api.post("/solve")
    async def solve() -> Response:
        return Response(answer, media_type="application/json")

    uvicorn.run(api, host="127.0.0.1", port=port, **UVICORN_OPTIONS)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def bare_server(answer: bytes) -> Iterator[int]:
    port = free_port()
    process = multiprocessing.get_context("spawn").Process(target=serve_constant, args=(port, answer))
    process.start()
    try:
        wait_for(lambda: is_listening(port), what="the bare server")
        yield port
    finally:
        process.kill()
        process.join()


def draw_requests(server: Server, draws: int) -> tuple[list[bytes], bytes]:
    """Requests for the feasible points among uniform draws from the range, and an answer of median size."""
    [parameter] = server.http.get(f"/problems/{PROBLEM}").json()["parameters"]
    points = np.random.default_rng(0).uniform(parameter["lower"], parameter["upper"], (draws, *parameter["shape"]))
    head = f"POST /solve HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {server.headers['Authorization']}\r\n"
    requests, answers = [], []
    for point in points.tolist():
        body = json.dumps({"problem": PROBLEM, "parameters": {parameter["name"]: point}})
        response = server.http.post("/solve", content=body).raise_for_status()
        if response.json()["status"] != "infeasible":
            requests.append(f"{head}Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}")
            answers.append(response.content)
    return [request.encode() for request in requests], sorted(answers, key=len)[len(answers) // 2]


def summarise(outcomes: list[tuple[float, bool]]) -> Figures:
    seconds, good = np.array(outcomes).T
    median, p99, worst = np.percentile(1000 * seconds, [50, 99, 100]).round(4).tolist()
    return {
        "requests": len(good),
        "errors": int((good == 0).sum()),
        "median_ms": median,
        "p99_ms": p99,
        "max_ms": worst,
    }


def compare(port: int, bare_port: int, requests: list[bytes], rounds: int) -> Figures:
    """One request at a time, in short alternating blocks, so that both sides meet the same noise."""
    sides = {"lisco": (Connection(port), cycle(requests)), "bare": (Connection(bare_port), cycle(requests))}
    outcomes: dict[str, list[tuple[float, bool]]] = {name: [] for name in sides}
    for index in range(-2, rounds):  # two rounds warm both sides up
        for name, (connection, source) in sides.items():
            block = [connection.exchange(next(source)) for _ in range(100)]
            outcomes[name] += block if index >= 0 else []
    for connection, _ in sides.values():
        connection.close()
    figures: Figures = {name: summarise(measured) for name, measured in outcomes.items()}
    return figures | {"ratio": round(figures["lisco"]["median_ms"] / figures["bare"]["median_ms"], 3)}


def load(port: int, requests: list[bytes], total: int, process: psutil.Process | None = None) -> Figures:
    """Keep every connection busy until ``total`` answers are in. Memory is read after each tenth."""
    source, outcomes, memory_mb = cycle(requests), [], []
    with selectors.DefaultSelector() as selector, contextlib.ExitStack() as stack:
        connections = [stack.enter_context(contextlib.closing(Connection(port))) for _ in range(CONNECTIONS)]
        started = perf_counter()
        for connection in connections:
            selector.register(connection.socket, selectors.EVENT_READ, connection)
            connection.send(next(source))
        while len(outcomes) < total:
            if not (ready := selector.select(TIMEOUT_S)):
                raise TimeoutError(f"No answer for {TIMEOUT_S} s.")
            for key, _ in ready:
                if (outcome := key.data.receive()) is None:
                    continue
                outcomes.append(outcome)
                if len(outcomes) + CONNECTIONS <= total:
                    key.data.send(next(source))
                if process and len(outcomes) % (total // 10) == 0:
                    memory_mb.append(round(process.memory_info().rss / 1e6, 1))
        seconds = perf_counter() - started
    figures = {"connections": CONNECTIONS, "per_second": round(total / seconds), **summarise(outcomes)}
    return figures | ({"memory_mb": memory_mb} if process else {})


@contextlib.contextmanager
def training(server: Server) -> Iterator[None]:
    submitted = server.http.post("/train", json={"problem": PROBLEM, "time_budget_s": 1800}).raise_for_status()
    path = f"/train/{submitted.json()['id']}"

    def is_stepping() -> bool:
        job = server.http.get(path).json()
        if job["state"] not in ("queued", "running"):
            raise RuntimeError(f"The job was to keep training, but it is {job['state']}: {job['error']}")
        return bool(job["progress"] and job["progress"]["step"])

    wait_for(is_stepping, 300, "training to start")
    yield
    is_stepping()
    server.http.post(f"{path}/cancel").raise_for_status()


def measure(quick: bool, with_training: bool) -> Figures:
    draws, rounds, total = (100, 10, 2_000) if quick else (2_000, 200, 200_000)
    with tempfile.TemporaryDirectory() as home, Server(home, api_key=secrets.token_hex(16)) as server:
        requests, answer = draw_requests(server, draws)
        process = psutil.Process(server.process.pid)
        figures: Figures = {
            "machine": {"platform": platform.platform(), "cores": os.cpu_count()},
            "problem": PROBLEM,
            "trained": server.http.get(f"/problems/{PROBLEM}").json()["trained"],
            "points": {"drawn": draws, "feasible": len(requests)},
            "answer_bytes": len(answer),
        }
        with bare_server(answer) as bare_port:

            def scenario() -> Figures:
                return {
                    "one_connection": compare(server.port, bare_port, requests, rounds),
                    "load": load(server.port, requests, total, process),
                    "bare_load": load(bare_port, requests, total // 4),
                }

            figures["idle"] = scenario()
            if with_training:
                with training(server):
                    figures["while_training"] = scenario()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="2,000 requests in place of 200,000")
    parser.add_argument("--no-training", action="store_true", help="leave out the run beside a training job")
    parser.add_argument("--output", type=Path, help="also write the figures to this JSON file")
    arguments = parser.parse_args()
    text = json.dumps(measure(arguments.quick, not arguments.no_training), indent=2)
    print(text)
    if arguments.output:
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        arguments.output.write_text(text + "\n")


if __name__ == "__main__":
    main()
