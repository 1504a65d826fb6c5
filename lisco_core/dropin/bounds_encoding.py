"""Turns limits that come with each call into a document, whose limits are fixed.

A limit that has never changed is a constant of the document. One that moves becomes a parameter, in a constraint
of its own. If it also comes and goes, a second parameter s, which is 1 or 0, switches that constraint:
s (value − limit) ≤ 1 − s. Whether a row is an equality cannot be switched, so it takes another encoding.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.arrays import Mask
from lisco_core.dropin.arguments import Call
from lisco_core.dropin.problem import expressions
from lisco_core.problems.document import NO_BOUND
from lisco_core.problems.importing.from_casadi import from_casadi
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import LOCK, as_written
from lisco_core.solving import Answer

_SIGNS = np.array([-1.0, 1.0])  # of a multiplier at the low and at the high limit
_NONE = np.inf * _SIGNS[:, None]
_STORED = ("call_limits", "call_moves", "call_switches", "call_is_equality")


class CallLimits(NamedTuple):
    """The limits of the rows of g and then of x. The first three arrays have a row for low and one for high."""

    values: Vector
    moves: Mask
    switches: Mask  # sometimes there is no limit
    is_equality: Mask

    @classmethod
    def of(cls, call: Call) -> "CallLimits":
        """Entries of x that a call pins are most likely an initial state, so they move from the start."""
        values, is_equality = np.array([call.low, call.high]), call.low == call.high
        is_pinned = is_equality & (np.arange(len(is_equality)) >= len(is_equality) - len(call.x0))
        return cls(values, np.array([is_pinned, is_pinned]), np.zeros(values.shape, bool), is_equality)

    @classmethod
    def stored_in(cls, document: Mapping[str, Any]) -> "CallLimits | None":
        constants = document.get("constants", {})
        if not all(name in constants for name in _STORED):
            return None
        values, moves, switches, is_equality = (np.array(constants[name], dtype=float) for name in _STORED)
        if not values.shape == moves.shape == switches.shape == (2, *is_equality.shape):
            return None
        return cls(np.where(abs(values) < NO_BOUND, values, _NONE), moves > 0, switches > 0, is_equality > 0)

    def as_constants(self) -> dict[str, Any]:
        arrays = self._replace(values=self.values.clip(-10 * NO_BOUND, 10 * NO_BOUND))
        return {name: array.astype(float).tolist() for name, array in zip(_STORED, arrays, strict=True)}

    def has_equalities_of(self, call: Call) -> bool:
        return np.array_equal(self.is_equality, call.low == call.high)

    def covers(self, call: Call) -> bool:
        given = np.array([call.low, call.high])
        fits = (given == self.values) | self.switches | (self.moves & np.isfinite(given))
        return bool(fits.all()) and self.has_equalities_of(call)

    def widened(self, call: Call) -> "CallLimits":
        """The limits that cover this call too, which must have the same equalities."""
        given = np.array([call.low, call.high])
        return self._replace(
            moves=self.moves | (given != self.values),
            switches=self.switches | (np.isinf(given) != np.isinf(self.values)),
        )

    def loosened(self, ng: int) -> "CallLimits":
        """Where any limit of one kind moves or switches, all do. That ends a series of small widenings."""
        moves, switches = self.moves.copy(), self.switches.copy()
        is_g = np.arange(len(self.is_equality)) < ng
        for side in range(2):
            for kind in (rows & sort for rows in (is_g, ~is_g) for sort in (self.is_equality, ~self.is_equality)):
                switches[side, kind] = switches[side, kind].any()
                if moves[side, kind].any():
                    moves[side, kind] |= switches[side, kind] | np.isfinite(self.values[side, kind])
        return self._replace(moves=moves, switches=switches)


class BoundsEncoding:
    """The problem for some limits, and the way between its vectors and a call's.

    Its objective is ``scale`` times f. Its parameters are p, the limits that move, and the switches. Its constraints
    are the rows of g that have a constant limit, and then one for each limit that moves.
    """

    def __init__(self, limits: CallLimits, ng: int, scale: float) -> None:
        self.limits = limits
        self.scale = scale
        self._ng = ng
        self._constant = np.where(limits.moves, _NONE, limits.values)
        self.kept_rows = np.flatnonzero(np.isfinite(self._constant[:, :ng]).any(axis=0))
        self._side, self.moving_rows = np.nonzero(
            limits.moves & np.array([~limits.is_equality, np.ones_like(limits.is_equality)])
        )
        self._is_equality = limits.is_equality[self.moving_rows]
        self._is_switched = limits.switches[self._side, self.moving_rows]
        self.has_split_rows = not self._is_equality.all()
        self.moves_bounds = bool((self.moving_rows >= ng).any())
        self._signs_allowed = np.where(np.isfinite(self._constant), _NONE, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(state["limits"], state["_ng"], state.get("scale", 1.0))  # type: ignore[misc]

    def document(self, function: Any, name: str, x0: Vector) -> dict[str, Any]:
        ng, count, signs = self._ng, len(self.moving_rows), _SIGNS[self._side]
        with LOCK, as_written():
            x, p, f, g = expressions(function)
            kind = type(x)
            rows = ca.vertcat(g, x)
            moving, switches = kind.sym("limit", count), kind.sym("switch", int(self._is_switched.sum()))
            constraints = [rows[self.kept_rows.tolist(), 0]] if len(self.kept_rows) else []
            if count:
                on = kind.ones(count)
                if switches.numel():
                    on[np.flatnonzero(self._is_switched).tolist()] = switches
                constraints.append(on * ca.DM(signs) * (rows[self.moving_rows.tolist(), 0] - moving) - (1 - on))
            nlp = {"x": x, "p": ca.vertcat(p, moving, switches), "f": self.scale * f, "g": constraints}
            low, high = self._constant
            lbg = np.r_[low[self.kept_rows], np.where(self._is_equality, 0, -np.inf)]
            ubg = np.r_[high[self.kept_rows], np.zeros(count)]
            return from_casadi(nlp, name=name, lbx=low[ng:], ubx=high[ng:], lbg=lbg, ubg=ubg, x0=x0)

    def parameters(self, call: Call) -> Vector:
        if not len(self.moving_rows):
            return call.p
        moving = self._moving(call)
        is_on = np.isfinite(moving)
        return np.concatenate([call.p, np.where(is_on, moving, 0), is_on[self._is_switched]])

    def call_of(self, parameters: Vector) -> Call:
        """The call that gave these parameters, without its start."""
        first_switch = len(parameters) - int(self._is_switched.sum())
        first_limit = first_switch - len(self.moving_rows)
        is_on = np.ones(len(self.moving_rows), bool)
        is_on[self._is_switched] = parameters[first_switch:] > 0
        values = self.limits.values.copy()
        values[self._side, self.moving_rows] = np.where(
            is_on, parameters[first_limit:first_switch], _NONE[self._side, 0]
        )
        low = np.where(self.limits.is_equality, values[1], values[0])
        return Call(np.zeros(len(low) - self._ng), parameters[:first_limit], low, values[1], np.zeros(len(low)))

    def duals(self, call: Call) -> tuple[Vector, Vector]:
        """The call's multipliers, for the document's constraint g and the bounds of x."""
        multipliers = self.scale * call.multipliers
        constant = np.minimum(np.maximum(multipliers, self._signs_allowed[0]), self._signs_allowed[1])
        moving = _SIGNS[self._side] * multipliers[self.moving_rows] * np.isfinite(self._moving(call))
        g = np.concatenate([constant[self.kept_rows], np.where(self._is_equality, moving, moving.clip(0))])
        return g, constant[self._ng :]

    def multipliers(self, call: Call, answer: Answer) -> Vector:
        """Those of g and then of x, for the scaled objective."""
        assert answer.dual is not None
        found = answer.dual["constraints"].get("g", np.zeros(0))
        multipliers = np.concatenate([np.zeros(self._ng), answer.dual["bounds"]["x"]])
        multipliers[self.kept_rows] = found[: len(self.kept_rows)]
        if len(self.moving_rows):
            moving = _SIGNS[self._side] * np.isfinite(self._moving(call)) * found[len(self.kept_rows) :]
            np.add.at(multipliers, self.moving_rows, moving)
        return multipliers

    def _moving(self, call: Call) -> Vector:
        return np.where(self._side, call.high[self.moving_rows], call.low[self.moving_rows])
