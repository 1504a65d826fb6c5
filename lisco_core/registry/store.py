"""Problems, their immutable versions and their aliases."""

import contextlib
import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa

from lisco_core.errors import ConflictError, InvalidInputError, NotFoundError
from lisco_core.limits import Limits
from lisco_core.problems.document import Document, dump_document, parse_document
from lisco_core.registry import rows, tables
from lisco_core.registry.bundle import Bundle, read_bundle
from lisco_core.registry.database import Database
from lisco_core.registry.faults import DamagedError
from lisco_core.registry.loading import builtin_names, read_source
from lisco_core.registry.model_reuse import is_same_program, uncovered_ranges
from lisco_core.registry.records import (
    ALIAS_PATTERN,
    DEFAULT_ALIAS,
    AliasMove,
    ProblemInfo,
    Registration,
    VersionInfo,
    VersionKey,
)
from lisco_core.registry.rows import NewVersion
from lisco_core.registry.tables import alias_moves, aliases, bundles, jobs, versions
from lisco_core.solving import Solver

log = logging.getLogger(__name__)

Selector = tuple[str, int | str]  # a problem's name, and a version number or an alias

_TOKEN = sa.select(tables.revision.c.token)


class Index(NamedTuple):
    """Where every selector led at one moment."""

    token: str
    targets: dict[Selector, VersionKey]


