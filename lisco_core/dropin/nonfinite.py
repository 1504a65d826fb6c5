"""NaN and infinity in a call. CasADi minds them only where they reach a value or a derivative.

Our solver takes finite numbers only. So it gets substitutes, and its solution stands if they made no difference there.
"""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.dropin.arguments import Call
from lisco_core.dropin.outcome import Outcome
from lisco_core.dropin.problem import expressions
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import LOCK

HUGE = 1e300  # for an infinite parameter that the problem uses
_NEGLIGIBLE = 1e-100  # such as 1 / HUGE


class NonFinite:
    def __init__(self, problem: Any, warm_start: bool) -> None:
        self._problem = problem
        self._warm_start = warm_start

    @cached_property
    def _conditions(self) -> Any:
        """f, g and the Lagrangian's gradient in one column, from x, p and lam_g."""
        with LOCK:
            x, p, f, g = expressions(self._problem)
            lam_g = type(x).sym("lam_g", g.numel())
            return ca.Function("conditions", [x, p, lam_g], [ca.vertcat(f, g, ca.gradient(f + ca.dot(lam_g, g), x))])

    @cached_property
    def _is_used(self) -> Any:
        """For each entry of p."""
        with LOCK:
            _, p, f, g = expressions(self._problem)
            return np.array(ca.which_depends(ca.vertcat(f, g), p, 1, False), bool)

    def replaced(self, given: Call) -> Call:
        """The call with finite numbers. That is ``given`` itself if it has no others."""
        if math.isfinite(given.x0.dot(given.x0) + given.p.dot(given.p) + given.multipliers.dot(given.multipliers)):
            return given
        if all(np.isfinite(vector).all() for vector in (given.x0, given.p, given.multipliers)):  # only a square was not
            return given
        x0, multipliers = (np.where(np.isfinite(vector), vector, 0.0) for vector in (given.x0, given.multipliers))
        p = given.p
        if not np.isfinite(p).all():
            p = np.where(np.isfinite(p) | self._is_used, np.nan_to_num(p, posinf=HUGE, neginf=-HUGE), 0.0)
        return given._replace(x0=x0, p=p, multipliers=multipliers)

    def fault_at_start(self, given: Call, call: Call) -> str | None:
        """What would stop IPOPT before its first step."""
        if call is given:
            return None
        low, high = given.bounds
        if (is_bad := ~np.isfinite(given.x0) & (low != high)).any():
            return _entry("x0", given.x0, is_bad)
        if self._warm_start and np.isnan(given.multipliers).any():
            return "lam_x0 or lam_g0 holds NaN."
        if (is_bad := ~np.isfinite(given.p) & self._is_used).any():
            values = self._conditions(call.x0.clip(low, high), given.p, 0).full()
            return None if np.isfinite(values).all() else _entry("p", given.p, is_bad)
        return None

    def fault_at_end(self, given: Call, call: Call, outcome: Outcome) -> str | None:
        """The parameter whose substitute may have made this solution, which is then none of the given problem."""
        if call is given or outcome.answer.status != "solved" or np.isfinite(given.p).all():
            return None
        x, lam_g = outcome.x, outcome.multipliers[: len(outcome.g)]
        true, substituted = (self._conditions(x, p, lam_g).full() for p in (given.p, call.p))
        if np.allclose(true, substituted, rtol=0, atol=_NEGLIGIBLE):
            return None
        return _entry("p", given.p, ~np.isfinite(given.p) * (1 + self._is_used))


def _entry(name: str, vector: Vector, blame: Any) -> str:
    index = int(blame.argmax())
    return f"{name}[{index}] is {vector[index]}."
