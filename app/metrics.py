"""Prometheus metrics. No label takes its value from a request unchecked, so their number is bounded."""

import os
from collections.abc import Callable, Iterable

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

MAX_PROBLEM_LABELS = 200
OTHER = "(other)"

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE"})
_BUCKETS_S = (2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 60)

_Recorders = tuple[Callable[[], None], Callable[[float], None]]


class Metrics:
    """Looking a series up by its labels costs more than updating it, so each is looked up once."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self._requests = Counter(
            "lisco_http_requests", "HTTP requests.", ["method", "route", "status"], registry=registry
        )
        self._request_time = Histogram(
            "lisco_http_request_duration_seconds",
            "Time from a request's headers to the end of its answer.",
            ["method", "route"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        self._solves = Counter(
            "lisco_solves", "Solved instances.", ["problem", "status", "solved_by"], registry=registry
        )
        self._solve_time = Histogram(
            "lisco_solve_duration_seconds",
            "Time in the solver, per instance.",
            ["problem"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        self._outside = Counter(
            "lisco_solves_outside_range", "Instances outside the training range.", ["problem"], registry=registry
        )
        self.count_eviction = Counter(
            "lisco_cache_evictions", "Solvers dropped from memory for lack of room.", registry=registry
        ).inc
        self._by_outside: dict[str, Callable[[], None]] = {}
        self._by_request: dict[tuple[str, str, int], _Recorders] = {}
        self._by_solve: dict[tuple[str, str, str | None], _Recorders] = {}
        self._problems: set[str] = set()

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        """``route`` is a template such as ``/problems/{name}``, never the path itself."""
        key = (method if method in _METHODS else OTHER, route, status)
        if (recorders := self._by_request.get(key)) is None:
            recorders = self._requests.labels(*key).inc, self._request_time.labels(*key[:2]).observe
            self._by_request[key] = recorders
        recorders[0]()
        recorders[1](seconds)

    def count_solve(self, problem: str, status: str, solved_by: str | None, seconds: float) -> None:
        if problem not in self._problems:
            problem = problem if len(self._problems) < MAX_PROBLEM_LABELS else OTHER
            self._problems.add(problem)
        key = (problem, status, solved_by)
        if (recorders := self._by_solve.get(key)) is None:
            counter = self._solves.labels(problem, status, solved_by or "none")
            recorders = self._by_solve[key] = counter.inc, self._solve_time.labels(problem).observe
        recorders[0]()
        recorders[1](seconds)

    def count_outside(self, problem: str) -> None:
        """After ``count_solve``, which decides whether the problem has a label."""
        problem = problem if problem in self._problems else OTHER
        if (count := self._by_outside.get(problem)) is None:
            count = self._by_outside[problem] = self._outside.labels(problem).inc
        count()

    def render(self) -> bytes:
        """The text that Prometheus scrapes: the sum over all processes when there are several."""
        if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            return generate_latest(self._registry)
        everyone = CollectorRegistry()
        MultiProcessCollector(everyone)
        return generate_latest(everyone)


def render_gauges(
    jobs: Iterable[tuple[str, int]], dependencies: Iterable[tuple[str, bool]], drifting: Iterable[tuple[str, bool]]
) -> bytes:
    """The figures that every process sees alike, and that are therefore read afresh and not summed."""
    registry = CollectorRegistry()
    registry.register(_Snapshot("lisco_jobs", "Training jobs.", "state", jobs))
    registry.register(_Snapshot("lisco_up", "1 while a dependency answers.", "dependency", dependencies))
    worst_first = sorted(drifting, key=lambda item: (not item[1], item[0]))[:MAX_PROBLEM_LABELS]
    registry.register(_Snapshot("lisco_drifting", "1 while requests leave the training range.", "problem", worst_first))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, name: str, meaning: str, label: str, values: Iterable[tuple[str, float]]) -> None:
        self._family = GaugeMetricFamily(name, meaning, labels=[label])
        for label_value, value in values:
            self._family.add_metric([label_value], value)

    def collect(self) -> list[GaugeMetricFamily]:
        return [self._family]
