"""Finds lisco_core: one folder up in a checkout, and beside this file in a source distribution."""

import re
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).resolve().parent
PACKAGE = next(path for path in (HERE / "lisco_core", HERE.parent / "lisco_core") if path.is_dir())
[VERSION] = re.findall(r'^__version__ = "(.+)"', (PACKAGE / "__init__.py").read_text("utf-8"), re.MULTILINE)


class IncludePackage(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if PACKAGE.parent != HERE:
            build_data["force_include"][str(PACKAGE)] = "lisco_core"
