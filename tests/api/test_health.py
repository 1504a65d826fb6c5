"""A real server whose database runs out of room, or is damaged under it."""

import subprocess
import sys

import psutil
import pytest

from tests.support.api import SOLVE, refusal, total
from tests.support.cluster import Api
from tests.support.server import Server, wait_for
from tests.support.services import trainer_of
from tests.support.stores import clip

# Another process has to do it: closing a file drops every lock that SQLite holds on it in this one.
OVERWRITE_THE_JOBS_TABLE = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1])
[page], [size] = (database.execute(query).fetchone() for query in
                  ("SELECT rootpage FROM sqlite_master WHERE name = 'jobs'", "PRAGMA page_size"))
assert not database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
database.close()
with open(sys.argv[1], "r+b") as file:
    file.seek((page - 1) * size)
    file.write(b"\\xff" * size)
"""


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="limits another process's file sizes")
def test_a_full_disk_and_then_damage_are_named_while_solving_goes_on(tmp_path):
    with Server(tmp_path, training_niceness=0, log_level="error") as server:
        http, api = server.http, Api(server, None)

        def fault():
            ready = api.call("GET", "/health/ready")
            assert ready["database"] == ("fault" not in ready)
            return ready.get("fault", {}).get("code")

        api.call("POST", "/problems", 201, json=clip())
        bundle = http.get("/problems/nonconvex_qp/versions/1/bundle").content
        job = api.train("clip", steps=20)
        trainer, limit = trainer_of(server.process.pid), psutil.RLIMIT_FSIZE
        process, unlimited = psutil.Process(server.process.pid), (psutil.RLIM_INFINITY,) * 2
        for limited in (trainer, process):
            limited.rlimit(limit, (8192, psutil.RLIM_INFINITY))
        assert "disk is full" in refusal(http.post("/problems/copy/versions", content=bundle), 503, "disk_full")
        assert fault() == "disk_full" and "disk is full" in api.job(job)["waiting_for"]
        assert total(http.get("/metrics").text, "lisco_up", dependency="database") == 0
        assert api.call("POST", "/solve", json=SOLVE)["status"] == "solved"

        for limited in (trainer, process):
            limited.rlimit(limit, unlimited)
        wait_for(lambda: not fault(), what="the fault to clear")
        api.assert_one_new_version(job)

        subprocess.run([sys.executable, "-c", OVERWRITE_THE_JOBS_TABLE, tmp_path / "lisco.db"], check=True)
        wait_for(lambda: fault() == "database_damaged", what="the damage to be found")
        submitted = http.post("/train", json={"problem": "clip"})
        assert "Restore it from a backup" in refusal(submitted, 503, "database_damaged")
        assert api.call("POST", "/solve", json=SOLVE)["status"] == "solved"
