"""Writes a result to a file, so that a failure leaves the old file whole."""

import contextlib
import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from lisco_core.errors import InvalidInputError

FilePath = str | os.PathLike[str]


def table_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InvalidInputError(f"Cannot write a table to {path}: the name must end in .csv or .parquet.")
    return suffix[1:]


def write_file(path: FilePath, content: bytes | Iterable[bytes]) -> Path:
    """Replace ``path`` in one step. A pipe or a device is written to instead."""
    path = Path(path).expanduser()
    parts = [content] if isinstance(content, bytes) else content
    target = path.resolve()
    partial = target.parent / f".lisco-{uuid.uuid4().hex}"
    try:
        is_replaced = path.is_file() or not path.exists()
        with (partial if is_replaced else path).open("wb") as file:
            file.writelines(parts)
        if is_replaced:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
    except OSError as error:
        raise InvalidInputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return path
