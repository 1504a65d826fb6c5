"""A stream for an event loop, which has a millisecond for a call and must hand a longer one to a thread."""

import copy
from typing import Any, NoReturn

from lisco_core.arrays import Array
from lisco_core.results.answer import Answer
from lisco_core.solving.solver import Solver
from lisco_core.solving.stream import Stream

_QUICK_MS = 1.0


class _NotQuickError(Exception):
    """The call needs more than its compiled route."""


def _give_up(*_: Any) -> NoReturn:
    raise _NotQuickError


class QuickStream(Stream):
    """``solve_quickly`` is to ``solve`` what it is on a solver. ``options`` must have a ``time_limit_ms``."""

    def __init__(self, solver: Solver, options: dict[str, Any], audit: bool) -> None:
        self._limit_ms = options["time_limit_ms"]
        self._quick_ms = min(self._limit_ms, _QUICK_MS)
        super().__init__(solver, options | {"time_limit_ms": self._quick_ms}, audit)
        self._patient, self._impatient = solver, copy.copy(solver)
        vars(self._impatient)["_search"] = _give_up
        self._was_quick = False

    def solve_quickly(self, p: Array) -> Answer | None:
        """It does not try after a slow call, since the time of an attempt that fails is lost."""
        if not self._was_quick:
            return None
        own, audits = vars(self).copy(), vars(self._audits).copy()
        self._solver = self._impatient
        try:
            return self.solve_from(p, self.last_point)
        except _NotQuickError:
            vars(self).update(own)  # the call that follows counts in its place
            vars(self._audits).update(audits)
            return None
        finally:
            self._solver = self._patient

    def solve(self, parameters: Any = None, *, initial: Any = None, time_limit_ms: float | None = None) -> Answer:
        answer = super().solve(parameters, initial=initial, time_limit_ms=time_limit_ms or self._limit_ms)
        self._was_quick = self._solver._is_quick and self._warm.plain and answer.solve_time_ms < self._quick_ms
        return answer
