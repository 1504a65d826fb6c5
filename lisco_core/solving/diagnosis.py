"""Why a solve failed, in the names of the user's document."""

from collections.abc import Iterable

import casadi as ca
import numpy as np

from lisco_core.problems.inputs.values import entry_name
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.kkt import Kkt

_MOST_NAMES = 6


def row_name(kkt: Kkt, row: int) -> str:
    """What the user calls a row of (h, g)."""
    nlp = kkt.nlp
    entry = int(nlp.rows.dual[row])
    if entry < kkt.constraint_count:
        return entry_name(nlp.constraints, entry)
    side = "fixed value" if row < kkt.first_lam - kkt.nw else "upper bound" if nlp.rows.sign[row] > 0 else "lower bound"
    return f"the {side} of {entry_name(nlp.variables, entry - kkt.constraint_count)}"


def name_rows(kkt: Kkt, rows: Iterable[int]) -> str:
    """The first few rows by name. Each named constraint appears once before any appears twice."""
    names = list(dict.fromkeys(row_name(kkt, row) for row in rows))
    seen: dict[str, int] = {}
    turn = {}
    for name in names:
        stem = name.partition("[")[0]
        turn[name] = seen[stem] = seen.get(stem, 0) + 1
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(sorted(names, key=turn.__getitem__)[:_MOST_NAMES]) + more


def conflict(kkt: Kkt, z: Array, p: Array, tolerance: float) -> str:
    """The message for a point of least violation.

    There IPOPT's multipliers weigh the constraints whose gradients cancel, so those are the ones in conflict.
    """
    values = kkt.conditions_at(z[None], p[None])[0, kkt.nw :]
    is_equality = np.arange(len(values)) < kkt.first_lam - kkt.nw
    violation = np.nan_to_num(np.where(is_equality, abs(values), values))
    worst = np.argsort(-violation, kind="stable")
    violated = worst[violation[worst] > max(tolerance, 1e-6 * violation[worst[0]])]
    lengths = abs(kkt.symmetric(kkt.entries(z[None], p[None])[0])[kkt.nw :]).max(axis=1).toarray()
    force = np.nan_to_num(abs(z[kkt.nw :]) * lengths) * (violation > -1e-3 * (1 + violation.max()))
    pushing = np.argsort(-force, kind="stable")
    pushing = pushing[force[pushing] > 1e-3 * force.max()]
    return (
        f"No feasible point was found (locally). In conflict: {name_rows(kkt, [*violated, *pushing])}. "
        f"The largest violation is {violation[worst[0]]:.3g}, of {row_name(kkt, worst[0])}."
    )


def undefined(kkt: Kkt, w: Array, p: Array) -> str:
    """The expressions whose value or derivative is not finite at w."""
    nlp = kkt.nlp
    with LOCK:
        terms = ca.vertcat(nlp.objective, nlp.rows.h, nlp.rows.g)
        slopes = ca.jtimes(terms, nlp.w, ca.SX.ones(kkt.nw))
        values = ca.Function("terms", [nlp.w, nlp.p], [ca.densify(terms + slopes)])(w, p)
    bad = np.flatnonzero(~np.isfinite(values.full().ravel()))
    names = ["the objective"] if 0 in bad else []
    if (bad > 0).any():
        names.append(name_rows(kkt, bad[bad > 0] - 1))
    return ", ".join(names)
