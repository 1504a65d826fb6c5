"""Transactions and migrations. Whatever goes wrong with the database leaves here as ``UnavailableError``."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from lisco_core.errors import LiscoError, UnavailableError
from lisco_core.registry.engines import create_engine
from lisco_core.registry.faults import DamagedError, StorageError, cause_of, storage_fault
from lisco_core.settings import Settings

log = logging.getLogger(__name__)

_WRITE_LOCK = int.from_bytes(b"lisco")
_OUTAGES = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.InternalError, sa.exc.TimeoutError)


class Database:
    def __init__(self, settings: Settings) -> None:
        self._engine = create_engine(settings)
        self._timeout_s = settings.database_timeout_s
        self._is_sqlite = self._engine.dialect.name == "sqlite"
        self._settings = settings
        self._was_up = True
        self._faults: dict[type[StorageError], tuple[StorageError, float]] = {}
        self.file = Path(str(self._engine.url.database)) if self._is_sqlite else None

    @property
    def fault(self) -> StorageError | None:
        """What this process found wrong. It stands until ``forget``, because other statements succeed meanwhile."""
        faults = dict(self._faults)
        return faults.get(DamagedError, next(iter(faults.values()), (None, 0)))[0]

    def note(self, fault: StorageError) -> StorageError:
        if type(fault) not in self._faults:
            log.error("The database needs attention", extra={"cause": fault.message})
        self._faults[type(fault)] = type(fault)(fault.message), time.monotonic()  # a copy, free of the traceback
        return fault

    def forget(self, kind: type[StorageError], older_than_s: float = 0) -> None:
        if kind in self._faults and time.monotonic() - self._faults[kind][1] >= older_than_s:
            del self._faults[kind]
            log.info("The database has recovered", extra={"cause": kind.code})

    @contextmanager
    def autocommit(self, *, fresh: bool = False) -> Iterator[sa.Connection]:
        """For statements that stand alone. A process that freezes here holds no lock.

        A ``fresh`` connection has cached no page.
        """
        with self._connect("AUTOCOMMIT", fresh) as connection:
            yield connection

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """For several queries that must see the same state."""
        with self._connect("SERIALIZABLE" if self._is_sqlite else "REPEATABLE READ") as connection:
            if self._is_sqlite:
                connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """A transaction that runs alone among all processes' ``write`` transactions.

        Writes are rare and short. One lock makes every check-then-write safe, the same way on both databases.
        """
        with self._connect("SERIALIZABLE" if self._is_sqlite else "READ COMMITTED") as connection:
            if self._is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                # The server takes the lock back from a holder that has frozen.
                patience = f"{round(self._timeout_s * 1000)}ms"
                connection.execute(
                    sa.select(
                        sa.func.set_config("idle_in_transaction_session_timeout", patience, True),
                        sa.func.pg_advisory_xact_lock(_WRITE_LOCK),
                    )
                )
            yield connection
            connection.commit()

    @contextmanager
    def _connect(self, isolation_level: str, fresh: bool = False) -> Iterator[sa.Connection]:
        engine = create_engine(self._settings) if fresh else self._engine
        try:
            with engine.connect() as connection:
                yield connection.execution_options(isolation_level=isolation_level)
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            if (fault := storage_fault(error)) is not None:
                raise self.note(fault) from error
            if not isinstance(error, _OUTAGES):
                raise
            if self._was_up:
                log.warning("The database is not answering", extra={"cause": cause_of(error)})
            self._was_up = False
            raise UnavailableError("The database is not answering. Try again shortly.") from error
        finally:
            if fresh:
                engine.dispose()
        if not self._was_up:
            log.info("The database is answering again")
        self._was_up = True

    def migrate(self) -> None:
        """Bring the tables up to date, waiting a little for a database that is still starting."""
        deadline = time.monotonic() + 3 * self._timeout_s
        where = self._engine.url.set(query={}).render_as_string(hide_password=True)
        while True:
            try:
                if self.file is not None:
                    self.file.parent.mkdir(0o700, parents=True, exist_ok=True)
                    if not self.file.exists():  # the folder may be open to all, and SQLite's file would be too
                        self.file.touch(0o600)
                with self.write() as connection:
                    _upgrade(connection)
                return self._let_file_shrink()
            except (OSError, sa.exc.DatabaseError) as error:
                raise LiscoError(f"Cannot use the database {where}: {cause_of(error)}") from error
            except StorageError as error:
                said = f"{cause_of(error.__cause__)}. {error.summary}. {error.advice}"
                raise type(error)(f"Cannot use the database {where}: {said}") from error
            except UnavailableError as error:
                if time.monotonic() > deadline:
                    raise UnavailableError(f"Cannot reach the database {where}: {cause_of(error.__cause__)}") from error
                time.sleep(0.2)

    def _let_file_shrink(self) -> None:
        """Rewrite a SQLite file once, so that it gives freed pages back. If that fails, the next start tries."""
        if self._is_sqlite:
            with suppress(UnavailableError), self.autocommit() as connection:
                if not connection.exec_driver_sql("PRAGMA auto_vacuum").scalar():
                    connection.exec_driver_sql("PRAGMA auto_vacuum = FULL")
                    connection.exec_driver_sql("VACUUM")
                    connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").close()

    def release_space(self) -> None:
        """Give back now what deleted rows took. The database also does so by itself, later."""
        # SQLite keeps writers out while it waits for readers here, so it may wait only briefly.
        checkpoint = ["PRAGMA busy_timeout = 500", "PRAGMA wal_checkpoint(TRUNCATE)"]
        with suppress(UnavailableError), self.autocommit(fresh=self._is_sqlite) as connection:
            for statement in checkpoint if self._is_sqlite else ["VACUUM bundles, chunk_files, job_files, jobs"]:
                connection.exec_driver_sql(statement).close()

    def close(self) -> None:
        self._engine.dispose()


def _upgrade(connection: sa.Connection) -> None:
    # Alembic is slow to import, and the trainer never migrates.
    from alembic import command
    from alembic.config import Config
    from alembic.runtime.migration import MigrationContext
    from alembic.script import ScriptDirectory

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    scripts = ScriptDirectory.from_config(config)
    found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in {script.revision for script in scripts.walk_revisions()}:
        raise LiscoError(
            f"The database has schema {found}, from a newer LISCO; this one knows up to "
            f"{scripts.get_current_head()}. Upgrade LISCO, or restore a backup from before the upgrade."
        )
    command.upgrade(config, "head")
