"""Store each bundle once, record traffic, and let a job bring its own document."""

import hashlib
import time
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def _required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def upgrade() -> None:
    _move_bundles()
    op.add_column("jobs", sa.Column("traffic", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("jobs", sa.Column("promote", sa.Boolean, nullable=False, server_default=sa.true()))
    op.add_column("jobs", sa.Column("proposal", sa.Text))
    op.add_column("jobs", sa.Column("warnings", sa.Text, nullable=False, server_default="[]"))
    op.create_table(
        "traffic_samples",
        *_required(problem=sa.Text, kind=sa.Text, slot=sa.Integer, layout=sa.Text, parameters=sa.LargeBinary),
        sa.PrimaryKeyConstraint("problem", "kind", "slot"),
    )
    op.create_table(
        "traffic_counts",
        *_required(problem=sa.Text, minute=sa.Integer, version=sa.Integer, process=sa.Text),
        *_required(requests=sa.Integer, outside=sa.Integer, stages=sa.Text, latencies=sa.Text),
        sa.PrimaryKeyConstraint("problem", "minute", "version", "process"),
    )
    op.create_index("ix_traffic_counts_minute", "traffic_counts", ["minute"])


def _move_bundles() -> None:
    """One statement for each bundle, since every statement has to end within the database's timeout."""
    connection = op.get_bind()
    bundles = op.create_table(
        "bundles", *_required(checksum=sa.Text, data=sa.LargeBinary), sa.PrimaryKeyConstraint("checksum")
    )
    versions = sa.Table("versions", sa.MetaData(), autoload_with=connection)
    intact = set()
    for row in connection.execute(sa.select(versions.c.name, versions.c.version, versions.c.checksum)).all():
        this = (versions.c.name == row.name) & (versions.c.version == row.version)
        data = connection.execute(sa.select(versions.c.bundle).where(this)).scalar_one()
        connection.execute(versions.update().where(this).values(bundle=b""))  # frees room for the copy
        if row.checksum not in intact:
            connection.execute(bundles.delete().where(bundles.c.checksum == row.checksum))
            connection.execute(bundles.insert().values(checksum=row.checksum, data=data))
            if hashlib.sha256(data[:-64]).hexdigest() == row.checksum:
                intact.add(row.checksum)

    # SQLite before 3.35 drops a column by copying the table, which no row may refer to meanwhile.
    aliases = sa.table("aliases", sa.column("name"), sa.column("alias"), sa.column("version"))
    pointers = [row._asdict() for row in connection.execute(sa.select(aliases))]
    connection.execute(aliases.delete())
    with op.batch_alter_table("versions") as table:
        table.drop_column("bundle")
        table.add_column(sa.Column("used_at", sa.Double))
    connection.execute(sa.table("versions", sa.column("used_at")).update().values(used_at=time.time()))
    op.bulk_insert(aliases, pointers)
