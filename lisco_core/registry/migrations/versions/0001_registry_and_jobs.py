"""Create the registry and the job queue."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def _optional(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name, kind in types.items()]


def upgrade() -> None:
    token = op.create_table("revision", *_required(token=sa.Text), sa.PrimaryKeyConstraint("token"))
    op.bulk_insert(token, [{"token": "empty"}])
    op.create_table("problems", *_required(name=sa.Text, last_version=sa.Integer), sa.PrimaryKeyConstraint("name"))
    op.create_table(
        "versions",
        *_required(name=sa.Text, version=sa.Integer, source=sa.Text, created_at=sa.Double),
        *_required(checksum=sa.Text, document_checksum=sa.Text, size_bytes=sa.BigInteger),
        *_required(trained=sa.Boolean, kind=sa.Text),
        *_optional(description=sa.Text, report=sa.Text),
        *_required(bundle=sa.LargeBinary),
        sa.PrimaryKeyConstraint("name", "version"),
        sa.ForeignKeyConstraint(["name"], ["problems.name"]),
    )
    op.create_table(
        "aliases",
        *_required(name=sa.Text, alias=sa.Text, version=sa.Integer),
        sa.PrimaryKeyConstraint("name", "alias"),
        sa.ForeignKeyConstraint(["name", "version"], ["versions.name", "versions.version"]),
    )
    op.create_table(
        "jobs",
        *_required(id=sa.Text, problem=sa.Text, source_version=sa.Integer, state=sa.Text),
        *_required(needs_gpu=sa.Boolean, request_hash=sa.Text, created_at=sa.Double),
        *_required(attempt=sa.Integer, failures=sa.Integer),
        *_optional(idempotency_hash=sa.Text, runner=sa.Text, lease_ends_at=sa.Double),
        *_optional(advanced_at=sa.Double, sent_at=sa.Double, started_at=sa.Double, finished_at=sa.Double),
        *_optional(version=sa.Integer, promoted=sa.Boolean, promotion=sa.Text, error=sa.Text),
        *_required(options=sa.Text, history=sa.Text),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("idempotency_hash"),
    )
    op.create_index("ix_jobs_state", "jobs", ["state"])
    op.create_index("ix_jobs_created_at", "jobs", ["created_at"])
    op.create_table(
        "job_files",
        *_required(job=sa.Text, kind=sa.Text, data=sa.LargeBinary),
        sa.PrimaryKeyConstraint("job", "kind"),
        sa.ForeignKeyConstraint(["job"], ["jobs.id"]),
    )
    op.create_table(
        "workers",
        *_required(id=sa.Text, has_gpu=sa.Boolean, expires_at=sa.Double),
        sa.PrimaryKeyConstraint("id"),
    )
