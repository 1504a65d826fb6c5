import contextlib

import pytest

from tests.support.cluster import QUICK, Api
from tests.support.server import Server
from tests.support.services import Postgres, Redis, Worker


class Cluster:
    """PostgreSQL, Redis, two API processes behind one port, and workers. No two of them share a home."""

    def __init__(self, directory, stack):
        self._directory = directory
        self._stack = stack
        self._workers = {}
        self.postgres = stack.enter_context(Postgres())
        self.redis = stack.enter_context(Redis(directory / "redis"))
        self.urls = {"database_url": self.postgres.new_database(), "broker_url": self.redis.url}
        self.server = stack.enter_context(Server(directory / "api", workers=2, **self.urls, **QUICK))
        self.api = Api(self.server, self.urls["database_url"])

    def worker(self, name="first"):
        """The running worker of that name. It is kept for later tests, because starting one takes seconds."""
        if name not in self._workers:
            self._workers[name] = Worker(self._directory / name, **self.urls, **QUICK)
            self._stack.callback(self._workers[name].kill)
        return self._workers[name].start()

    def stop_workers(self):
        for worker in self._workers.values():
            if worker.is_running:
                worker.process.terminate()
                assert worker.process.wait(60) == 0, worker.log


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(running_cluster):
    yield running_cluster
    # A failed test must leave no job for the next one to wait behind.
    for job in running_cluster.api.call("GET", "/train")["jobs"]:
        if job["finished_at"] is None:
            running_cluster.server.http.post(f"/train/{job['id']}/cancel")
