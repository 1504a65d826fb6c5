import subprocess
import sys
import time

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from lisco_core.codegen import cache as code_cache
from lisco_core.errors import LiscoError, UnavailableError
from lisco_core.registry import tables
from lisco_core.registry.database import Database
from lisco_core.registry.inspector import Inspector
from lisco_core.settings import Settings
from tests.support.server import environment, free_port
from tests.support.services import frozen
from tests.support.stores import clip, limit_of, only_postgresql

MIGRATE_ON_CUE = """
import alembic.command
from lisco_core.registry.database import Database
from lisco_core.settings import Settings
database = Database(Settings())
print(flush=True)
input()
database.migrate()
"""


def test_the_migrations_make_the_tables_that_the_code_uses(database):
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
        assert abs(connection.scalar(sa.select(tables.Now())) - time.time()) < 60


def test_processes_that_start_together_migrate_once(settings):
    env = environment(settings.home, database_url=settings.database_url or "")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    processes = [subprocess.Popen([sys.executable, "-c", MIGRATE_ON_CUE], env=env, **pipes) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
    for process in processes:
        process.communicate()
    assert [process.returncode for process in processes] == [0, 0, 0]
    database = Database(settings)
    with database.read() as connection:
        assert len(connection.execute(sa.select(tables.revision)).all()) == 1
    database.close()


def test_a_database_from_a_newer_release_is_refused(database):
    with database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(LiscoError, match="schema 9999, from a newer LISCO"):
        database.migrate()


def test_a_failed_transaction_writes_nothing(database):
    with pytest.raises(ZeroDivisionError), database.write() as connection:
        connection.execute(tables.problems.insert().values(name="a", last_version=1))
        raise ZeroDivisionError
    with database.read() as connection:
        assert connection.execute(sa.select(tables.problems)).all() == []


def test_a_file_that_is_no_database_is_named_and_left_alone(tmp_path):
    (tmp_path / "lisco.db").write_text("notes " * 100)
    with pytest.raises(LiscoError, match=r"lisco\.db: file is not a database"):
        Database(Settings(home=tmp_path, database_url=None)).migrate()
    assert (tmp_path / "lisco.db").read_text() == "notes " * 100


def test_an_unreachable_database_is_named_without_its_password(caplog):
    url = f"postgresql://lisco:hunter2@127.0.0.1:{free_port()}/lisco"
    with pytest.raises(UnavailableError, match=r"Cannot reach .*127\.0\.0\.1.*refused") as caught:
        Database(Settings(database_url=url, database_timeout_s=0.1)).migrate()
    assert "hunter2" not in caught.value.message + str([vars(record) for record in caplog.records])


@only_postgresql
def test_a_frozen_database_times_out_and_recovers(settings, postgres):
    database = Database(settings.model_copy(update={"database_timeout_s": 1}))

    def ask():
        with database.read() as connection:
            return connection.scalar(sa.select(1))

    assert ask() == 1
    with frozen(postgres.process.pid), pytest.raises(UnavailableError):
        ask()
    assert ask() == 1
    database.close()


@only_postgresql
def test_a_writer_that_freezes_loses_the_lock(database, settings):
    sleeper = Database(settings.model_copy(update={"database_timeout_s": 0.5}))
    with pytest.raises(UnavailableError), sleeper.write() as stale:
        stale.execute(tables.problems.insert().values(name="a", last_version=1))
        with database.write() as connection:
            connection.execute(tables.problems.insert().values(name="a", last_version=2))
    with database.read() as connection:
        assert connection.execute(sa.select(tables.problems)).all() == [("a", 2)]
    sleeper.close()


@only_postgresql
def test_the_manuals_backup_restores_and_no_cache_keeps_the_later_state(make_service, settings, postgres):
    service, target = make_service(), ["--dbname", settings.database_url]
    service.registry.register(clip(1))
    backup = subprocess.check_output([postgres.bin / "pg_dump", "--format", "custom", *target])
    service.registry.register(clip(2))
    subprocess.run([postgres.bin / "pg_restore", "--clean", "--if-exists", *target], input=backup, check=True)
    assert make_service().registry.register(clip(3))[0].version == 2
    service.cache.refresh()
    assert limit_of(service.cache.load("clip", 2)) == 3


@only_postgresql
@pytest.mark.parametrize(("condition", "code"), [("disk_full", "disk_full"), ("data_corrupted", "database_damaged")])
def test_postgresqls_own_words_for_a_fault_are_understood_and_remembered(database, condition, code):
    with pytest.raises(UnavailableError) as caught, database.write() as connection:
        connection.exec_driver_sql(f"DO $$ BEGIN RAISE {condition}; END $$")
    with database.read() as connection:
        connection.scalar(sa.select(1))
    assert caught.value.code == database.fault.code == code
    Inspector(database).inspect()  # finds that it can write
    assert (database.fault is None) == (code == "disk_full")


@pytest.mark.parametrize("is_open", [False, True])
def test_the_database_is_private_whoever_made_its_folder(tmp_path, monkeypatch, is_open):
    home = tmp_path / "home"
    if is_open:
        home.mkdir(0o755)
    monkeypatch.setattr(code_cache, "_roots", lambda: [home / "cache"])  # as with a read-only install
    code_cache.write("folder", "name", b"code")
    Database(Settings(home=home, database_url=None)).migrate()
    assert not any(
        path.stat().st_mode & 0o077 for path in [home / "lisco.db", *home.glob("lisco.db-*"), *[home] * (not is_open)]
    )
