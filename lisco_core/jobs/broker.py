"""Wakes Celery workers. A message carries only a job's id, so losing or repeating one does no harm."""

import contextlib
import logging
import ssl
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

import sqlalchemy as sa

from lisco_core.errors import InvalidInputError, LiscoError
from lisco_core.jobs import workers
from lisco_core.registry.database import Database
from lisco_core.registry.tables import FREE_CHUNK, SWEEP, TRAINING, UNFINISHED, Now, chunks, jobs
from lisco_core.settings import Settings

log = logging.getLogger(__name__)

TASK = "lisco.train"
QUEUE = "lisco.any"
GPU_QUEUE = "lisco.cuda"
_TIMEOUT_S = 2


def create_celery(settings: Settings) -> Any:
    try:
        from celery import Celery
    except ImportError:
        raise LiscoError("LISCO_BROKER_URL needs the extra `cluster`: pip install '.[cluster]'") from None
    url = str(settings.broker_url)
    url, tls = _verified(url) if urlsplit(url).scheme == "rediss" else (url, None)
    celery = Celery("lisco", broker=url, set_as_current=False)
    celery.conf.update(
        broker_use_ssl=tls,
        # Leases recover lost work, so messages are acknowledged whatever happens and have no results.
        task_acks_late=False,
        task_ignore_result=True,
        task_publish_retry=False,
        task_default_queue=QUEUE,
        accept_content=["json"],
        worker_disable_prefetch=True,
        # No cap on unacknowledged messages: an acknowledgement that a Redis outage swallows would count
        # against it for good, and the worker would never ask for another job.
        worker_prefetch_multiplier=0,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=True,  # no effect here, but warns if unset
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={
            "socket_timeout": _TIMEOUT_S,
            "socket_connect_timeout": _TIMEOUT_S,
            "socket_keepalive": True,
        },
    )
    return celery


def _verified(url: str) -> tuple[str, dict[str, Any]]:
    """The URL without its TLS options, and those options. Celery by itself would accept any certificate."""
    parts = urlsplit(url)
    query = dict(parse_qsl(parts.query))
    options: dict[str, Any] = {name: query.pop(name) for name in list(query) if name.startswith("ssl_")}
    wanted = options.get("ssl_cert_reqs", "required").upper().removeprefix("CERT_")
    if wanted not in ("REQUIRED", "OPTIONAL", "NONE"):
        raise InvalidInputError.at("LISCO_BROKER_URL", "ssl_cert_reqs must be required, optional or none.")
    options["ssl_cert_reqs"] = ssl.VerifyMode[f"CERT_{wanted}"]
    options["ssl_check_hostname"] = wanted != "NONE" and options.get("ssl_check_hostname", "").lower() != "false"
    return parts._replace(query=urlencode(query)).geturl(), options


class Broker:
    """For one thread, which no request waits for."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self.is_up: bool | None = None
        self._database = database
        self._resend_s = settings.lease_s / 4
        self._celery = create_celery(settings)
        self._connection: Any = None

    def send_due(self) -> None:
        """Send each job with work to take that is unsent, or that an idle worker should have taken by now.

        A sweep is sent once for each idle worker.
        """
        if not self.send([]):
            return
        overdue = (jobs.c.sent_at < Now() - self._resend_s) & workers.is_any_idle(jobs.c.needs_gpu)
        has_chunk = sa.exists().where(chunks.c.job == jobs.c.id, FREE_CHUNK)
        with self._database.autocommit() as connection:
            due = connection.execute(
                sa.select(jobs.c.id, jobs.c.needs_gpu, SWEEP.label("is_sweep"))
                .where(
                    UNFINISHED, TRAINING & (jobs.c.state == "queued") | has_chunk, jobs.c.sent_at.is_(None) | overdue
                )
                .order_by(jobs.c.created_at)
            ).all()
            idle = max(workers.count_idle(connection), 1) if due else 0
        messages = [
            (job.id, GPU_QUEUE if job.needs_gpu else QUEUE) for job in due for _ in range(idle if job.is_sweep else 1)
        ]
        if due and self.send(messages):
            with self._database.autocommit() as connection:
                for job in due:
                    connection.execute(jobs.update().where(jobs.c.id == job.id).values(sent_at=Now()))

    def send(self, messages: list[tuple[str, str]]) -> bool:
        """Put each job's id on its queue, and say whether the broker answered."""
        from kombu.exceptions import KombuError
        from redis import RedisError

        try:
            if self._connection is None:
                self._connection = self._celery.connection_for_write(transport_options={"max_retries": 0})
            self._connection.default_channel.client.ping()
            for job_id, queue in messages:
                self._celery.send_task(TASK, [job_id], queue=queue, connection=self._connection)
        except (KombuError, RedisError, OSError) as error:
            if self.is_up is not False:
                log.warning("The broker is not answering", extra={"cause": str(error)})
            with contextlib.suppress(KombuError, RedisError, OSError):
                self._connection.release()
            self._connection, self.is_up = None, False
        else:
            if self.is_up is False:
                log.info("The broker is answering again")
            self.is_up = True
        return self.is_up
