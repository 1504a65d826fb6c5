"""The registry's steps inside a transaction, shared with the job that publishes a trained version."""

import hashlib
import uuid
from typing import Any, Literal, NamedTuple, Self

import sqlalchemy as sa

from lisco_core.errors import InvalidInputError, NotFoundError
from lisco_core.registry.bundle import Bundle, canonical_json, checksum, write_bundle
from lisco_core.registry.records import DEFAULT_ALIAS, Origin
from lisco_core.registry.tables import Now, alias_moves, aliases, bundles, equals, problems, revision, versions

_MOST_LISTED = 20
_LARGEST_VERSION = 2**31 - 1


class NewVersion(NamedTuple):
    """A version's columns, made before the transaction so that it stays short."""

    name: str
    source: Origin
    kind: str
    description: str | None
    trained: bool
    report: dict[str, Any] | None
    document_checksum: str
    bundle: bytes

    @classmethod
    def of(cls, bundle: Bundle, source: Origin) -> Self:
        document, model = bundle
        return cls(
            name=document["name"],
            source=source,
            kind=document.get("kind", "nlp"),
            description=document.get("description"),
            trained=model is not None,
            report=model.report.model_dump() if model is not None and model.report else None,
            document_checksum=document_checksum(document),
            bundle=write_bundle(document, model),
        )


def document_checksum(document: dict[str, Any]) -> str:
    return hashlib.sha256(canonical_json(document)).hexdigest()


def next_version(connection: sa.Connection, name: str) -> int:
    return (connection.scalar(sa.select(problems.c.last_version).where(problems.c.name == name)) or 0) + 1


def insert_version(connection: sa.Connection, new: NewVersion) -> int:
    number = next_version(connection, new.name)
    if number == 1:
        connection.execute(problems.insert().values(name=new.name, last_version=number))
    else:
        connection.execute(problems.update().where(problems.c.name == new.name).values(last_version=number))
    columns = new._asdict()
    data = columns.pop("bundle")
    # Written afresh even if it is there, so that uploading a copy mends a damaged one.
    connection.execute(bundles.delete().where(bundles.c.checksum == checksum(data)))
    connection.execute(bundles.insert().values(checksum=checksum(data), data=data))
    connection.execute(
        versions.insert().values(
            **columns, version=number, created_at=Now(), used_at=Now(), checksum=checksum(data), size_bytes=len(data)
        )
    )
    announce_change(connection)
    return number


def delete_versions(connection: sa.Connection, which: sa.ColumnElement[bool]) -> int:
    """Delete versions and the bundles that only they held, and say how many there were."""
    count = connection.execute(versions.delete().where(which)).rowcount
    if count:
        connection.execute(bundles.delete().where(bundles.c.checksum.not_in(sa.select(versions.c.checksum))))
        announce_change(connection)
    return count


def point_alias(
    connection: sa.Connection, name: str, alias: str, version: int | None, cause: Origin | Literal["request"]
) -> None:
    """Move or make an alias, or without a version delete it, and note that in its history."""
    left = aliased(connection, name, alias)
    if left is not None:
        connection.execute(versions.update().filter_by(name=name, version=left.version).values(used_at=Now()))
        connection.execute(aliases.delete().filter_by(name=name, alias=alias))
    if version is not None:
        connection.execute(aliases.insert().values(name=name, alias=alias, version=version))
    if (previous := left and left.version) != version:
        move = {"name": name, "alias": alias, "previous": previous, "version": version, "cause": cause}
        connection.execute(alias_moves.insert().values(**move, moved_at=Now()))
    announce_change(connection)


def was_moved_by_request(connection: sa.Connection, name: str, since: float) -> bool:
    """Whether ``default`` is where someone has put it since that time."""
    moves = sa.select(alias_moves).filter_by(name=name, alias=DEFAULT_ALIAS).order_by(alias_moves.c.id.desc())
    last = connection.execute(moves.limit(1)).first()
    return last is not None and last.cause == "request" and last.moved_at > since


def announce_change(connection: sa.Connection) -> None:
    connection.execute(revision.update().values(token=uuid.uuid4().hex))


def aliased(connection: sa.Connection, name: str, alias: str = DEFAULT_ALIAS) -> sa.Row[Any] | None:
    """The version behind an alias, if there is one."""
    query = sa.select(versions).join(aliases).where(equals(aliases.c.name, name), equals(aliases.c.alias, alias))
    return connection.execute(query).first()


def default_version(connection: sa.Connection, name: str) -> int:
    """The number of the version behind ``default``, or 0 if there is no such problem."""
    current = aliased(connection, name)
    return 0 if current is None else current.version


def find(connection: sa.Connection, name: str, version: int | None = None, alias: str | None = None) -> sa.Row[Any]:
    """The version that a request selects, or an error that lists what there is."""
    if version is not None and alias is not None:
        raise InvalidInputError.at("alias", "give `version` or `alias`, not both.")
    row = None
    if version is None:
        row = aliased(connection, name, DEFAULT_ALIAS if alias is None else alias)
    elif 1 <= version <= _LARGEST_VERSION:
        query = sa.select(versions).where(equals(versions.c.name, name), versions.c.version == version)
        row = connection.execute(query).first()
    if row is not None:
        return row
    if aliased(connection, name) is None:
        known = _listed(connection, sa.select(aliases.c.name).distinct())
        raise NotFoundError.at("problem", f"there is no problem {name[:100]!r}. Registered: {known}.")
    if version is not None:
        known = _listed(connection, sa.select(versions.c.version).where(versions.c.name == name))
        raise NotFoundError.at("version", f"{name} has no version {version}. It has: {known}.")
    known = _listed(connection, sa.select(aliases.c.alias).where(aliases.c.name == name))
    raise NotFoundError.at("alias", f"{name} has no alias {str(alias)[:100]!r}. It has: {known}.")


def _listed(connection: sa.Connection, query: sa.Select[Any]) -> str:
    found = [str(value) for value in sorted(connection.scalars(query))]
    more = f" and {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
    return (", ".join(found[:_MOST_LISTED]) or "none") + more
