"""How kernels are compiled and where the machine code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_HERE = Path(__file__).parent


def _cache_directory() -> str:
    """A writable folder named after the kernels' source.

    Numba notices a change only in a function's own file, so a caller would keep an outdated callee.
    """
    source = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))
    name = "kernels-" + hashlib.sha256(source).hexdigest()[:16]
    home = Path(os.environ.get("LISCO_HOME") or Path.home() / ".lisco").expanduser()
    for parent in (numba.config.CACHE_DIR or _HERE / "__pycache__", home / "cache"):
        try:
            (Path(parent) / name).mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(Path(parent) / name, os.W_OK):
            return str(Path(parent) / name)
    return tempfile.mkdtemp(prefix=name)


_CACHE = _cache_directory()


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
        try:
            return numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = theirs

    return decorate


# Called from Python. Its cached code contains every kernel that it calls.
entry = _compiler(cache=True, nogil=True)

# Called from compiled code only. Without numba's runtime it cannot allocate and counts no references.
kernel = _compiler(_nrt=False, no_cpython_wrapper=True)

# The same, free to reorder sums so that they vectorise. NaN and infinity keep their meaning.
vector_kernel = _compiler(_nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
