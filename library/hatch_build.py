"""The build hook of both packages. It compiles the core, and brings lisco_core into the library's package.

With LISCO_PLATFORM set to one of `compiler.PLATFORMS`, zig builds the wheel for that platform and not for this machine.
"""

import os
import re
import sys
import tempfile
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

HERE = Path(__file__).resolve().parent
# One folder up in a checkout, and beside this file in the library's source distribution.
PACKAGE = next(path for path in (HERE / "lisco_core", HERE.parent / "lisco_core") if path.is_dir())
[VERSION] = re.findall(r'^__version__ = "(.+)"', (PACKAGE / "__init__.py").read_text("utf-8"), re.MULTILINE)

_spec: Any = spec_from_file_location("compiler", PACKAGE / "core" / "compiler.py")
compiler: Any = module_from_spec(_spec)
_spec.loader.exec_module(compiler)

PLATFORM = os.environ.get("LISCO_PLATFORM")
if PLATFORM and PLATFORM not in compiler.PLATFORMS:
    raise ValueError(f"LISCO_PLATFORM is {PLATFORM!r}, and must be one of {', '.join(compiler.PLATFORMS)}.")


def _in_package(path: Path) -> str:
    return path.relative_to(PACKAGE.parent).as_posix()


class CompileCore(BuildHookInterface):
    def dependencies(self) -> list[str]:
        needs_zig = self.target_name == "wheel" and (PLATFORM or not compiler.system_compiler())
        return [compiler.ZIG] if needs_zig else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            self._compile_in_place()
            # The build's own zig is thrown away, and a later change to the C sources needs one too.
            build_data["dependencies"] += self.dependencies()
            return
        if Path(self.root).resolve() != PACKAGE.parent:
            for path in PACKAGE.rglob("[!.]*"):
                if path.is_file() and path.parent.name != "__pycache__" and compiler.LIBRARIES not in path.parents:
                    build_data["force_include"][str(path)] = _in_package(path)
        if self.target_name == "wheel":
            self._compile_into_wheel(build_data)

    def _compile_in_place(self) -> None:
        processor = compiler.this_processor()
        for instructions in compiler.instruction_sets(processor):
            library = compiler.LIBRARIES / compiler.library_name(processor, instructions)
            if not library.exists():
                flags = compiler.instruction_flags(processor, instructions)
                compiler.compile_library(compiler.any_compiler(), flags, library)
        compiler.remove_outdated()

    def _compile_into_wheel(self, build_data: dict[str, Any]) -> None:
        """Always afresh, since the checkout's own libraries may be another system's."""
        if PLATFORM:
            system, processor, target = compiler.PLATFORMS[PLATFORM]
            command = compiler.zig_compiler(target)
        else:
            system, processor, command = sys.platform, compiler.this_processor(), compiler.any_compiler()
        self._folder = tempfile.TemporaryDirectory()  # lasts until the wheel is written
        for instructions in compiler.instruction_sets(processor):
            library = Path(self._folder.name, compiler.library_name(processor, instructions, system))
            compiler.compile_library(command, compiler.instruction_flags(processor, instructions), library)
            build_data["force_include"][str(library)] = _in_package(compiler.LIBRARIES / library.name)
        # The system's compiler promises nothing about other distributions of Linux.
        native = next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))
        build_data.update(tag=f"py3-none-{PLATFORM or native}", pure_python=False)
