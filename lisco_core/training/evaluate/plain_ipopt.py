"""IPOPT as a user would run it without LISCO, for the report to compare with. The fallback is stricter and slower."""

import time
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.errors import LimitError
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.problems.build import build_nlp
from lisco_core.problems.calls import written_out
from lisco_core.problems.ipopt_options import QUIET_IPOPT
from lisco_core.problems.nlp import constants
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving import Solver
from lisco_core.solving.engine import judging
from lisco_core.training.evaluate.measuring import Outcomes, Tick, clock

_OPTIONS = QUIET_IPOPT | {"ipopt.tol": DEFAULT_TOLERANCE}
_SET_UP_S = 2e-5  # that CasADi takes to differentiate, for each operation of one evaluation


def time_ipopt(
    solver: Solver, points: Array, seconds: float, set_up_s: float, fewest: int, tick: Tick, starts: Array | None = None
) -> Outcomes:
    """As many points as there is time for, or ``fewest``, from ``starts`` or the guess. None if setting up is slow.

    ``certified`` is IPOPT's own claim of success, and ``error`` our certificate's measure of its point.
    """
    kkt, nlp = solver.kkt, solver.nlp
    rows: list[tuple[Any, ...]] = []
    if _SET_UP_S * kkt.operations > set_up_s:
        return Outcomes.of(rows)
    if nlp.document is not None:
        try:
            with written_out():  # calls would slow it
                nlp = build_nlp(nlp.document)
        except LimitError:
            return Outcomes.of(rows)
    with LOCK:
        # A limit that is an expression has to be a row of its own. Constant ones stay as the user wrote them.
        low, high = constants(nlp.low), constants(nlp.high)
        moving = [np.flatnonzero(np.isnan(side)) for side in (low, high)]
        fixed = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        gaps = (nlp.body, nlp.body - nlp.low, nlp.body - nlp.high)
        g = ca.vertcat(ca.SX(0, 1), *(gap[i.tolist()] for gap, i in zip(gaps, (fixed, *moving), strict=True) if len(i)))
        problem = {"x": nlp.w, "p": nlp.p, "f": ca.densify(nlp.objective), "g": ca.densify(g)}
        ipopt = ca.nlpsol(
            "plain",
            "ipopt",
            problem,
            _OPTIONS | {"ipopt.max_wall_time": max(seconds / (2 if starts is None else 8), 0.25)},
        )
    counts = [len(side) for side in moving]
    arguments = {
        "lbx": nlp.lower,
        "ubx": nlp.upper,
        "lbg": np.r_[np.where(np.isnan(low), -np.inf, low)[fixed], np.repeat([0, -np.inf], counts)],
        "ubg": np.r_[np.where(np.isnan(high), np.inf, high)[fixed], np.repeat([np.inf, 0], counts)],
    }
    arguments = {name: ca.DM(value) for name, value in arguments.items()}
    deadline = time.monotonic() + seconds
    for k, p in enumerate(points):
        arguments["x0"] = ca.DM((kkt.start(p) if starts is None else starts[k])[: kkt.nw])
        began = clock()
        result = ipopt(p=p, **arguments)
        took, stats = clock() - began, ipopt.stats()
        w, on_rows, on_bounds = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        dual = np.r_[np.bincount(np.r_[fixed, *moving], on_rows, kkt.constraint_count), on_bounds]
        error = solver.engine.solve(p, kkt.point(w, dual), judging(DEFAULT_TOLERANCE))[Column.KKT_ERROR]
        objective = float(result["f"]) if stats["success"] else np.inf
        status = "time_limit" if stats["return_status"] == "Maximum_WallTime_Exceeded" else ""
        rows.append((stats["success"], stats.get("iter_count", 0), took, error, objective, status))
        tick()
        if len(rows) >= fewest and time.monotonic() > deadline:
            break
    return Outcomes.of(rows)
