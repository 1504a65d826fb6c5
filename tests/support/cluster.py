"""A user's steps against a running API, for tests that break things around a training job."""

import uuid

import sqlalchemy as sa

from lisco_core.registry.database import Database
from lisco_core.registry.tables import job_files
from lisco_core.settings import Settings
from tests.support.server import wait_for
from tests.support.stores import clip

# Short leases and frequent checkpoints. At full priority, a trainer also advances on a busy machine.
QUICK = {"lease_s": 3, "checkpoint_every_s": 0.5, "training_niceness": 0}


class Api:
    def __init__(self, server, database_url):
        self._server = server
        self._settings = Settings(database_url=database_url)

    def call(self, method, path, status=200, **request):
        response = self._server.http.request(method, path, **request)
        assert response.status_code == status, response.text
        return response.json()

    def register(self):
        """The name of a fresh problem."""
        return self.call("POST", "/problems", 201, json=clip(name=f"p{uuid.uuid4().hex}"))["name"]

    def train(self, problem=None, **options):
        """The id of a new job."""
        return self.call("POST", "/train", 202, json={"problem": problem or self.register(), **options})["id"]

    def job(self, job_id):
        return self.call("GET", f"/train/{job_id}")

    def wait(self, job_id, condition, timeout_s=600):
        def check():
            job = self.job(job_id)
            assert condition(job) or job["finished_at"] is None, job
            return condition(job) and job

        return wait_for(check, timeout_s, f"job {job_id}")

    def wait_for_checkpoint(self, job_id):
        database = Database(self._settings)

        def is_saved(_):
            with database.autocommit() as connection:
                return connection.scalar(sa.select(job_files.c.job).filter_by(job=job_id, kind="checkpoint"))

        try:
            return self.wait(job_id, is_saved)
        finally:
            database.close()

    def assert_one_new_version(self, job_id):
        """Wait for the job to succeed, and check that its one version answers."""
        job = self.wait(job_id, lambda job: job["state"] == "succeeded")
        versions = self.call("GET", f"/problems/{job['problem']}/versions")["versions"]
        assert [(v["version"], v["trained"]) for v in versions] == [(1, False), (2, True)]
        assert job["version"] == 2
        request = {"problem": job["problem"], "version": 2, "parameters": {"p": 0.5}}
        answer = self.call("POST", "/solve", json=request)
        assert answer["status"] == "solved" and abs(answer["primal"]["x"] - 0.5) < 1e-5
        return job
