"""``python -m worker``, which is what ``lisco worker`` runs."""

import sys

from lisco_core.errors import LiscoError
from lisco_core.logs import configure_logging
from lisco_core.settings import Settings
from worker.process import Worker

try:
    settings = Settings.from_environment()
    configure_logging(settings)
    sys.exit(Worker(settings).run())
except LiscoError as error:
    sys.exit(f"Error: {error.message}")
