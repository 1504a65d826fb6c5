"""What a name or a path on the command line stands for."""

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from lisco_core.errors import InvalidInputError, NotFoundError
from lisco_core.problems.document import PROBLEM_NAME
from lisco_core.problems.messages import unknown
from lisco_core.problems.nlp import Nlp
from lisco_core.registry.bundle import Bundle
from lisco_core.registry.loading import builtin_names, read_source
from lisco_core.registry.records import DEFAULT_ALIAS
from lisco_core.settings import Settings
from lisco_core.solving import Solver

if TYPE_CHECKING:
    from lisco_core.client import Client


class Found(NamedTuple):
    bundle: Bundle
    version: int | None

    def solver(self) -> Solver:
        return self.bundle.solver(version=self.version)


def is_name(source: str) -> bool:
    """A name has no dot and no slash, so a file can always be written as ``./NAME``."""
    return re.fullmatch(PROBLEM_NAME, source) is not None


def find(source: str, version: int | None = None, alias: str | None = None) -> Found:
    """A problem in the registry that `lisco serve` uses here, else a built-in one, else a file."""
    if is_name(source):
        found, registered = _from_registry(source, version, alias)
        if found is not None:
            return found
        if source in builtin_names():
            if version not in (None, 1) or alias not in (None, DEFAULT_ALIAS):
                raise NotFoundError(f"The built-in {source} has only version 1, with the alias `default`.")
            return Found(read_source(source), 1)
        if not Path(source).is_file():
            message = unknown("problem", source, {*registered, *builtin_names()})
            raise NotFoundError(f"{message}. There is no such file either.")
    refuse_selection(source, version, alias)
    return Found(read_source(source), None)


def refuse_selection(path: str, version: int | None, alias: str | None) -> None:
    if version is not None or alias is not None:
        raise InvalidInputError(f"--version and --alias are for registered problems, and {path} is a file.")


class ParameterShapes(NamedTuple):
    """What reading a table has to know of a problem's parameters."""

    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, nlp: Nlp) -> Self:
        return cls({b.name: b.shape for b in nlp.parameters})

    @classmethod
    def on_server(cls, client: "Client", name: str, version: int | None, alias: str | None) -> Self:
        from lisco_core.client import describe_selected  # httpx is slow to import

        listed = describe_selected(client, name, version, alias)["parameters"]
        return cls({p["name"]: tuple(p["shape"]) for p in listed})


def _from_registry(name: str, version: int | None, alias: str | None) -> tuple[Found | None, list[str]]:
    """The version if the registry has this problem, and the names that it has. It creates no registry."""
    settings = Settings.from_environment()
    if not (settings.database_url or (settings.home / "lisco.db").exists()):
        return None, []
    from lisco_core.registry.database import Database
    from lisco_core.registry.store import Registry

    with contextlib.closing(Database(settings)) as database:
        database.migrate()
        registry = Registry(database, settings)
        names = [problem.name for problem in registry.problems()]
        if name not in names:
            return None, names
        number = registry.version(name, version, alias).version
        return Found(registry.bundle(name, number), number), names
