"""Looks for a full disk and for damage before a user meets them, and notices when they are cured."""

import contextlib
import os
import shutil
import time
from pathlib import Path

from lisco_core.errors import UnavailableError
from lisco_core.registry.database import Database
from lisco_core.registry.faults import DamagedError, DiskFullError
from lisco_core.registry.tables import bundles

_LEAST_ROOM = 4 * 2**20  # about one model
_PROBE = "probe"
# Reading a whole SQLite file takes at most this share of the time.
_CHECKING_SHARE = 1e-3
# PostgreSQL has no quick check, so damage counts until it has not been met for this long.
_DAMAGE_REMEMBERED_S = 300.0


class Inspector:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._next_check = 0.0

    def inspect(self, *, suspicious: bool = False) -> None:
        """Bring ``Database.fault`` up to date. ``suspicious`` tries a write although none has failed here."""
        file = self._database.file
        with contextlib.suppress(UnavailableError):
            if file is not None:
                self._check_file(file)
            else:
                self._database.forget(DamagedError, older_than_s=_DAMAGE_REMEMBERED_S)
            if file is not None and (free := shutil.disk_usage(file.parent).free) < _LEAST_ROOM:
                self._database.note(DiskFullError.because(f"{free:,} bytes are free"))
            elif suspicious or isinstance(self._database.fault, DiskFullError):
                self._try_writing()

    def _check_file(self, file: Path) -> None:
        if not file.exists():
            raise self._database.note(DamagedError.because(f"the file {file.name} is gone"))
        if (started := time.monotonic()) < self._next_check:
            return
        work = time.thread_time()
        try:
            with self._database.autocommit(fresh=True) as connection:
                verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar_one()
        finally:
            self._next_check = started + (time.thread_time() - work) / _CHECKING_SHARE
        if verdict != "ok":
            raise self._database.note(DamagedError.because(verdict.splitlines()[-1]))
        self._database.forget(DamagedError)

    def _try_writing(self) -> None:
        try:
            with self._database.write() as connection:
                connection.execute(bundles.insert().values(checksum=_PROBE, data=os.urandom(_LEAST_ROOM)))
                connection.execute(bundles.delete().where(bundles.c.checksum == _PROBE))
        finally:
            self._database.release_space()
        self._database.forget(DiskFullError)
