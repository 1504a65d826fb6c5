"""An answer in CasADi's terms: the results of a call, and its ``stats``."""

import contextlib
import copy
import time
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.dropin.arguments import OUTPUTS, Call
from lisco_core.dropin.form import Form
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving import Answer

# IPOPT's word and CasADi's for each status, since programs compare against them.
_WORDS = {
    "solved": ("Solve_Succeeded", "SOLVER_RET_SUCCESS"),
    "infeasible": ("Infeasible_Problem_Detected", "SOLVER_RET_INFEASIBLE"),
    "diverged": ("Diverging_Iterates", "SOLVER_RET_UNKNOWN"),
    "iteration_limit": ("Maximum_Iterations_Exceeded", "SOLVER_RET_LIMITED"),
    "time_limit": ("Maximum_WallTime_Exceeded", "SOLVER_RET_LIMITED"),
    "numerical_error": ("Error_In_Step_Computation", "SOLVER_RET_UNKNOWN"),
}


class Outcome(NamedTuple):
    results: dict[str, Any]
    answer: Answer


class Evaluator:
    """Computes the results that an answer lacks: g, and lam_p, which is −∂L/∂p."""

    def __init__(self, problem: Any, with_lam_p: bool) -> None:
        self._problem, self._with_lam_p = problem, with_lam_p

    @cached_property
    def _function(self) -> Any:
        """Made after the import, whose refusals are clearer than CasADi's."""
        function = self._problem
        with LOCK:
            kind: Any = ca.SX if function.is_a("SXFunction") else ca.MX
            x, p = (kind.sym(name, function.nnz_in(i)) for i, name in enumerate("xp"))
            shaped = [ca.reshape(symbol, function.size_in(i)) for i, symbol in enumerate((x, p))]
            f, g = function.call(shaped, True, False)
            g = ca.vertcat(kind(0, 1), ca.vec(ca.densify(g)))
            lam_g = kind.sym("lam_g", g.numel())
            lagrangian = ca.sum1(ca.vec(f)) + ca.dot(lam_g, g)
            lam_p = -ca.gradient(lagrangian, p) if self._with_lam_p and p.numel() else kind.zeros(p.numel())
            rest = ca.Function("rest", [x, p, lam_g], [g, ca.densify(lam_p)])
            with contextlib.suppress(RuntimeError):  # MX is slower, but not all of it can be expanded
                rest = rest.expand() if kind is ca.MX else rest
            return rest

    def outcome(self, form: Form, call: Call, answer: Answer) -> Outcome:
        x, multipliers = answer.primal["x"], form.multipliers(call, answer)
        ng = len(multipliers) - len(x)
        x_out, lam_g, lam_x = (ca.DM(vector.tolist()) for vector in (x, multipliers[:ng], multipliers[ng:]))
        g, lam_p = self._function(x_out, ca.DM(call.p.tolist()), lam_g)
        if form.has_split_rows and answer.status == "solved":
            answer = _recertified(answer, call, np.concatenate([g.full().ravel(), x]), multipliers)
        results = x_out, ca.DM(answer.objective), g, lam_x, lam_g, lam_p
        return Outcome(dict(zip(OUTPUTS, results, strict=True)), answer)


def _recertified(answer: Answer, call: Call, values: Vector, multipliers: Vector) -> Answer:
    """The certificate for the call's own rows, each of which has one multiplier for both of its limits.

    A multiplier that is slightly negative in a one-sided constraint selects the other limit here, which may be far.
    """
    limit = np.where(multipliers > 0, call.high, call.low)
    distance = np.where(np.isfinite(limit), abs(values - limit), 0) * (call.low != call.high)
    error = float(abs(multipliers * distance).max())
    if error <= answer.certificate.complementarity:
        return answer
    answer = copy.copy(answer)
    certificate = answer.certificate = copy.copy(answer.certificate)
    certificate.complementarity, certificate.kkt_error = error, max(error, certificate.kkt_error)
    if error > certificate.tolerance:
        certificate.certified, answer.solved_by, answer.status = False, None, "numerical_error"
        answer.message = f"A multiplier times the distance to its limit is {error:.3g}. Narrow very wide limits."
    return answer


def statistics(
    answer: Answer, steps: Counter[str], trained: bool, aim: float, began: tuple[float, float]
) -> dict[str, Any]:
    """``began`` has the wall clock and the processor's."""
    falls_short = answer.status == "solved" and answer.certificate.kkt_error > aim
    return {
        "success": answer.status == "solved",
        "return_status": "Solved_To_Acceptable_Level" if falls_short else _WORDS[answer.status][0],
        "unified_return_status": _WORDS[answer.status][1],
        "iter_count": sum(steps.values()),
        "t_wall_total": time.perf_counter() - began[0],
        "t_proc_total": time.process_time() - began[1],
        "status": answer.status,
        "message": answer.message,
        "solved_by": answer.solved_by,
        "steps": dict(steps),
        "kkt_error": answer.certificate.kkt_error,
        "trained": trained,
        "warnings": answer.warnings,
    }
