"""Loads the core for this processor, and compiles it first if its sources have changed."""

import ctypes
import logging
import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lisco_core.core import compiler
from lisco_core.core.processor import features
from lisco_core.core.structs import SCALARS
from lisco_core.errors import LiscoError

_RESULTS = {"void": None, "int": ctypes.c_int, "size_t": ctypes.c_size_t, "double": ctypes.c_double}
_FUNCTION = re.compile(r"^LISCO_API (\w+) (\*?)(lisco_\w+)\((.*?)\)(?:;| \{)", re.MULTILINE | re.DOTALL)
_FASTCALL = 0x80


def usable_instructions() -> list[str]:
    """The sets that this processor has, from the best to the plain one."""
    sets = compiler.instruction_sets(compiler.this_processor())
    return [name for name, needed in sets.items() if features().issuperset(needed)]


def _choose_instructions() -> str:
    usable = usable_instructions()
    chosen = os.environ.get("LISCO_INSTRUCTIONS") or usable[0]
    if chosen not in usable:
        raise LiscoError(f"LISCO_INSTRUCTIONS is {chosen!r}, and this processor has {', '.join(usable)}.")
    return chosen


def _find_or_compile(instructions: str) -> Path:
    processor, extra_flags = compiler.this_processor(), os.environ.get("LISCO_CFLAGS", "")
    path = compiler.LIBRARIES / compiler.library_name(processor, instructions, extra_flags=extra_flags)
    if not path.exists():
        logging.getLogger("lisco").warning("LISCO is compiling its core, whose sources have changed.")
        flags = [*compiler.instruction_flags(processor, instructions), *shlex.split(extra_flags)]
        try:
            compiler.compile_library(compiler.any_compiler(), flags, path)
        except OSError as error:
            raise LiscoError(f"LISCO cannot compile its core: {error}") from None
        compiler.remove_outdated()
    return path


def _argument_type(declaration: str) -> Any:
    """A pointer to numbers takes a contiguous array of just those. Any other takes an address or a ``Struct``."""
    kind = declaration.removeprefix("const ").split()[0]
    if "*" not in declaration:
        return ctypes.c_ssize_t if kind == "ptrdiff_t" else np.ctypeslib.as_ctypes_type(SCALARS[kind])
    is_array = kind in SCALARS and "(" not in declaration
    return np.ctypeslib.ndpointer(SCALARS[kind], flags="C") if is_array else ctypes.c_void_p


def _load(path: Path) -> Any:
    """The library, with each function's types as its source declares them."""
    library = ctypes.CDLL(str(path))
    for source in compiler.SOURCES / "lisco.h", *compiler.SOURCES.glob("host/*.c"):
        for result, is_pointer, name, arguments in _FUNCTION.findall(source.read_text("utf-8")):
            function = getattr(library, name)
            function.restype = ctypes.c_void_p if is_pointer else _RESULTS.get(result, ctypes.c_int32)
            function.argtypes = [_argument_type(each.strip()) for each in arguments.split(",") if each != "void"]
    return library


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Method(ctypes.Structure):
    """Python's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def _built_in(method: _Method) -> Callable[..., bool]:
    """The other half of host/binding.c."""
    python = ctypes.pythonapi
    needed = python.PyEval_SaveThread, python.PyEval_RestoreThread, python.PyBool_FromLong
    core.lisco_bind(object.__basicsize__, (ctypes.c_void_p * 3)(*map(address_of, needed)))
    make = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(("PyCFunction_NewEx", python))
    python.Py_IncRef(ctypes.py_object(method))  # the function reads it even while Python shuts down
    return make(ctypes.addressof(method), None, None)


INSTRUCTIONS = _choose_instructions()
core = _load(_find_or_compile(INSTRUCTIONS))
solve = _built_in(_Method(b"solve", address_of(core.lisco_solve_method), _FASTCALL, None))
