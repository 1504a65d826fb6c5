"""``python -m worker.health`` succeeds if the worker in this ``LISCO_HOME`` can reach its services."""

import sys
import time
from pathlib import Path

from lisco_core.settings import Settings

_FRESH_S = 30


def heartbeat_file(settings: Settings) -> Path:
    return settings.home / "worker.alive"


if __name__ == "__main__":
    file = heartbeat_file(Settings.from_environment())
    if not file.exists() or time.time() - file.stat().st_mtime > _FRESH_S:
        sys.exit(f"No worker has reached both the database and the broker in the last {_FRESH_S} s.")
