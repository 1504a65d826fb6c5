"""The one form that every problem takes, whatever document it came from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.problems.blocks import Block, Vector
from lisco_core.problems.start import Start
from lisco_core.problems.step_check import StepCheck
from lisco_core.problems.symbolic import as_written


class Stages(NamedTuple):
    """Where each part of an MPC problem lies in time, for solvers that exploit it."""

    of_variable: NDArray[np.int64]  # the stage, 0 to horizon, of each entry of w
    is_state: NDArray[np.bool_]
    of_constraint: NDArray[np.int64]  # the stage of each entry of body
    is_dynamics: NDArray[np.bool_]  # the row is x[k + 1] − f(x[k], u[k]), and its stage is k


class Rows(NamedTuple):
    """The constraints and the bounds as the paper has them: h = 0 and g ≤ 0.

    Row i of (h, g) adds ``sign[i]`` times its multiplier to entry ``dual[i]`` of the users' dual vector,
    which lists the constraints and then the variables' bounds. A two-sided limit gives two rows of g.
    """

    h: ca.SX
    g: ca.SX
    dual: NDArray[np.int64]
    sign: Vector


@dataclass(frozen=True, eq=False)
class Nlp:
    """Minimise ``objective`` over ``w``, subject to ``low ≤ body ≤ high`` and ``lower ≤ w ≤ upper``.

    All expressions are dense CasADi columns. ``low`` and ``high`` may depend on ``p`` and ``w``, and are the
    constants ∓inf where there is no limit. An equality has the same finite constant on both sides.
    """

    name: str
    w: ca.SX
    p: ca.SX
    objective: ca.SX  # already negated when the document maximises
    maximize: bool
    body: ca.SX
    low: ca.SX
    high: ca.SX
    lower: Vector
    upper: Vector
    initial: Vector  # where there is a ``start``, its value at typical parameters
    parameter_lower: Vector  # these three are NaN where the document gives nothing
    parameter_upper: Vector
    parameter_default: Vector
    variables: tuple[Block, ...]  # each kind sorted by name, so that the order of keys means nothing
    parameters: tuple[Block, ...]
    constraints: tuple[Block, ...]
    stages: Stages | None = None
    warnings: tuple[str, ...] = ()
    document: Any = None  # the Document that it was built from
    answer_warnings: tuple[str, ...] = ()  # those of the warnings that every answer repeats
    start: Start | None = None  # where the guess is not constant
    step_check: StepCheck | None = None  # where the dynamics are integrated by collocation

    @cached_property
    def rows(self) -> Rows:
        value = ca.vertcat(self.body, self.w)
        low, high = ca.vertcat(self.low, ca.SX(self.lower)), ca.vertcat(self.high, ca.SX(self.upper))
        fixed_low, fixed_high = (
            np.r_[constants(self.low), self.lower],
            np.r_[constants(self.high), self.upper],
        )
        is_equality = fixed_low == fixed_high
        equal = np.flatnonzero(is_equality)
        above = np.flatnonzero(~is_equality & (fixed_high != np.inf))
        below = np.flatnonzero(~is_equality & (fixed_low != -np.inf))
        with as_written():
            h = take(value, equal) - take(high, equal)
            g = ca.vertcat(take(value, above) - take(high, above), take(low, below) - take(value, below))
        return Rows(
            h=h,
            g=g,
            dual=np.r_[equal, above, below],
            sign=np.r_[np.ones(len(equal) + len(above)), -np.ones(len(below))],
        )

    @property
    def sampling_box(self) -> tuple[Vector, Vector]:
        """The ranges to sample from. An entry without a range stays at its default."""
        lower, upper, default = self.parameter_lower, self.parameter_upper, self.parameter_default
        is_ranged = np.isfinite(lower) & np.isfinite(upper)
        return np.where(is_ranged, lower, default), np.where(is_ranged, upper, default)

    @property
    def is_controller(self) -> bool:
        return self.document is not None and self.document.kind == "mpc"

    @property
    def unknowns(self) -> int:
        """The length of z = (w, ν, λ)."""
        return int(self.w.numel()) + len(self.rows.dual)


def constants(column: ca.SX) -> Vector:
    """The value of each constant entry, and NaN for the others."""
    return np.array([float(e) if e.is_constant() else np.nan for e in column.nonzeros()], dtype=float)


def take(column: ca.SX, index: NDArray[np.int64]) -> ca.SX:
    """The chosen entries as a column, also when there are none."""
    return column[index.tolist(), 0] if len(index) else ca.SX(0, 1)
