"""The lock around CasADi's symbolic layer."""

import threading

LOCK = threading.RLock()
