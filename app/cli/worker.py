"""``lisco worker``"""

import os
import sys


def worker() -> None:
    """Run a Celery worker that trains the jobs of a server.

    It needs the server's LISCO_DATABASE_URL and LISCO_BROKER_URL.
    """
    # -P keeps a directory named `worker` in the current directory from standing in for ours.
    os.execv(sys.executable, [sys.executable, "-P", "-m", "worker"])
