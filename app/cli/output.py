"""Writing results so that none is lost."""

import contextlib
import itertools
import os
import tempfile
from pathlib import Path

import typer

from lisco_core.errors import InvalidInputError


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


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()
