"""The process that trains one attempt of one job. A ``Runner`` starts it and briefs it on standard input."""

import json
import os
import sys
import threading
import time
from typing import NoReturn


def _exit_with_parent() -> NoReturn:
    """Only the runner holds the pipe's other end, so it closes however the runner dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    line = sys.stdin.readline()
    if not line:
        return
    brief, began = json.loads(line), time.monotonic()
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    # These imports take seconds, during which the parent may die.
    from lisco_core.jobs.attempt import Attempt
    from lisco_core.jobs.leases import Lease
    from lisco_core.logs import configure_logging
    from lisco_core.settings import Settings

    settings = Settings(**brief["settings"])
    configure_logging(settings)
    Attempt(Lease(*brief["lease"]), settings, began).run()


if __name__ == "__main__":
    main()
