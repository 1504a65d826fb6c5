"""SQLite and PostgreSQL, each set up so that no call waits much longer than the timeout."""

import math
import sqlite3
from typing import Any

import sqlalchemy as sa

from lisco_core.errors import InvalidInputError, LiscoError
from lisco_core.settings import Settings


def create_engine(settings: Settings) -> sa.Engine:
    """An engine for the configured database. Nothing is opened yet."""
    url = sa.URL.create("sqlite", database=str(settings.home / "lisco.db"))
    if settings.database_url:
        try:
            url = sa.make_url(settings.database_url)
        except (sa.exc.ArgumentError, ValueError):
            raise InvalidInputError.at(
                "LISCO_DATABASE_URL", "is not a URL. Percent-encode special characters in the password."
            ) from None
    create = _sqlite if url.drivername == "sqlite" else _postgresql
    return create(url, settings.database_timeout_s)


def _sqlite(url: sa.URL, timeout_s: float) -> sa.Engine:
    if url.database in (None, "", ":memory:"):
        raise InvalidInputError.at("LISCO_DATABASE_URL", "must name a file, which the trainer opens too.")
    engine = sa.create_engine(url, connect_args={"timeout": timeout_s}, pool_timeout=timeout_s, hide_parameters=True)

    @sa.event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, _: Any) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")

    return engine


def _postgresql(url: sa.URL, timeout_s: float) -> sa.Engine:
    try:
        import psycopg
    except ImportError:
        raise LiscoError("PostgreSQL needs the extra `cluster`: pip install '.[cluster]'") from None

    class ImpatientConnection(psycopg.Connection[Any]):
        """A frozen server enforces no ``statement_timeout``, so the client keeps the deadline."""

        def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
            try:
                return super().wait(gen, interval, timeout or timeout_s)
            except psycopg.OperationalError:
                self.close()
                raise

    engine = sa.create_engine(
        url.set(drivername="postgresql+psycopg"),
        connect_args={"connect_timeout": math.ceil(timeout_s)},
        pool_timeout=timeout_s,
        pool_pre_ping=True,
        hide_parameters=True,
    )

    @sa.event.listens_for(engine, "do_connect")
    def connect(_dialect: Any, _record: Any, arguments: Any, keywords: Any) -> ImpatientConnection:
        return ImpatientConnection.connect(*arguments, **keywords)

    return engine
