"""Files of machine code that processes share. Losing one costs only the time to make it again."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 256 * 2**20  # in one folder; the files that were read longest ago make room
_DIGEST = hashlib.sha256().digest_size


def _roots() -> list[Path]:
    """All are read, and the first that allows it is written to."""
    roots = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # a user without a home
        roots.append(Path(os.environ.get("LISCO_HOME") or "~/.lisco").expanduser() / "cache")
    return roots


def read(folder: str, name: str) -> bytes | None:
    """What was written under this name, unless it is gone or damaged."""
    for root in _roots():
        with suppress(OSError):
            content = (root / folder / name).read_bytes()
            if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
                with suppress(OSError):
                    os.utime(root / folder / name)
                return content[_DIGEST:]
    return None


def write(folder: str, name: str, data: bytes) -> None:
    """Readers see the whole file or none. If no folder takes it, it is not kept."""
    for root in _roots():
        with suppress(OSError):
            root.parent.mkdir(0o700, parents=True, exist_ok=True)  # a home, which may later hold the database
            (root / folder).mkdir(parents=True, exist_ok=True)
            handle, draft = tempfile.mkstemp(dir=root / folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(hashlib.sha256(data).digest() + data)
                Path(draft).chmod(0o644)  # an image is built by one user and run by another
                Path(draft).replace(root / folder / name)
            finally:
                Path(draft).unlink(missing_ok=True)
            _trim(root / folder)
            return


def _trim(folder: Path) -> None:
    files = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            files.append((path.stat().st_mtime, path.stat().st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
