"""What is wrong with a database that does answer: it has no room, or it is damaged."""

import sqlite3
from typing import Self

from lisco_core.errors import UnavailableError


class StorageError(UnavailableError):
    """Waiting does not cure it: an operator has to act."""

    summary = advice = ""

    @classmethod
    def because(cls, cause: str) -> Self:
        return cls(f"{cls.summary} ({cause}). {cls.advice}")


class DiskFullError(StorageError):
    code = "disk_full"
    summary = "The database's disk is full, or takes no more writes"
    advice = "Free some space. Nothing that was stored is lost."


class DamagedError(StorageError):
    code = "database_damaged"
    summary = "The database is damaged"
    advice = "Restore it from a backup."


# SQLite reports a quota or a limit on file sizes as a failed write.
_NO_ROOM = {sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE, "53100"}
_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_CORRUPT_INDEX, sqlite3.SQLITE_NOTADB, "XX001", "XX002"}


def cause_of(error: BaseException | None) -> str:
    """The driver's own words, without the statement."""
    return " ".join(str(getattr(error, "orig", error)).split())


def storage_fault(error: BaseException) -> StorageError | None:
    """The fault behind a driver's error, by SQLite's result code or PostgreSQL's SQLSTATE."""
    driver = getattr(error, "orig", error)
    code = getattr(driver, "sqlite_errorcode", None) or getattr(driver, "sqlstate", None)
    if code in _NO_ROOM:
        return DiskFullError.because(cause_of(error))
    return DamagedError.because(cause_of(error)) if code in _DAMAGE else None
