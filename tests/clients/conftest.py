import pytest

from tests.support.server import Server
from tests.support.services import Postgres, Redis, Worker


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """An API and a Celery worker that share only Redis and PostgreSQL."""
    directory = tmp_path_factory.mktemp("cluster")
    with Redis(directory / "redis") as redis, Postgres() as postgres:
        urls = {"broker_url": redis.url, "database_url": postgres.new_database(), "machine_code": 1}
        with (
            Server(directory / "api", api_key="key", **urls) as server,
            Worker(directory / "worker", training_niceness=0, **urls),
        ):
            yield server
