"""Fixtures for tests of the registry and the jobs, on SQLite and on PostgreSQL, and a tiny problem."""

import functools

import pytest

from lisco_core.jobs.service import Service
from lisco_core.problems.build import build_nlp
from lisco_core.registry.bundle import write_bundle
from lisco_core.registry.database import Database
from lisco_core.registry.store import Registry
from lisco_core.settings import Settings
from lisco_core.training.options import TrainingOptions
from tests.support.server import own_settings
from tests.support.services import Postgres


def clip(limit=1, name="clip"):
    """The nearest point to ``p`` that is at most ``limit``, which is ``min(p, limit)``."""
    return {
        "name": name,
        "variables": {"x": {"upper": limit}},
        "parameters": {"p": {"lower": -2, "upper": 2}},
        "minimize": "(x - p)**2",
    }


def limit_of(solver):
    """Which ``clip`` document a solver answers for."""
    return round(float(solver.solve({"p": 100}).primal["x"]), 4)


@functools.cache
def trained_clip():
    from lisco_core.training.run import train

    return train(build_nlp(clip()), TrainingOptions(steps=40))


def trained_bundle():
    return write_bundle(clip(), trained_clip().model)


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def settings(request, tmp_path, monkeypatch):
    for name in own_settings():
        monkeypatch.delenv(name)
    url = request.getfixturevalue("postgres").empty_database() if request.param == "postgresql" else None
    return Settings(home=tmp_path / "home", database_url=url, training_niceness=0)


only_sqlite = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)
only_postgresql = pytest.mark.parametrize("settings", ["postgresql"], indirect=True)


@pytest.fixture
def database(settings):
    database = Database(settings)
    database.migrate()
    yield database
    database.close()


@pytest.fixture
def registry(database, settings):
    return Registry(database, settings)


@pytest.fixture
def make_service(database, settings):
    """Makes what one API process holds, with changed settings. Its threads run only after ``start``."""
    services = []

    def make(**changes):
        services.append(Service(settings.model_copy(update=changes)))
        return services[-1]

    yield make
    for service in services:
        service.stop()
