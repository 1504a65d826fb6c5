"""An answer in CasADi's terms: the results of a call, and its ``stats``."""

import contextlib
import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.dropin.arguments import Call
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
    """The multipliers are those of g and then of x."""

    answer: Answer
    x: Vector
    multipliers: Vector
    f: float
    g: Vector
    lam_p: Vector


class Evaluator:
    """Makes a call's results. An answer lacks the unscaled f, g, and lam_p, which is −∂L/∂p.

    ``evaluate`` takes ``point``, which is x, the multipliers and p, to ``values``, which are those three. Only one
    thread may use them.
    """

    def __init__(self, problem: Any, with_lam_p: bool) -> None:
        self._problem = problem
        self._with_lam_p = with_lam_p
        nx, ng, np_ = problem.numel_in(0), problem.numel_out(1), problem.nnz_in(1)
        self.point, self.values = np.zeros(2 * nx + ng + np_), np.zeros(1 + ng + np_)
        self.x, self.multipliers, self._p = np.split(self.point, [nx, 2 * nx + ng])
        f, self._g, self._lam_p = np.split(self.values, [1, 1 + ng])
        results = self.x, f, self._g, self.multipliers[ng:], self.multipliers[:ng], self._lam_p
        self._results = [each.data.cast("B") if len(each) else None for each in results]

    @cached_property
    def evaluate(self) -> Callable[[], None]:
        """Made after the import, whose refusals are clearer than CasADi's."""
        with LOCK:
            x, p, f, g = expressions(self._problem)
            kind = type(x)
            lam_g = kind.sym("lam_g", g.numel())
            lam_p = -ca.gradient(f + ca.dot(lam_g, g), p) if self._with_lam_p and p.numel() else kind.zeros(p.numel())
            rest = ca.Function("rest", [x, p, lam_g], [ca.densify(ca.vertcat(f, g, lam_p))])
            with contextlib.suppress(RuntimeError), as_written():  # not all of MX can be expanded
                rest = rest.expand("rest", {"cse": True})
        self._buffer, evaluate = rest.buffer()
        for k, given in enumerate((self.x, self._p, self.multipliers)):
            self._buffer.set_arg(k, given.data)
        self._buffer.set_res(0, self.values.data)
        return evaluate

    def take(self, outcome: Outcome) -> None:
        self.x[:], self.multipliers[:], self._g[:] = outcome.x, outcome.multipliers, outcome.g
        self.values[0], self._lam_p[:] = outcome.f, outcome.lam_p

    def write(self, results: Sequence[Any]) -> None:
        """Into CasADi's buffers, in the order of ``OUTPUTS``."""
        for buffer, result in zip(results, self._results, strict=True):
            if buffer:
                buffer[:] = result

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._problem, self._with_lam_p)

    def outcome(self, encoding: BoundsEncoding, call: Call, answer: Answer) -> Outcome:
        return self.evaluated(answer, answer.primal["x"], call.p, encoding.multipliers(call, answer) / encoding.scale)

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
        return self.evaluated(Answer.from_dict(body), call.x0, call.p, np.zeros(len(call.low)))

    def evaluated(self, answer: Answer, point: Vector, parameters: Vector, multipliers: Vector) -> Outcome:
        self.x[:], self._p[:], self.multipliers[:] = point, parameters, multipliers
        self.evaluate()
        return Outcome(answer, self.x.copy(), multipliers, self.values.item(0), self._g.copy(), self._lam_p.copy())


def recertified(outcome: Outcome, encoding: BoundsEncoding, call: Call, tolerance: float) -> Outcome:
    """A solved outcome, judged by the call's own rows, each of which has one multiplier for both of its limits.

    A multiplier that is slightly negative in a one-sided constraint selects the other limit here, which may be far.
    """
    answer = outcome.answer
    certificate = answer.certificate
    if encoding.has_split_rows:
        values = np.concatenate([outcome.g, outcome.x])
        multipliers = encoding.multipliers(call, answer)
        limit = np.where(multipliers > 0, call.high, call.low)
        distance = np.where(np.isfinite(limit), abs(values - limit), 0) * (call.low != call.high)
        if (error := float(abs(multipliers * distance).max())) > certificate.complementarity:
            certificate.complementarity = error
            certificate.kkt_error = max(certificate.kkt_error, error)
    certificate.tolerance = tolerance
    certificate.certified = certificate.kkt_error <= tolerance
    answer.objective = encoding.scale * outcome.f
    if not certificate.certified:
        answer = copy.copy(answer)  # a further attempt starts from the original
        answer.status = "numerical_error"
        answer.solved_by = None
        answer.message = (
            f"Within the call's own limits the KKT error is {certificate.kkt_error:.3g}. Narrow very wide limits, "
            "and keep a bound constant if a function jumps there."
        )
    return outcome._replace(answer=answer)


def _return_status(answer: Answer, settings: NlpsolSettings) -> str:
    error = answer.certificate.kkt_error
    if answer.status == "solved" and error > settings.aim:
        return "Solved_To_Acceptable_Level"
    if answer.status == "time_limit" and settings.limits_cpu_time:
        return "Maximum_CpuTime_Exceeded"
    if answer.status == "numerical_error" and not math.isfinite(error):
        return "Invalid_Number_Detected"
    return _WORDS[answer.status][0]


def _iterations(answers: list[Answer], scale: float) -> dict[str, list[float]]:
    """IPOPT's history. What our stages do not have, or do not record, is NaN."""
    entries = [entry for k, answer in enumerate(answers) for entry in (answer.trace or [])[bool(k) :]]
    history = {name: [math.nan] * len(entries) for name in ("mu", "d_norm", "regularization_size", "alpha_du")}
    for name, field in {"inf_pr": "violation", "inf_du": "stationarity", "alpha_pr": "step_length"}.items():
        history[name] = [entry[field] or 0.0 for entry in entries]
    return history | {"obj": [entry["objective"] / scale for entry in entries]}


def statistics(
    answer: Answer, attempts: list[Answer], trained: bool, settings: NlpsolSettings, wall_s: float, processor_s: float
) -> dict[str, Any]:
    steps = Counter[str]()
    for each in attempts:
        steps.update(each.iterations)
    return {
        "success": answer.status == "solved",
        "return_status": _return_status(answer, settings),
        "unified_return_status": _WORDS[answer.status][1],
        "iter_count": steps.total(),
        "iterations": _iterations(attempts, settings.objective_scale),
        "t_wall_total": wall_s,
        "t_proc_total": processor_s,
        "status": answer.status,
        "message": answer.message,
        "solved_by": answer.solved_by,
        "stages": answer.stages,
        "steps": dict(steps),
        "kkt_error": answer.certificate.kkt_error,
        "trained": trained,
        "warnings": answer.warnings,
    }
