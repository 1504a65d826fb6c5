"""Transactions and migrations. Whatever goes wrong with the database leaves here as ``UnavailableError``."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from lisco_core.errors import LiscoError, UnavailableError
from lisco_core.registry.engines import create_engine
from lisco_core.settings import Settings

log = logging.getLogger(__name__)

_WRITE_LOCK = int.from_bytes(b"lisco")
_OUTAGES = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.InternalError, sa.exc.TimeoutError)


class Database:
    def __init__(self, settings: Settings) -> None:
        self._engine = create_engine(settings)
        self._timeout_s = settings.database_timeout_s
        self._is_sqlite = self._engine.dialect.name == "sqlite"
        self._was_up = True

    @contextmanager
    def autocommit(self) -> Iterator[sa.Connection]:
        """For statements that stand alone. A process that freezes here holds no lock."""
        with self._connect("AUTOCOMMIT") as connection:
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
    def _connect(self, isolation_level: str) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection.execution_options(isolation_level=isolation_level)
        except _OUTAGES as error:
            if self._was_up:
                log.warning("The database is not answering", extra={"cause": _cause(error)})
            self._was_up = False
            raise UnavailableError("The database is not answering. Try again shortly.") from error
        if not self._was_up:
            log.info("The database is answering again")
        self._was_up = True

    def migrate(self) -> None:
        """Bring the tables up to date, waiting a little for a database that is still starting."""
        deadline = time.monotonic() + 3 * self._timeout_s
        where = self._engine.url.set(query={}).render_as_string(hide_password=True)
        while True:
            try:
                if self._is_sqlite:
                    Path(str(self._engine.url.database)).parent.mkdir(0o700, parents=True, exist_ok=True)
                with self.write() as connection:
                    return _upgrade(connection)
            except (OSError, sa.exc.DatabaseError) as error:
                raise LiscoError(f"Cannot use the database {where}: {_cause(error)}") from error
            except UnavailableError as error:
                if time.monotonic() > deadline:
                    raise UnavailableError(f"Cannot reach the database {where}: {_cause(error.__cause__)}") from error
                time.sleep(0.2)

    def close(self) -> None:
        self._engine.dispose()


def _cause(error: BaseException | None) -> str:
    """The driver's own words, without the statement."""
    return " ".join(str(getattr(error, "orig", error)).split())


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
