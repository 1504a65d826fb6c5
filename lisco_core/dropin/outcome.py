"""An answer in CasADi's terms: the results of a call, and its ``stats``."""

import contextlib
import copy
import math
import time
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.dropin.arguments import OUTPUTS, Call
from lisco_core.dropin.bounds_encoding import BoundsEncoding
from lisco_core.dropin.options import NlpsolSettings
from lisco_core.dropin.problem import expressions
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import LOCK, as_written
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
    """Makes a call's results. An answer lacks the unscaled f, g, and lam_p, which is −∂L/∂p."""

    def __init__(self, problem: Any, with_lam_p: bool) -> None:
        self._problem = problem
        self._with_lam_p = with_lam_p
        self._is_x_row = problem.size1_in(0) == 1 < problem.size2_in(0)
        self._is_g_row = problem.size1_out(1) == 1 < problem.size2_out(1)

    @cached_property
    def _function(self) -> Any:
        """Made after the import, whose refusals are clearer than CasADi's."""
        with LOCK:
            x, p, f, g = expressions(self._problem)
            kind = type(x)
            lam_g = kind.sym("lam_g", g.numel())
            lam_p = -ca.gradient(f + ca.dot(lam_g, g), p) if self._with_lam_p and p.numel() else kind.zeros(p.numel())
            lam_p = ca.sparsity_cast(ca.densify(lam_p), self._problem.sparsity_in(1))
            rest = ca.Function("rest", [x, p, lam_g], [f, g, lam_p])
            with contextlib.suppress(RuntimeError), as_written():  # MX is slower, but not all of it can be expanded
                rest = rest.expand() if kind is ca.MX else rest
            return rest

    def outcome(self, encoding: BoundsEncoding, call: Call, answer: Answer) -> Outcome:
        multipliers = encoding.multipliers(call, answer) / encoding.scale
        return Outcome(self._results(answer.primal["x"], call.p, multipliers), answer)

    def invalid(self, call: Call, problem: str, message: str, settings: NlpsolSettings) -> Outcome:
        """Of a call that cannot be evaluated. As from CasADi, its start comes back, without multipliers."""
        body = {
            "status": "numerical_error",
            "message": message,
            "problem": problem,
            "primal": {"x": call.x0},
            "certificate": {"certified": False, "tolerance": settings.solve.get("tolerance", DEFAULT_TOLERANCE)},
            "stages": [],
            "iterations": {"learned": 0, "newton": 0, "ipopt": 0},
            "solve_time_ms": 0.0,
            "warnings": [],
        }
        return Outcome(self._results(call.x0, call.p, np.zeros(len(call.low))), Answer.from_dict(body))

    def _results(self, point: Vector, p: Vector, multipliers: Vector) -> dict[str, Any]:
        ng = len(multipliers) - len(point)
        x, lam_g, lam_x = (ca.DM(vector.tolist()) for vector in (point, multipliers[:ng], multipliers[ng:]))
        f, g, lam_p = self._function(x, ca.DM(p.tolist()), lam_g)
        if self._is_x_row:
            x, lam_x = x.T, lam_x.T
        if self._is_g_row:
            g, lam_g = g.T, lam_g.T
        return dict(zip(OUTPUTS, (x, f, g, lam_x, lam_g, lam_p), strict=True))


def recertified(outcome: Outcome, encoding: BoundsEncoding, call: Call, tolerance: float) -> Outcome:
    """A solved outcome, judged by the call's own rows, each of which has one multiplier for both of its limits.

    A multiplier that is slightly negative in a one-sided constraint selects the other limit here, which may be far.
    """
    results, answer = outcome
    certificate = answer.certificate
    if encoding.has_split_rows:
        values = np.concatenate([results["g"].nonzeros(), answer.primal["x"]])
        multipliers = encoding.multipliers(call, answer)
        limit = np.where(multipliers > 0, call.high, call.low)
        distance = np.where(np.isfinite(limit), abs(values - limit), 0) * (call.low != call.high)
        if (error := float(abs(multipliers * distance).max())) > certificate.complementarity:
            certificate.complementarity = error
            certificate.kkt_error = max(certificate.kkt_error, error)
    certificate.tolerance = tolerance
    certificate.certified = certificate.kkt_error <= tolerance
    answer.objective = encoding.scale * float(results["f"])
    if not certificate.certified:
        answer = copy.copy(answer)  # a further attempt starts from the original
        answer.status = "numerical_error"
        answer.solved_by = None
        answer.message = (
            f"Within the call's own limits the KKT error is {certificate.kkt_error:.3g}. Narrow very wide limits, "
            "and keep a bound constant if a function jumps there."
        )
    return Outcome(results, answer)


def _return_status(answer: Answer, settings: NlpsolSettings) -> str:
    error = answer.certificate.kkt_error
    if answer.status == "solved" and error > settings.aim:
        return "Solved_To_Acceptable_Level"
    if answer.status == "time_limit" and settings.limits_cpu_time:
        return "Maximum_CpuTime_Exceeded"
    if answer.status == "numerical_error" and not math.isfinite(error):
        return "Invalid_Number_Detected"
    return _WORDS[answer.status][0]


def statistics(
    answer: Answer, steps: Counter[str], trained: bool, settings: NlpsolSettings, began: tuple[float, float]
) -> dict[str, Any]:
    """``began`` has the wall clock and the processor's."""
    return {
        "success": answer.status == "solved",
        "return_status": _return_status(answer, settings),
        "unified_return_status": _WORDS[answer.status][1],
        "iter_count": sum(steps.values()),
        "t_wall_total": time.perf_counter() - began[0],
        "t_proc_total": time.process_time() - began[1],
        "status": answer.status,
        "message": answer.message,
        "solved_by": answer.solved_by,
        "stages": answer.stages,
        "steps": dict(steps),
        "kkt_error": answer.certificate.kkt_error,
        "trained": trained,
        "warnings": answer.warnings,
    }
