"""Measure what recording traffic costs POST /solve, and 200 problems in rotation against one.

    python -m benchmarks.service_costs [--quick]

Each comparison alternates short blocks of requests, so that both sides meet the same noise. Recording happens partly
in the background, so it is also judged by the processor time that the whole server takes. The exit status is 1 if
recording costs more than 3%, or if the rotation takes more than twice as long.
"""

import argparse
import json
import secrets
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

import numpy as np
import psutil

from benchmarks.http_load import Connection, Figures, draw_requests, summarise
from lisco_core.jobs.recorder import FLUSH_S
from tests.support.api import projection, total
from tests.support.server import Server

PROBLEMS = 200
BLOCK = 200


def alternate(sides: dict[str, tuple[Server, list[bytes]]], rounds: int) -> Figures:
    sources = {name: (Connection(server.port), cycle(requests)) for name, (server, requests) in sides.items()}
    outcomes: dict[str, list[tuple[float, bool]]] = {name: [] for name in sides}
    for index in range(-2, rounds):  # two rounds warm both sides up
        for name, (connection, source) in sources.items():
            block = [connection.exchange(next(source)) for _ in range(BLOCK)]
            outcomes[name] += block if index >= 0 else []
    for connection, _ in sources.values():
        connection.close()
    return {name: summarise(measured) for name, measured in outcomes.items()}


def processor_s(server: Server) -> float:
    return sum(psutil.Process(server.process.pid).cpu_times()[:2])


def recording(on: Server, off: Server, rounds: int) -> Figures:
    requests = draw_requests(on, 1000)[0]
    draw_requests(off, 1000)
    before = processor_s(on), processor_s(off)
    figures = alternate({"on": (on, requests), "off": (off, requests)}, rounds)
    time.sleep(FLUSH_S)
    return figures | {
        "median_ratio": round(figures["on"]["median_ms"] / figures["off"]["median_ms"], 3),
        "processor_ratio": round((processor_s(on) - before[0]) / (processor_s(off) - before[1]), 3),
    }


def rotation(server: Server, rounds: int) -> Figures:
    memory = psutil.Process(server.process.pid).memory_info
    before = memory().rss
    for number in range(PROBLEMS):
        server.http.post("/problems", json=projection(f"disc{number}", 1 + number / PROBLEMS)).raise_for_status()

    def request(number: int, target: list[float]) -> bytes:
        body = json.dumps({"problem": f"disc{number % PROBLEMS}", "parameters": {"target": target}})
        head = f"POST /solve HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {server.headers['Authorization']}\r\n"
        return f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode()

    targets = np.random.default_rng(0).uniform(-2, 2, (50 * PROBLEMS, 2)).tolist()
    one, all_of_them = [request(PROBLEMS // 2, t) for t in targets], [request(*pair) for pair in enumerate(targets)]
    figures = alternate({"one": (server, one), "rotating": (server, all_of_them)}, rounds)
    return figures | {
        "median_ratio": round(figures["rotating"]["median_ms"] / figures["one"]["median_ms"], 3),
        "evictions": total(server.http.get("/metrics").text, "lisco_cache_evictions_total"),
        "memory_mb": round((memory().rss - before) / 1e6),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a fifth of the requests")
    rounds, key = 200 if parser.parse_args().quick else 1000, secrets.token_hex(16)
    with tempfile.TemporaryDirectory() as home, Server(Path(home, "on"), api_key=key) as server:
        with Server(Path(home, "off"), api_key=key, traffic_samples=0) as off:
            cost = recording(server, off, rounds)
        many = rotation(server, rounds // 5)
    print(json.dumps({"recording": cost, "rotation": many}, indent=2))
    sys.exit(max(cost["median_ratio"], cost["processor_ratio"]) > 1.03 or many["median_ratio"] > 2)


if __name__ == "__main__":
    main()
