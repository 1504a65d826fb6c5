"""Writing results so that none is lost."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from lisco_core.errors import InvalidInputError

if TYPE_CHECKING:
    from lisco_core.results.answer import Answer

TABLES = ("csv", "parquet")
PICTURES = ("png", "svg", "pdf")
UNCERTIFIED_EXIT = 3
_MOST_WARNINGS = 5


def check_writable(path: Path, *inputs: str | Path | None) -> None:
    """Refuse, before the work, a path that could not take its result or that holds one of its inputs."""
    if path.is_dir():
        raise InvalidInputError.at("--output", f"{path} is a directory. Give the name of a file.")
    if path.exists() and any(name and os.path.isfile(name) and path.samefile(name) for name in inputs):  # noqa: PTH113
        raise InvalidInputError.at("--output", f"{path} is an input of this command. Give another file.")
    if _is_stream(path):
        return
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InvalidInputError.at("--output", f"cannot write in {path.parent}: {error.strerror}.") from None


def unused_path(path: Path) -> Path:
    """``path``, or else the first of ``NAME-2.EXT``, ``NAME-3.EXT`` and so on that does not exist."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(choice for choice in itertools.chain([path], numbered) if not choice.exists())


def save(path: Path, content: bytes) -> Path:
    """Replace ``path`` in one step, or failing that write a temporary file. Returns the path used."""
    if _is_stream(path):
        path.write_bytes(content)
        return path
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(target)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        with tempfile.NamedTemporaryFile(prefix="lisco-", suffix=path.suffix, delete=False) as rescue:
            rescue.write(content)
        typer.echo(f"Warning: cannot write {path}: {error.strerror}. Wrote {rescue.name} instead.", err=True)
        return Path(rescue.name)
    return path


def emit(output: Path | None, parts: Iterable[bytes]) -> None:
    """To a file, which is replaced once all have come, or else to standard output."""
    from lisco_core.results.files import write_file

    if output is not None:
        write_file(output, parts)
        return
    for part in parts:
        typer.echo(part, nl=False)


def render(kind: str, given: Any, result: Answer | list[Answer]) -> bytes:
    """JSON is for one answer, with a line for each field."""
    from lisco_core.results import plots, tables

    if kind in PICTURES:
        return plots.picture(result, kind)
    if kind in TABLES:
        return tables.to_file(result, kind, given)
    if kind == "table" or isinstance(result, list):
        return f"{tables.to_text(result, given)}\n".encode()
    fields = (f'  "{key}": {json.dumps(value)}' for key, value in result.to_dict().items())
    return ("{\n" + ",\n".join(fields) + "\n}\n").encode()


def show_traces(answers: Iterable[Answer]) -> None:
    for answer in answers:
        typer.echo(answer.format_trace(), err=True)


def report(warnings: list[str], unsolved: int, total: int, first: tuple[int, Answer] | None) -> None:
    """End the command, with a status that says whether all are certified."""
    for warning in warnings[:_MOST_WARNINGS] + ["More are in the JSON."] * (len(warnings) > _MOST_WARNINGS):
        typer.echo(f"Warning: {warning}", err=True)
    if unsolved:
        from lisco_core.remote.refusals import uncertified_message

        typer.echo(uncertified_message(unsolved, total, first), err=True)
        raise typer.Exit(UNCERTIFIED_EXIT)


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()
