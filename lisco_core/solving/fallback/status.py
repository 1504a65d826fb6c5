"""The status of an answer that is not certified. ``infeasible`` and ``diverged`` are claims, and need evidence."""

import math
from collections.abc import Callable

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.problems.inputs.values import entry_name
from lisco_core.results.answer import Status
from lisco_core.solving import diagnosis
from lisco_core.solving.fallback.evidence import Attempts, error_of, violation_of

_SAME = 1.5  # violations within this factor count as one conflict
_MOST_SHIFT = 4.0  # and beyond this one, never


def least_violated(attempts: Attempts) -> Array:
    return min(attempts.dead_ends, key=violation_of)


def agreeing(attempts: Attempts) -> int:
    """How many attempts ended at the same conflict as the one with the least violation."""
    if attempts.feasible or not attempts.dead_ends:
        return 0
    least = least_violated(attempts)
    return sum(_is_same_conflict(attempts, least, row) for row in attempts.dead_ends)


def _is_same_conflict(attempts: Attempts, least: Array, row: Array) -> bool:
    """Each start weighs the constraints in its own way, so it may shift the violation among those in conflict.

    The same rows are then violated, each to the same side, and some of them less.
    """
    if not _SAME * violation_of(least) < violation_of(row) <= _MOST_SHIFT * violation_of(least):
        return violation_of(row) <= _SAME * violation_of(least)
    ours, theirs = (_violations(attempts, each) for each in (least, row))
    sides = [np.sign(each) * (abs(each) > attempts.request.tolerance) for each in (ours, theirs)]
    return np.array_equal(sides[0], sides[1]) and bool((abs(theirs) < abs(ours))[sides[0] != 0].any())


def _violations(attempts: Attempts, row: Array) -> Array:
    """h, and g where it is positive."""
    kkt = attempts.kkt
    values = kkt.conditions_at(row[None, attempts.engine.z], attempts.p[None])[0]
    return np.r_[values[kkt.nw : kkt.first_lam], values[kkt.first_lam :].clip(min=0)]


def is_contradicted(attempts: Attempts) -> bool:
    """Whether an attempt that stopped for another reason came much closer to feasible than any conflict."""
    return bool(agreeing(attempts)) and not _is_same_conflict(attempts, attempts.closest, least_violated(attempts))


def _conflict(attempts: Attempts) -> tuple[Status, Callable[[], str]]:
    """The verdict where no point was feasible, and some attempts could not lower the violation any further.

    Naming the constraints takes as long as an attempt, and a controller may not read the message, so it comes later.
    """
    kkt, row = attempts.kkt, least_violated(attempts)
    z = row[attempts.engine.z].copy()
    count, agreed = len(attempts.dead_ends), agreeing(attempts)
    if count == 1:
        evidence = "One start ended at a local minimum of the violation, which is weak evidence: try another `initial`."
    elif agreed == count:
        evidence = f"All {count} attempts that ended there agree on it, which is strong evidence but no proof."
    else:
        evidence = f"{agreed} of {count} attempts ended there and the rest at larger violations: try another `initial`."
    attempts.best = row
    stalled, p, tolerance = attempts.request.method == "newton", attempts.p, attempts.request.tolerance
    opening = "The iterations stopped making progress. " * stalled
    return "iteration_limit" if stalled else "infeasible", (
        lambda: f"{opening}{diagnosis.conflict(kkt, z, p, tolerance)} {evidence}"
    )


def _doubted_conflict(attempts: Attempts) -> tuple[Status, str]:
    z = least_violated(attempts)[attempts.engine.z]
    return "numerical_error", (
        f"{diagnosis.conflict(attempts.kkt, z, attempts.p, attempts.request.tolerance)} But another attempt stalled "
        f"at a violation of only {violation_of(attempts.closest):.3g}, so this is in doubt: try another `initial`."
    )


def failure(attempts: Attempts, exhausted: bool) -> tuple[Status, str | Callable[[], str]]:
    """``exhausted`` says that the method tried all that it meant to. The point to show becomes ``attempts.best``."""
    kkt, engine, method = attempts.kkt, attempts.engine, attempts.request.method
    if attempts.runaway is not None:
        w = attempts.runaway[engine.w]
        return "diverged", (
            f"The variables grew without end: the objective was {attempts.runaway[Column.OBJECTIVE]:.3g} at a feasible "
            f"point with {entry_name(kkt.nlp.variables, int(abs(w).argmax()))} = {w[abs(w).argmax()]:.3g}. "
            "Is the objective bounded? Add the missing limit."
        )
    if exhausted and agreeing(attempts):
        if method != "newton" and (growth := diagnosis.growth(kkt, least_violated(attempts)[engine.z], attempts.p)):
            return "numerical_error", (
                f"The values overflow: {growth}, too far for float64 to tell whether the constraints can be met. "
                "Is the system unstable from these parameters? Shorten the horizon, or bound the variables."
            )
        return _doubted_conflict(attempts) if attempts.in_doubt else _conflict(attempts)
    error = error_of(attempts.best)
    if error == math.inf:
        names = diagnosis.undefined(kkt, attempts.best[engine.w], attempts.p) or "the KKT conditions"
        return "numerical_error", (
            f"The value or a derivative of {names} is not finite at the starting point. "
            "Check the parameters, or give an `initial` or bounds where it is defined."
        )
    reached = f"The best point has a KKT error of {error:.3g}."
    if attempts.seconds_left() <= 0:
        return "time_limit", f"The time limit was reached. {reached} Raise `time_limit_ms`."
    if attempts.steps_left() <= 0:
        return "iteration_limit", f"The iteration limit was reached. {reached} Raise `max_iterations`."
    if method in ("learned", "newton"):
        return (
            "iteration_limit",
            f"The iterations stopped making progress. {reached} Method `auto` tries further stages.",
        )
    if attempts.ipopt_status == "Maximum_Iterations_Exceeded" and not diagnosis.kinks(kkt):
        return "iteration_limit", f"The iterations stopped making progress. {reached}"
    reason = _likely_cause(attempts)
    return (
        "numerical_error",
        f"No stage got below a KKT error of {error:.3g} (IPOPT: {attempts.ipopt_status}). {reason}",
    )


def _likely_cause(attempts: Attempts) -> str:
    kkt, z = attempts.kkt, attempts.best[attempts.engine.z]
    if functions := diagnosis.kinks(kkt):
        return (
            f"The problem has a kink, from {functions}, and no gradient vanishes at a minimum that lies on one. "
            "Write it with a further variable: abs(e) is the least t with -t <= e <= t."
        )
    w, nlp = z[: kkt.nw], kkt.nlp
    on_bounds = np.where(w - nlp.lower < 1e-3, nlp.lower, np.where(nlp.upper - w < 1e-3, nlp.upper, w))
    for place, point in (("on a bound nearby", on_bounds), ("at the starting point", nlp.initial)):
        if names := diagnosis.undefined(kkt, point, attempts.p):
            return (
                f"The value or a derivative of {names} is not finite {place}, as that of a root or a logarithm is "
                "at 0. Keep its argument from 0 with a bound, or add a small constant to it."
            )
    return (
        "The problem may be badly scaled, not smooth or without multipliers at its solution, "
        "or the tolerance too tight."
    )
