"""Compiles the core into a shared library for each set of instructions that a platform may have.

The packages' build hook loads this file on its own, so it imports only the standard library.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

SOURCES = Path(__file__).resolve().parent
MAIN_SOURCE = SOURCES / "host" / "library.c"  # includes all the others
LIBRARIES = SOURCES / "lib"
ZIG = "ziglang>=0.15,<0.16"  # a C compiler that pip can install

# For each kind of processor, its sets of instructions and the features that each needs. The best comes first.
INSTRUCTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "x86_64": {
        "avx512": ("avx2", "fma", "avx512f", "avx512bw", "avx512dq", "avx512vl"),
        "avx2": ("avx2", "fma"),
        "plain": (),
    },
    "aarch64": {"neon": (), "plain": ()},
}

# For each wheel's tag: Python's name of the system, the processor, and zig's target.
PLATFORMS = {
    "manylinux_2_17_x86_64": ("linux", "x86_64", "x86_64-linux-gnu.2.17"),
    "manylinux_2_17_aarch64": ("linux", "aarch64", "aarch64-linux-gnu.2.17"),
    "macosx_11_0_arm64": ("darwin", "aarch64", "aarch64-macos.11.0"),
    "win_amd64": ("win32", "x86_64", "x86_64-windows-gnu"),
}

# None of these changes a value. The certificate depends on NaN and on the written roundings, so never -ffast-math.
FLAGS = "-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"


def this_processor() -> str:
    name = platform.machine().lower()
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(name, name)


def instruction_sets(processor: str) -> dict[str, tuple[str, ...]]:
    return INSTRUCTIONS.get(processor, {"plain": ()})


def instruction_flags(processor: str, instructions: str) -> list[str]:
    if instructions == "plain":
        return ["-DVEC_WIDTH=1"]
    return [f"-m{feature}" for feature in instruction_sets(processor)[instructions]]


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


def source_digest(sources: Path = SOURCES) -> str:
    """Changes with the sources, so that an editable install never runs an outdated library."""
    paths = sorted(path.relative_to(sources).as_posix() for path in sources.rglob("*.[ch]"))
    return _digest(repr((FLAGS, INSTRUCTIONS)).encode(), *((sources / path).read_bytes() for path in paths))


def library_name(processor: str, instructions: str, system: str = sys.platform, extra_flags: str = "") -> str:
    suffix = {"win32": ".dll", "darwin": ".dylib"}.get(system, ".so")
    variant = f"-{_digest(extra_flags.encode())}" if extra_flags else ""
    return f"lisco-{source_digest()}-{processor}-{instructions}{variant}{suffix}"


def system_compiler() -> list[str] | None:
    """The command of a compiler that takes GCC's flags and can link a library."""
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]) and _links(command):
            return command
    return None


def _links(command: list[str]) -> bool:
    """A compiler may lack the C library's headers, and macOS has a `cc` that only offers to install one."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <math.h>\ndouble probe(double x) { return sin(x); }\n")
        probe = [*command, "-shared", "-fPIC", "probe.c", "-o", "probe", "-lm"]
        return subprocess.run(probe, cwd=folder, capture_output=True).returncode == 0


def zig_compiler(target: str | None = None) -> list[str]:
    if not find_spec("ziglang"):
        raise OSError(f"there is no C compiler. Install one, or run: pip install '{ZIG}'")
    return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s", *(["-target", target] if target else [])]


def any_compiler() -> list[str]:
    return system_compiler() or zig_compiler()


def compile_command(compiler: Sequence[str], flags: Sequence[str], source: Path = MAIN_SOURCE) -> list[str]:
    # Other compilers take AVX-512 to mean its wide registers too, and some do not know this flag.
    wide = ["-mevex512"] if "ziglang" in compiler and "-mavx512f" in flags else []
    return [*compiler, *FLAGS, *flags, *wide, str(source)]


def compile_library(compiler: Sequence[str], flags: Sequence[str], library: Path, source: Path = MAIN_SOURCE) -> None:
    """Others see the whole library or none."""
    library.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder, library.name)
        command = [*compile_command(compiler, flags, source), "-shared", "-fPIC", "-o", str(draft), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(f"{shlex.join(command)} failed:\n{done.stderr[-4000:]}")
        draft.replace(library)


def remove_outdated() -> None:
    digest = source_digest()
    for path in LIBRARIES.glob("lisco-*"):
        if digest not in path.name:
            with suppress(OSError):  # Windows keeps a library that is in use
                path.unlink()
