"""The databases that releases wrote, and what their APIs said of them. Those files must never be made anew."""

import gzip
import subprocess
from pathlib import Path

from tests.support.server import Server

RELEASED = Path(__file__).parents[1] / "upgrade" / "released"


def unpacked(name):
    return gzip.decompress((RELEASED / f"{name}.gz").read_bytes())


def serving(request, home, revision):
    """Today's server on the database of that revision, of the kind that is the fixture's parameter."""
    url = ""
    if request.param == "sqlite":
        (home / "lisco.db").write_bytes(unpacked(f"sqlite-{revision}.db"))
    else:
        postgres = request.getfixturevalue("postgres")
        url = postgres.new_database()
        restore = [postgres.bin / "pg_restore", "--no-owner", "--dbname", url]
        subprocess.run(restore, input=unpacked(f"postgresql-{revision}.dump"), check=True)
    return Server(home, database_url=url, training_niceness=0)


def assert_contains(now, then, where):
    """Everything that was said then is said now. There may be more fields."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_contains(now[key], value, f"{where}.{key}")
    elif isinstance(then, list):
        for index, (new, old) in enumerate(zip(now, then, strict=True)):
            assert_contains(new, old, f"{where}[{index}]")
    else:
        assert now == then, where
