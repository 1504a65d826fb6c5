import os

import pytest
import sqlalchemy as sa

from lisco_core.errors import ConflictError
from lisco_core.jobs.maintenance import Maintenance
from lisco_core.registry import rows, tables
from lisco_core.registry.bundle import Bundle
from lisco_core.training.options import TrainingOptions
from tests.support.stores import clip, limit_of, trained_bundle

MEGABYTE = 2**20


def stored_bundles(database):
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(tables.bundles))


def size(database):
    if database.file is not None:
        return sum(path.stat().st_size for path in database.file.parent.iterdir())
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.pg_total_relation_size("bundles")))


def test_identical_uploads_are_stored_once_and_outlive_each_other(registry, database):
    for _ in range(3):
        registry.upload("clip", trained_bundle())
    assert stored_bundles(database) == 1
    registry.delete_version("clip", 2)
    assert limit_of(registry.solver("clip", 3)) == 1
    registry.delete("clip")
    assert stored_bundles(database) == 0


def test_space_comes_back(registry, database):
    registry.register(clip())
    new = rows.NewVersion.of(Bundle(clip(), None), "uploaded")
    with database.write() as connection:
        number = rows.insert_version(connection, new._replace(bundle=os.urandom(8 * MEGABYTE) + b"0" * 64))
    assert size(database) > 8 * MEGABYTE
    registry.delete_version("clip", number)
    assert size(database) < MEGABYTE


def test_retention_spares_what_is_named_needed_used_or_lately_left(make_service, database, settings):
    service = make_service()
    registry, jobs = service.registry, service.jobs
    for limit in range(1, 7):
        registry.register(clip(limit))
    registry.set_alias("clip", "stable", 2)
    waiting = jobs.submit("clip", TrainingOptions(), version=3)
    jobs.cancel(jobs.submit("clip", TrainingOptions()).id)
    with pytest.raises(ConflictError, match=waiting.id):
        registry.delete_version("clip", 3)
    with database.write() as connection:
        long_ago = tables.Now() - 40 * 86_400
        connection.execute(tables.versions.update().values(used_at=long_ago))
        connection.execute(tables.jobs.update().where(~tables.UNFINISHED).values(finished_at=long_ago))
    pinned = service.cache.load("clip", 4)
    service.recorder.record(pinned, {"p": 0}, pinned.solve({"p": 0}), False, "auto")
    service.recorder.flush()
    registry.register(clip(7))

    def tidy(days):
        Maintenance(database, jobs, service.traffic, settings.model_copy(update={"retention_days": days})).tidy()
        return registry.problem("clip").versions, len(jobs.list())

    assert tidy(None) == tidy(50) == ([1, 2, 3, 4, 5, 6, 7], 2)
    assert tidy(30) == ([2, 3, 4, 6, 7], 1)
    assert stored_bundles(database) == 5
