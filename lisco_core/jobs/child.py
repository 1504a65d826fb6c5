"""The process that a ``Runner`` starts for a job, and briefs on standard input."""

import json
import os
import sys
import threading
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from lisco_core.settings import Settings


def read_brief() -> tuple[list[Any], "Settings"]:
    """The lease and the settings. Call it before the imports that take seconds, during which the parent may die."""
    line = sys.stdin.readline()
    if not line:
        sys.exit()
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    from lisco_core.logs import configure_logging
    from lisco_core.settings import Settings

    brief = json.loads(line)
    settings = Settings(**brief["settings"])
    configure_logging(settings)
    return brief["lease"], settings


def _exit_with_parent() -> NoReturn:
    """Only the runner holds the pipe's other end, so it closes however the runner dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)
