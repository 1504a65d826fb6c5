"""Build the wheels of both packages into dist/ with zig, and check what each holds.

    python -m scripts.build_wheels [PLATFORM ...]

All platforms are built unless some are named.
"""

import os
import re
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import lief
from build import ProjectBuilder
from build.env import DefaultIsolatedEnv

from lisco_core.core import compiler

CHECKOUT = Path(__file__).resolve().parents[1]
# What every installation of the system has.
SYSTEM_LIBRARIES = {
    "linux": r"lib(c|m|pthread)\.so\.\d|ld-linux.*",
    "darwin": r"/usr/lib/libSystem\.B\.dylib",
    "win32": r"KERNEL32\.dll|api-ms-win-crt-.*",
}
LINKER_SYMBOLS = {"dso_handle", "mh_dylib_header"}  # in each library for macOS


def require(condition: object, fault: str) -> None:
    if not condition:
        sys.exit(fault)


def version_of(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)[:2]))


def check_library(path: Path, platform: str, declared: set[str]) -> None:
    system = compiler.PLATFORMS[platform][0]
    binary: Any = lief.parse(path)
    exported = {function.name.lstrip("_") for function in binary.exported_functions} - LINKER_SYMBOLS
    require(exported == declared, f"{path.name} should export just the LISCO_API: {sorted(exported ^ declared)}")
    needed, versions = binary.libraries, []
    if system == "darwin":
        require(binary.has_code_signature, f"{path.name} has no signature, and macOS would not load it")
        needed = [each.name for each in needed if each.command != each.TYPE.ID_DYLIB]
        versions = [tuple(binary.build_version.minos[:2])]
    if system == "linux":
        for symbol in binary.imported_symbols:
            if symbol.binding != symbol.BINDING.WEAK:
                require(symbol.symbol_version.has_auxiliary_version, f"The platform's glibc has no {symbol.name}")
                versions.append(version_of(symbol.symbol_version.symbol_version_auxiliary.name))
    require(all(re.fullmatch(SYSTEM_LIBRARIES[system], name) for name in needed), f"{path.name} needs {needed}")
    newest = max(versions, default=())
    require(newest <= version_of(platform), f"{path.name} needs version {newest} of the system")
    print(f"    {path.name}: {len(exported)} functions; needs", *needed, ".".join(map(str, newest)))


def check_wheel(wheel: Path, platform: str) -> None:
    require(wheel.name.endswith(f"-py3-none-{platform}.whl"), f"{wheel.name} has the wrong tag")
    with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory() as folder:
        archive.extractall(folder)
        core = Path(folder, "lisco_core", "core")
        require(compiler.source_digest(core) == compiler.source_digest(), "The C sources are not the checkout's")
        system, processor, _ = compiler.PLATFORMS[platform]
        expected = {compiler.library_name(processor, each, system) for each in compiler.instruction_sets(processor)}
        found = {path.name for path in core.glob("lib/*")}
        require(found == expected, f"The libraries are {sorted(found)}, and should be {sorted(expected)}")
        sources = "\n".join(path.read_text("utf-8") for path in core.rglob("*.[ch]"))
        declared = set(re.findall(r"^LISCO_API [^(]*?(\w+)\(", sources, re.MULTILINE))
        for name in sorted(found):
            check_library(core / "lib" / name, platform, declared)


def main(platforms: list[str]) -> None:
    require(set(platforms) <= set(compiler.PLATFORMS), f"The platforms are {', '.join(compiler.PLATFORMS)}.")
    lief.logging.disable()  # it remarks on each library for macOS
    with DefaultIsolatedEnv() as environment:  # one for all, since zig is large
        builders = [ProjectBuilder.from_isolated_env(environment, path) for path in (CHECKOUT, CHECKOUT / "library")]
        environment.install({compiler.ZIG, *builders[0].build_system_requires})
        for platform in platforms:
            os.environ["LISCO_PLATFORM"] = platform
            for builder in builders:
                wheel = Path(builder.build("wheel", CHECKOUT / "dist"))
                print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.1f} MB", flush=True)
                check_wheel(wheel, platform)


if __name__ == "__main__":
    main(sys.argv[1:] or list(compiler.PLATFORMS))
