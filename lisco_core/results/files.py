"""Writes a result to a file, so that a failure leaves the old file whole."""

import contextlib
import os
import uuid
from pathlib import Path

from lisco_core.errors import InvalidInputError

FilePath = str | os.PathLike[str]


def write_file(path: FilePath, content: bytes) -> Path:
    """Replace ``path`` in one step. A pipe or a device is written to instead."""
    path = Path(path).expanduser()
    target = path.resolve()
    partial = target.parent / f".lisco-{uuid.uuid4().hex}"
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
        else:
            partial.write_bytes(content)
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
    except OSError as error:
        raise InvalidInputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return path
