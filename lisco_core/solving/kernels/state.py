"""What the kernels are given: the problem, the request, and memory to work in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array
from lisco_core.solving.kernels.clock import now
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.literal import Literal, LiteralWork
from lisco_core.solving.kernels.tape import Indices, LinearPart, Tape

CONDITIONS, OBJECTIVE, MATRIX = range(3)  # the functions on a system's tape


class Bounds(NamedTuple):
    """The rows of h and g that are bounds of variables."""

    row: Indices  # the place of its multiplier in z
    variable: Indices
    limit: Array
    sign: Array  # 1 for an upper bound, −1 for a lower one, and 0 for a fixed variable


class Rounding(NamedTuple):
    """What shows how large the terms of the conditions are."""

    magnifications: Array  # of each of the tape's values
    row: Indices  # of the KKT matrix's varying entries
    column: Indices
    nominal_entries: Array  # those, at the model's nominal point
    is_constraint: Array  # for each entry of z, 1 if it is the multiplier of an inequality that is no bound


class System(NamedTuple):
    """The KKT conditions of one problem, and the units in which the solver sees them."""

    tape: Tape  # of (z, p): the conditions (∇L, h, g), the objective, and the entries of the KKT matrix
    linear: LinearPart  # of the conditions
    literal: Literal
    bounds: Bounds
    rounding: Rounding
    nw: int
    first_lam: int  # where λ begins in z
    nz: int
    partner: Indices  # for each inequality, the other side of its two-sided limit, or itself
    z_unit: Array  # the solver sees z / z_unit
    per_unit: Array  # 1 / z_unit
    r_factor: Array  # and the conditions times r_factor
    objective_factor: float  # and the objective times this, which is negative to maximise
    epsilon: float  # ε and ρ of the Fischer–Burmeister function
    rho: float


class Duals(NamedTuple):
    """How (ν, λ) become the users' signed multipliers."""

    entry: Indices
    sign: Array
    trace_start: int  # in a row of the table; the multipliers end there


# The scalars of one instance while it is being solved.
LANE = np.dtype(
    [
        ("norm", "f8"),  # ‖r‖ in the solver's units
        ("error", "f8"),  # the KKT error in the user's units
        ("stationarity", "f8"),  # and its four parts
        ("primal", "f8"),
        ("dual", "f8"),
        ("complementarity", "f8"),
        ("best_error", "f8"),
        ("anchor_norm", "f8"),
        ("alpha", "f8"),
        ("length", "f8"),  # of the stored factor's step
        ("deadline", "f8"),
        ("objective", "f8"),  # as it is minimised, while the evaluation is literal
        ("first_objective", "f8"),  # at the caller's start, or infinity
        ("first_violation", "f8"),
        ("is_uphill", "i8"),  # whether the steps have led to a point that is clearly worse than that
        ("is_literal", "i8"),  # whether the conditions come from the literal evaluation, and not from the tape
        ("is_untouched", "i8"),
        ("stages", "i8"),  # a bit for each of the route's that has run
        ("factor", "i8"),  # the stored factor that serves it
        ("remembered", "i8"),  # learned steps in the history
        ("limit", "i8"),  # the count of all steps at which the present stage must end
        ("idle", "i8"),  # steps since the anchor last moved
        ("learned", "i8"),
        ("newton", "i8"),
        ("best_learned", "i8"),  # the two counts when the best point was found
        ("best_newton", "i8"),
        ("unnetted", "i8"),  # whether an answer would have other multipliers than z
        ("certified", "i8"),
    ]
)


@kernel
def is_past(deadline: float) -> bool:
    return deadline < np.inf and now() > deadline


@kernel
def may_step(state: Any) -> bool:
    """Whether the present stage has a step and time left for this lane."""
    return state.learned + state.newton < state.limit and not is_past(state.deadline)


class Work(NamedTuple):
    """Memory for a few instances at a time, one row ("lane") each. Never shared between threads."""

    values: Array  # the tape's values, which begin with z and p
    conditions: Array  # (∇L, h, g) in the user's units
    r: Array
    anchor: Array  # the point that a stage backs up to
    best: Array  # the point with the least KKT error so far
    dphi_dg: Array  # the paper's C and D. These four serve one lane at a time
    dphi_dlam: Array
    scaled_lam: Array  # in the warm interior stage
    spare: Array
    entries: Array  # of the KKT matrix, where it was last taken
    literal: LiteralWork
    lane: NDArray[Any]
    live: Indices  # the lanes that are still iterating
