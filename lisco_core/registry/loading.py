"""Solvers from files and built-in names, with no server and no database."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lisco_core.errors import InvalidInputError, NotFoundError
from lisco_core.problems.document import dump_document, parse_document
from lisco_core.problems.inputs.files import read_document
from lisco_core.problems.inputs.formats import ZIP, binary_format
from lisco_core.registry.bundle import SUFFIX, Bundle, read_bundle
from lisco_core.solving import Solver

BUILTIN_DIRECTORY = Path(__file__).parent.parent / "builtin"

Source = str | os.PathLike[str] | Mapping[str, Any]


def load(source: Source) -> Solver:
    """The solver for a built-in name, a bundle's path, a document's path or a document.

    A document gives an untrained solver, which answers by Newton's method and IPOPT.
    """
    return read_source(source).solver(version=1 if _is_builtin(source) else None)


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN_DIRECTORY.glob("*.json"))


def read_source(source: Source) -> Bundle:
    """The document and model behind anything that ``load`` takes."""
    if isinstance(source, Mapping):
        return _untrained(source)
    if _is_builtin(source):
        trained = BUILTIN_DIRECTORY / f"{source}{SUFFIX}"
        if trained.exists():
            return read_bundle(trained.read_bytes(), trusted=True)
        return _untrained(json.loads(trained.with_suffix(".json").read_bytes()))
    path = Path(source).expanduser()
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise NotFoundError(
            f"{str(source)!r} is neither a file nor a built-in problem ({', '.join(builtin_names())})."
        ) from None
    except OSError as error:
        raise InvalidInputError(f"Cannot read {path}: {error.strerror}.") from error
    if path.suffix == SUFFIX or binary_format(data) == ZIP:
        return read_bundle(data)
    return _untrained(read_document(path))


def _is_builtin(source: Source) -> bool:
    return isinstance(source, str) and source in builtin_names()


def _untrained(document: Mapping[str, Any]) -> Bundle:
    return Bundle(dump_document(parse_document(document)), None)
