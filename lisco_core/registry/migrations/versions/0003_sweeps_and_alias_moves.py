"""Let a job be a sweep of chunks, and keep a history of the aliases."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def _required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def _of_a_chunk() -> list[Any]:
    return [
        *_required(job=sa.Text, number=sa.Integer),
        sa.PrimaryKeyConstraint("job", "number"),
        sa.ForeignKeyConstraint(["job"], ["jobs.id"], ondelete="CASCADE"),
    ]


def upgrade() -> None:
    op.add_column("jobs", sa.Column("kind", sa.Text, nullable=False, server_default="training"))
    op.add_column("jobs", sa.Column("row_count", sa.BigInteger))
    op.create_table(
        "chunks",
        *_of_a_chunk(),
        *_required(done=sa.Integer, solved=sa.Integer, finished=sa.Boolean, failures=sa.Integer),
        *_required(lease_ends_at=sa.Double, advanced_at=sa.Double),
        sa.Column("runner", sa.Text),
    )
    op.create_index("ix_chunks_runner", "chunks", ["runner"])
    op.create_table("chunk_files", *_of_a_chunk(), *_required(data=sa.LargeBinary))
    if op.get_bind().dialect.name == "postgresql":  # or it tries to compress Parquet again, while writers wait
        op.execute("ALTER TABLE chunk_files ALTER COLUMN data SET STORAGE EXTERNAL")
    op.create_table(
        "alias_moves",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(name=sa.Text, alias=sa.Text, cause=sa.Text, moved_at=sa.Double),
        sa.Column("previous", sa.Integer),
        sa.Column("version", sa.Integer),
    )
    op.create_index("ix_alias_moves_name", "alias_moves", ["name"])
