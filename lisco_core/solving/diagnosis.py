"""Why a solve failed, in the names of the user's document."""

from bisect import bisect_right
from operator import itemgetter

import casadi as ca
import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.problems.inputs.values import entry_name
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving.kkt import Kkt

_MOST_NAMES = 6
_OUTGROWN = 1e3
_KINKED = {ca.OP_FABS: "abs", ca.OP_FMIN: "minimum", ca.OP_FMAX: "maximum", ca.OP_IF_ELSE_ZERO: "a condition"}
_KINKED |= {ca.OP_SIGN: "sign", ca.OP_COPYSIGN: "copysign"}
_MOST_INSTRUCTIONS = 20_000  # to look through for a kink


def row_name(kkt: Kkt, row: int) -> str:
    """What the user calls a row of (h, g)."""
    nlp = kkt.nlp
    entry = int(nlp.rows.dual[row])
    if entry < kkt.constraint_count:
        return entry_name(nlp.constraints, entry)
    side = "fixed value" if row < kkt.first_lam - kkt.nw else "upper bound" if nlp.rows.sign[row] > 0 else "lower bound"
    return f"the {side} of {entry_name(nlp.variables, entry - kkt.constraint_count)}"


def name_rows(kkt: Kkt, rows: Integers) -> str:
    """The first few rows by name. Each named constraint appears once before any appears twice."""
    nlp, count = kkt.nlp, kkt.constraint_count
    starts = [block.start for block in nlp.constraints] + [count + block.start for block in nlp.variables]
    entries = nlp.rows.dual[rows]
    sides = np.where(entries < count, 1, nlp.rows.sign[rows])  # only a bound's name tells its side
    turns: dict[tuple[int, float], int] = {}
    named: dict[tuple[int, float], tuple[int, int]] = {}
    for row, entry, side in zip(rows.tolist(), entries.tolist(), sides.tolist(), strict=True):
        if (entry, side) not in named:
            block = bisect_right(starts, entry), side
            turns[block] = turns.get(block, 0) + 1
            named[entry, side] = turns[block], row
    more = f" and {len(named) - _MOST_NAMES} more" if len(named) > _MOST_NAMES else ""
    return ", ".join(row_name(kkt, row) for _, row in sorted(named.values(), key=itemgetter(0))[:_MOST_NAMES]) + more


def conflict(kkt: Kkt, z: Array, p: Array, tolerance: float) -> str:
    """The message for a point of least violation.

    There the multipliers weigh the constraints whose gradients cancel, so those are the ones in conflict.
    """
    violation, equalities = kkt.conditions_at(z[None], p[None])[0, kkt.nw :], kkt.first_lam - kkt.nw
    violation[:equalities] = abs(violation[:equalities])
    worst = np.argsort(-violation, kind="stable")
    most = violation[worst[0]]
    violated = worst[violation[worst] > max(tolerance, 1e-3 * most)]
    lengths = np.zeros(kkt.nz)
    np.fmax.at(lengths, kkt.entry_row, abs(kkt.entries(z[None], p[None])[0]))
    force = abs(z * lengths)[kkt.nw :] * (violation > -1e-3 * (1 + most))
    pushing = np.argsort(-force, kind="stable")
    pushing = pushing[force[pushing] > 1e-3 * force[pushing[0]]]
    return (
        f"No feasible point was found (locally). In conflict: {name_rows(kkt, np.concatenate([violated, pushing]))}. "
        f"The largest violation is {most:.3g}, of {row_name(kkt, worst[0])}."
    )


def growth(kkt: Kkt, z: Array, p: Array) -> str:
    """Words for the variable that has outgrown all the numbers of the problem, if one has."""
    nlp, w = kkt.nlp, z[: kkt.nw]
    k = int(abs(w).argmax())
    if abs(w[k]) < _OUTGROWN:
        return ""
    given = abs(np.r_[1, p, nlp.initial, nlp.lower, nlp.upper])
    outgrown = abs(w[k]) > _OUTGROWN * given[given < np.inf].max()
    return f"{entry_name(nlp.variables, k)} reached {w[k]:.3g}" if outgrown else ""


def undefined(kkt: Kkt, w: Array, p: Array) -> str:
    """The expressions whose value or derivative is not finite at w."""
    z, nw = np.r_[w, np.zeros(kkt.nz - kkt.nw)][None], kkt.nw
    is_bad = ~np.isfinite(kkt.conditions_at(z, p[None])[0])
    steep = ~np.isfinite(kkt.entries(z, p[None])[0]) & (kkt.entry_row >= nw)
    is_bad[kkt.entry_row[steep]] = True
    is_bad[kkt.entry_column[steep]] = False  # a constraint spoils ∇L there, whatever the objective does
    names = ["the objective"] if is_bad[:nw].any() or not np.isfinite(kkt.objective_at(z, p[None])).all() else []
    if is_bad[nw:].any():
        names.append(name_rows(kkt, np.flatnonzero(is_bad[nw:])))
    return ", ".join(names)


def kinks(kkt: Kkt) -> str:
    """The functions with a kink that the problem applies to its variables."""
    nlp = kkt.nlp
    with LOCK:
        function = ca.Function("terms", [nlp.w, nlp.p], [nlp.objective, nlp.rows.h, nlp.rows.g])
        varies: dict[int, bool] = {}  # for each place in the function's memory, whether it now depends on w
        found = set()
        for k in range(min(function.n_instructions(), _MOST_INSTRUCTIONS)):
            operation, operands = function.instruction_id(k), function.instruction_input(k)
            if operation != ca.OP_OUTPUT:
                depends = operands[0] == 0 if operation == ca.OP_INPUT else any(map(varies.get, operands))
                varies |= dict.fromkeys(function.instruction_output(k), depends)
                if depends and operation in _KINKED:
                    found.add(_KINKED[operation])
    return " and ".join(sorted(found))
