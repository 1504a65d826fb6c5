"""The database's tables. Every change here needs a script in ``migrations/versions``.

Times are seconds since 1970 by the database's clock, so machines need not agree on the time.
"""

import json
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement


class Json(sa.TypeDecorator[Any]):
    """JSON in a text column. Unlike PostgreSQL's own types, it takes NaN and any character."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else json.dumps(value)

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> Any:
        return None if value is None else json.loads(value)


class Now(FunctionElement[float]):
    type = sa.Double()
    inherit_cache = True


@compiles(Now, "sqlite")
def _sqlite_now(*_: Any, **__: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


@compiles(Now, "postgresql")
def _postgresql_now(*_: Any, **__: Any) -> str:
    return "date_part('epoch', clock_timestamp())"


def equals(column: sa.Column[str], text: str) -> sa.ColumnElement[bool]:
    """``column == text``, also for text that no row can hold and that a driver would raise on."""
    return column == text if text.isprintable() else sa.false()


metadata = sa.MetaData()

# One row, whose token changes with every change to versions or aliases. API processes poll it.
revision = sa.Table("revision", metadata, sa.Column("token", sa.Text, primary_key=True))

# A row outlives its problem, so that a version number is never given out twice.
problems = sa.Table(
    "problems",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("last_version", sa.Integer, nullable=False),
)

versions = sa.Table(
    "versions",
    metadata,
    sa.Column("name", sa.Text, sa.ForeignKey("problems.name"), primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("source", sa.Text, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("checksum", sa.Text, nullable=False),
    sa.Column("document_checksum", sa.Text, nullable=False),
    sa.Column("size_bytes", sa.BigInteger, nullable=False),
    sa.Column("trained", sa.Boolean, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("description", Json),
    sa.Column("report", Json),
    sa.Column("used_at", sa.Double),  # when it was last made, named by an alias or asked for
)

# Versions with the same content share one row.
bundles = sa.Table(
    "bundles",
    metadata,
    sa.Column("checksum", sa.Text, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)

aliases = sa.Table(
    "aliases",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("alias", sa.Text, primary_key=True),
    sa.Column("version", sa.Integer, nullable=False),
    sa.ForeignKeyConstraint(["name", "version"], ["versions.name", "versions.version"]),
)

alias_moves = sa.Table(
    "alias_moves",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text, nullable=False, index=True),
    sa.Column("alias", sa.Text, nullable=False),
    sa.Column("previous", sa.Integer),
    sa.Column("version", sa.Integer),
    sa.Column("cause", sa.Text, nullable=False),
    sa.Column("moved_at", sa.Double, nullable=False),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("problem", sa.Text, nullable=False),
    sa.Column("source_version", sa.Integer, nullable=False),
    sa.Column("state", sa.Text, nullable=False, index=True),
    sa.Column("needs_gpu", sa.Boolean, nullable=False),
    sa.Column("idempotency_hash", sa.Text, unique=True),
    sa.Column("request_hash", sa.Text, nullable=False),
    sa.Column("attempt", sa.Integer, nullable=False),  # rises with every claim, and fences stale runners
    sa.Column("failures", sa.Integer, nullable=False),  # attempts that were lost, not handed back
    sa.Column("runner", sa.Text),
    sa.Column("lease_ends_at", sa.Double),
    sa.Column("advanced_at", sa.Double),
    sa.Column("sent_at", sa.Double),
    sa.Column("created_at", sa.Double, nullable=False, index=True),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    sa.Column("version", sa.Integer),
    sa.Column("promoted", sa.Boolean),
    sa.Column("promotion", sa.Text),
    sa.Column("error", Json),
    sa.Column("options", Json, nullable=False),
    sa.Column("history", Json, nullable=False),
    sa.Column("traffic", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("promote", sa.Boolean, nullable=False, server_default=sa.true()),
    sa.Column("proposal", Json),  # the move of `default` that a job without `promote` held back
    sa.Column("warnings", Json, nullable=False, server_default="[]"),
    sa.Column("kind", sa.Text, nullable=False, server_default="training"),  # or "sweep", whose chunks have the leases
    sa.Column("row_count", sa.BigInteger),  # of a sweep
)


def _of_a_chunk() -> list[sa.Column[Any]]:
    return [
        sa.Column("job", sa.Text, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
    ]


chunks = sa.Table(
    "chunks",
    metadata,
    *_of_a_chunk(),
    sa.Column("done", sa.Integer, nullable=False),  # rows
    sa.Column("solved", sa.Integer, nullable=False),
    sa.Column("finished", sa.Boolean, nullable=False),
    sa.Column("failures", sa.Integer, nullable=False),
    sa.Column("runner", sa.Text, index=True),  # who may write to it; none once it is finished or its sweep has ended
    sa.Column("lease_ends_at", sa.Double, nullable=False),
    sa.Column("advanced_at", sa.Double, nullable=False),
)

# A chunk as a Parquet file: its rows, and once it is finished, its answers.
chunk_files = sa.Table("chunk_files", metadata, *_of_a_chunk(), sa.Column("data", sa.LargeBinary, nullable=False))

# An unfinished job's inputs and checkpoint. Apart from `jobs`, because SQLite rewrites whole rows.
job_files = sa.Table(
    "job_files",
    metadata,
    sa.Column("job", sa.Text, sa.ForeignKey("jobs.id"), primary_key=True),
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)

workers = sa.Table(
    "workers",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("has_gpu", sa.Boolean, nullable=False),
    sa.Column("expires_at", sa.Double, nullable=False),
)

# A problem has a fixed number of slots for each kind of request, so its sample cannot grow.
traffic_samples = sa.Table(
    "traffic_samples",
    metadata,
    sa.Column("problem", sa.Text, primary_key=True),
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("slot", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("layout", sa.Text, nullable=False),  # stands for the parameters' names and shapes
    sa.Column("parameters", sa.LargeBinary, nullable=False),  # the flat vector, as little-endian doubles
)

# Each process writes only its own rows, and readers add them up.
traffic_counts = sa.Table(
    "traffic_counts",
    metadata,
    sa.Column("problem", sa.Text, primary_key=True),
    sa.Column("minute", sa.Integer, primary_key=True, autoincrement=False, index=True),
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("process", sa.Text, primary_key=True),
    sa.Column("requests", sa.Integer, nullable=False),
    sa.Column("outside", sa.Integer, nullable=False),
    sa.Column("stages", Json, nullable=False),
    sa.Column("latencies", Json, nullable=False),
)

UNFINISHED = jobs.c.state.in_(["queued", "running"])
TRAINING, SWEEP = jobs.c.kind == "training", jobs.c.kind == "sweep"
FREE_CHUNK = ~chunks.c.finished & (chunks.c.lease_ends_at < Now())


def end_jobs(connection: sa.Connection, which: sa.ColumnElement[bool], **outcome: Any) -> None:
    """End the unfinished jobs among ``which``, and drop their files, but for the answers of a sweep that succeeded."""
    ended = connection.scalars(sa.select(jobs.c.id).where(UNFINISHED, SWEEP, which)).all()
    connection.execute(jobs.update().where(UNFINISHED, which).values(finished_at=Now(), **outcome))
    if ended and outcome["state"] != "succeeded":
        connection.execute(chunks.update().where(chunks.c.job.in_(ended)).values(runner=None))
        connection.execute(chunk_files.delete().where(chunk_files.c.job.in_(ended)))
    connection.execute(job_files.delete().where(job_files.c.job.not_in(sa.select(jobs.c.id).where(UNFINISHED))))
