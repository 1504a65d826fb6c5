"""The lock around CasADi's symbolic layer, and the switch for its simplifications."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import casadi as ca

# CasADi releases the GIL, and all expressions share cached constants. Its wheels guard those themselves, and
# there a lock would only make a solve wait for a long registration. Other builds may not.
IS_THREAD_SAFE = "CASADI_WITH_THREADSAFE_SYMBOLICS" in ca.CasadiMeta.compiler_flags()
LOCK: AbstractContextManager[Any] = nullcontext() if IS_THREAD_SAFE else threading.RLock()

_SWITCH = threading.RLock()  # CasADi has one for the whole process


@contextmanager
def _simplification(is_on: bool) -> Iterator[None]:
    with _SWITCH:
        was_on = ca.GlobalOptions.getSimplificationOnTheFly()
        ca.GlobalOptions.setSimplificationOnTheFly(is_on)
        try:
            yield
        finally:
            ca.GlobalOptions.setSimplificationOnTheFly(was_on)


def as_written() -> AbstractContextManager[None]:
    """For operations on users' expressions, and calls with them. Keep it brief, as other threads wait.

    CasADi simplifies as if numbers were real: it makes x of x / 10 * 10, of (t + x) - t and of sqrt(x)**2.
    """
    return _simplification(False)


def simplified() -> AbstractContextManager[None]:
    """The opposite, for a step inside ``as_written`` at which CasADi's rules are exact."""
    return _simplification(True)
