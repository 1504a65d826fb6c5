"""The lock around CasADi's symbolic layer."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import casadi as ca

# CasADi releases the GIL, and all expressions share cached constants. Its wheels guard those themselves, and
# there a lock would only make a solve wait for a long registration. Other builds may not.
IS_THREAD_SAFE = "CASADI_WITH_THREADSAFE_SYMBOLICS" in ca.CasadiMeta.compiler_flags()
LOCK: AbstractContextManager[Any] = nullcontext() if IS_THREAD_SAFE else threading.RLock()
