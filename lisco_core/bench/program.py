"""A problem as CasADi's own solvers want it: bounds as bounds, and a two-sided limit as one row."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.problems.inputs.values import unflatten
from lisco_core.problems.nlp import Nlp, Vector, constants, take


class Point(NamedTuple):
    """A primal-dual point in the users' order and signs."""

    w: Vector
    constraints: Vector
    bounds: Vector


class Program:
    """``staged`` orders an MPC problem in time, as x₀, u₀, x₁, ..., with each stage's dynamics first."""

    def __init__(self, nlp: Nlp, staged: bool) -> None:
        self.nlp = nlp
        self._variables, rows = np.arange(nlp.w.numel()), np.arange(nlp.body.numel())
        if staged and (stages := nlp.stages):
            self._variables = np.lexsort((~stages.is_state, stages.of_variable))
            rows = np.lexsort((~stages.is_dynamics, stages.of_constraint))

        # A limit that depends on the variables cannot be passed as a number, so it gets a row of its own.
        low_moves: list[bool]
        high_moves: list[bool]
        low_moves, high_moves = (
            ca.which_depends(side, nlp.w, 1, True) if len(rows) else [] for side in (nlp.low, nlp.high)
        )
        bodies, lows, highs = (column.nonzeros() for column in (nlp.body, nlp.low, nlp.high))
        entries: list[tuple[int, Any, Any, Any]] = []
        for i in rows.tolist():
            low, high = -np.inf if low_moves[i] else lows[i], np.inf if high_moves[i] else highs[i]
            if not (_is_absent(low) and _is_absent(high)):
                entries.append((i, bodies[i], low, high))
            if low_moves[i]:
                entries.append((i, bodies[i] - lows[i], 0.0, np.inf))
            if high_moves[i]:
                entries.append((i, bodies[i] - highs[i], -np.inf, 0.0))
        self._rows = np.array([entry[0] for entry in entries], dtype=np.int64)
        g, low, high = (ca.vertcat(ca.SX(0, 1), *(ca.SX(e[k]) for e in entries)) for k in (1, 2, 3))

        self.symbols = {
            "x": take(nlp.w, self._variables),
            "p": nlp.p,
            "f": ca.densify(nlp.objective),
            "g": ca.densify(g),
        }
        self.is_equality = constants(low) == constants(high)
        self._has_low, self._has_high = constants(low) != -np.inf, constants(high) != np.inf
        self._is_split = np.bincount(self._rows, minlength=len(rows))[self._rows] > 1
        self._limits = ca.Function("limits", [nlp.p], [ca.densify(low), ca.densify(high)])
        self._objective = ca.Function("objective", [nlp.w, nlp.p], [nlp.objective])

    def constant_derivatives(self) -> tuple[bool, bool, bool]:
        """Whether the equalities' Jacobian, the inequalities' Jacobian and the Hessian are constant."""
        x, f, g = (self.symbols[name] for name in "xfg")
        curved = np.array(ca.which_depends(g, x, 2, True) if g.numel() else [], dtype=bool)
        quadratic = not any(ca.which_depends(ca.gradient(f, x), x, 2, True))
        equal = self.is_equality
        return not curved[equal].any(), not curved[~equal].any(), quadratic and not curved.any()

    def arguments(self, p: Vector, start: Point | None, margin: float = 0.0) -> list[Vector]:
        """The inputs of an ``nlpsol``, in its order. Without ``start``, they begin at the document's guess.

        ``margin`` moves the limits of inequalities inwards, by that share of their size or of 1.
        """
        nlp, order = self.nlp, self._variables
        start = start or Point(nlp.initial, np.zeros(nlp.body.numel()), np.zeros(len(order)))
        low, high = (side.full().ravel() for side in self._limits(p))
        signs = np.where(self._has_low, -np.inf, 0), np.where(self._has_high, np.inf, 0)
        multipliers = start.constraints[self._rows]
        multipliers = np.where(self._is_split, multipliers.clip(*signs), multipliers)
        limits = *_narrowed(nlp.lower[order], nlp.upper[order], margin), *_narrowed(low, high, margin)
        return [np.array(a, dtype=float) for a in (start.w[order], p, *limits, start.bounds[order], multipliers)]

    def previous(self, flat: Vector, shifted: bool) -> Point:
        """A solution from its three parts in one vector, perhaps moved one step on in time with its last repeated."""
        nlp = self.nlp
        point = Point(*np.split(flat.copy(), np.cumsum([nlp.w.numel(), nlp.body.numel()])))
        if not shifted:
            return point
        horizon, multipliers = nlp.document.horizon, unflatten(nlp.constraints, point.constraints)
        for name in nlp.document.states:
            multipliers[f"{name}_initial"][...] = multipliers[f"{name}_dynamics"][0]
        for part, blocks in zip(point, (nlp.variables, nlp.constraints, nlp.variables), strict=True):
            for name, rows in unflatten(blocks, part).items():
                if rows.shape[:1] in ((horizon,), (horizon + 1,)) and not name.endswith("_initial"):
                    rows[:-1] = rows[1:].copy()
        return point

    def point(self, x: Vector, lam_g: Vector, lam_x: Vector) -> Point:
        nlp, back = self.nlp, np.argsort(self._variables)
        is_free = np.isinf(nlp.lower) & np.isinf(nlp.upper)  # some QP solvers leave rounding noise there
        constraints = np.bincount(self._rows, lam_g, nlp.body.numel()).astype(float)
        return Point(x[back], constraints, np.where(is_free, 0.0, lam_x[back]))

    def objective(self, w: Vector, p: Vector) -> float:
        return float(self._objective(w, p))


def _narrowed(low: Vector, high: Vector, margin: float) -> tuple[Vector, Vector]:
    up, down = (margin * np.maximum(abs(np.where(np.isfinite(side), side, 0)), 1) for side in (low, high))
    has_room = low + up < high - down
    return low + has_room * up, high - has_room * down


def _is_absent(limit: Any) -> bool:
    limit = ca.SX(limit)
    return bool(limit.is_constant() and np.isinf(float(limit)))