class Registry:
    """``on_change`` is called after each change made here, with the solver that it built, if any."""

    def __init__(self, database: Database, limits: Limits) -> None:
        self._database = database
        self._limits = limits
        self.on_change: Callable[[Solver | None], None] = lambda _: None

    def seed_builtins(self) -> None:
        """Add each built-in problem whose name this database has never held."""
        with self._database.read() as connection:
            seen = set(connection.scalars(sa.select(tables.problems.c.name)))
        for name in sorted(set(builtin_names()) - seen):
            new = NewVersion.of(self._normalised(read_source(name), name), "builtin")
            with self._database.write() as connection:
                if not connection.scalar(sa.select(sa.exists().where(tables.problems.c.name == name))):
                    rows.point_alias(connection, name, DEFAULT_ALIAS, rows.insert_version(connection, new), "builtin")

    def register(self, document: Mapping[str, Any] | Document) -> tuple[Registration, bool]:
        """Make the document the current one, and say whether that took a new version."""
        stored = dump_document(parse_document(document, self._limits))
        name, number = stored["name"], None
        while number is None:  # again if `default` moves meanwhile, since the model to keep is another then
            current, bundle = self.as_registered(stored)
            solver, new = self._prove(bundle), NewVersion.of(bundle, "registered")
            with self._database.write() as connection:
                latest = rows.aliased(connection, name)
                if latest is not None and latest.document_checksum == new.document_checksum:
                    number, created = latest.version, False
                elif rows.default_version(connection, name) == (current.version if current else 0):
                    number, created = rows.insert_version(connection, new), True
                    rows.point_alias(connection, name, DEFAULT_ALIAS, number, "registered")
        built = solver if created and solver.version == number else None
        self._changed("Registered a document", built, problem=name, version=number)
        warnings = [*solver.nlp.warnings, *(uncovered_ranges(solver) if created else ())]
        return Registration(name=name, version=number, warnings=warnings), created

    def as_registered(self, document: dict[str, Any]) -> tuple[sa.Row[Any] | None, Bundle]:
        """The version behind ``default``, and the document with that version's model if it solves the same program."""
        with self._database.read() as connection:
            current = rows.aliased(connection, document["name"])
        if current is not None and current.trained:
            with contextlib.suppress(DamagedError, NotFoundError):
                before = self.bundle(current.name, current.version)
                if is_same_program(before.document, document):
                    return current, Bundle(document, before.model)
        return current, Bundle(document, None)

    def upload(self, name: str, data: bytes) -> VersionInfo:
        """Store a bundle as the next version of ``name``.

        It takes over ``default`` only where no model and no other document is displaced.
        """
        bundle = self._normalised(read_bundle(data, self._limits), name)
        solver = self._prove(bundle)
        new = NewVersion.of(bundle, "uploaded")
        with self._database.write() as connection:
            current = rows.aliased(connection, name)
            number = rows.insert_version(connection, new)
            if current is None or (current.document_checksum == new.document_checksum and not current.trained):
                rows.point_alias(connection, name, DEFAULT_ALIAS, number, "uploaded")
            (info,) = _describe_versions(connection, [rows.find(connection, name, number)])
        built = solver if solver.version == number else None
        self._changed("Uploaded a version", built, problem=name, version=number)
        return info

    def set_alias(self, name: str, alias: str, version: int) -> ProblemInfo:
        if not re.fullmatch(ALIAS_PATTERN, alias):
            raise InvalidInputError.at(
                "alias", "must be a letter followed by at most 63 letters, digits, `_`, `.` or `-`."
            )
        with self._database.write() as connection:
            rows.find(connection, name, version)
            rows.point_alias(connection, name, alias, version, "request")
            (info,) = _describe_problems(connection, name)
        self._changed("Moved an alias", problem=name, alias=alias, version=version)
        return info

    def delete(self, name: str) -> None:
        """Remove every version and alias and the recorded traffic, and cancel the problem's unfinished jobs."""
        with self._database.write() as connection:
            rows.find(connection, name)
            tables.end_jobs(connection, jobs.c.problem == name, state="cancelled", error="The problem was deleted.")
            for table in (aliases, alias_moves):
                connection.execute(table.delete().where(table.c.name == name))
            rows.delete_versions(connection, versions.c.name == name)
            for table in (tables.traffic_samples, tables.traffic_counts):
                connection.execute(table.delete().where(table.c.problem == name))
        self._changed("Deleted a problem", problem=name)
        self._database.release_space()

    def delete_version(self, name: str, version: int) -> None:
        with self._database.write() as connection:
            (info,) = _describe_versions(connection, [rows.find(connection, name, version)])
            if info.aliases:
                raise ConflictError.at(
                    "version", f"{version} of {name} is named by {', '.join(info.aliases)}. Move or delete that first."
                )
            users = sa.select(jobs.c.id).filter_by(problem=name, source_version=version).where(tables.UNFINISHED)
            if job := connection.scalar(users):
                raise ConflictError.at("version", f"{version} of {name} is needed by job {job}. Wait, or cancel it.")
            rows.delete_versions(connection, (versions.c.name == name) & (versions.c.version == version))
        self._changed("Deleted a version", problem=name, version=version)
        self._database.release_space()

    def delete_alias(self, name: str, alias: str) -> None:
        with self._database.write() as connection:
            rows.find(connection, name, alias=alias)
            if alias == DEFAULT_ALIAS:
                raise ConflictError.at("alias", "every problem needs `default`. Move it, or delete the problem.")
            rows.point_alias(connection, name, alias, None, "request")
        self._changed("Deleted an alias", problem=name, alias=alias)

    def alias_moves(self, name: str, limit: int) -> list[AliasMove]:
        """Newest first."""
        with self._database.read() as connection:
            rows.find(connection, name)
            query = sa.select(alias_moves).filter_by(name=name).order_by(alias_moves.c.id.desc()).limit(limit)
            return [AliasMove(**row._mapping) for row in connection.execute(query)]

    def problems(self) -> list[ProblemInfo]:
        with self._database.read() as connection:
            return _describe_problems(connection)

    def problem(self, name: str) -> ProblemInfo:
        with self._database.read() as connection:
            rows.find(connection, name)
            return _describe_problems(connection, name)[0]

    def versions(self, name: str) -> list[VersionInfo]:
        with self._database.read() as connection:
            rows.find(connection, name)
            query = sa.select(versions).where(versions.c.name == name).order_by(versions.c.version)
            return _describe_versions(connection, list(connection.execute(query)))

    def version(self, name: str, version: int | None = None, alias: str | None = None) -> VersionInfo:
        with self._database.read() as connection:
            return _describe_versions(connection, [rows.find(connection, name, version, alias)])[0]

    def download(self, name: str, version: int) -> bytes:
        with self._database.read() as connection:
            found = rows.find(connection, name, version)
            query = sa.select(bundles.c.data).where(bundles.c.checksum == found.checksum)
            data = connection.scalar(query)
        if data is None or hashlib.sha256(data[: -len(found.checksum)]).hexdigest() != found.checksum:
            raise DamagedError(
                f"The database is damaged: version {version} of {name} does not match its checksum. "
                "Upload a copy of its bundle, delete that version, or restore a backup."
            )
        return data

    def bundle(self, name: str, version: int) -> Bundle:
        return read_bundle(self.download(name, version), trusted=True)

    def document(self, name: str, version: int) -> dict[str, Any]:
        return self.bundle(name, version).document

    def solver(self, name: str, version: int) -> Solver:
        """Build a version's solver afresh."""
        return self.bundle(name, version).solver(self._limits, version)

    def index(self, known: Index) -> Index:
        """The present index: ``known`` itself, for the price of one small query, if nothing has changed."""
        with self._database.autocommit() as connection:
            if connection.scalar(_TOKEN) == known.token:
                return known
        with self._database.read() as connection:
            keys = connection.execute(sa.select(versions.c.name, versions.c.version, versions.c.checksum))
            targets: dict[Selector, VersionKey] = {(k.name, k.version): VersionKey(*k) for k in keys}
            for row in connection.execute(sa.select(aliases)):
                targets[row.name, row.alias] = targets[row.name, row.version]
            return Index(connection.execute(_TOKEN).scalar_one(), targets)

    def _normalised(self, bundle: Bundle, name: str) -> Bundle:
        """The bundle with its document as ``register`` would store it under ``name``."""
        document = parse_document({**bundle.document, "name": name}, self._limits)
        return Bundle(dump_document(document), bundle.model)

    def _prove(self, bundle: Bundle) -> Solver:
        """Build the solver before anything is stored, under the number that it will most likely get."""
        with self._database.autocommit() as connection:
            number = rows.next_version(connection, bundle.document["name"])
        return bundle.solver(self._limits, number)

    def _changed(self, what: str, built: Solver | None = None, **fields: Any) -> None:
        log.info(what, extra=fields)
        self.on_change(built)


def _describe_problems(connection: sa.Connection, name: str | None = None) -> list[ProblemInfo]:
    chosen = sa.true() if name is None else versions.c.name == name
    numbers, pointers = defaultdict(list), defaultdict[str, dict[str, int]](dict)
    for row in connection.execute(sa.select(versions.c.name, versions.c.version).where(chosen)):
        numbers[row.name].append(row.version)
    for pointer in connection.execute(sa.select(aliases).join(versions).where(chosen)):
        pointers[pointer.name][pointer.alias] = pointer.version
    defaults = connection.execute(sa.select(versions).join(aliases).where(chosen, aliases.c.alias == DEFAULT_ALIAS))
    return [
        ProblemInfo(**default._mapping, aliases=pointers[default.name], versions=sorted(numbers[default.name]))
        for default in sorted(defaults, key=lambda default: default.name)
    ]


def _describe_versions(connection: sa.Connection, found: list[sa.Row[Any]]) -> list[VersionInfo]:
    pointers = connection.execute(sa.select(aliases).where(aliases.c.name == found[0].name)).all()
    return [
        VersionInfo(**row._mapping, aliases=sorted(p.alias for p in pointers if p.version == row.version))
        for row in found
    ]
