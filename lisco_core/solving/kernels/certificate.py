"""The certificate, and the review of each iterate.

The tape multiplies sums out and adds their terms in its own order, so it rounds otherwise than the written
expressions. It may certify a point only with a margin that covers this. Otherwise the lane goes on with the literal
evaluation, which then has the last word.
"""

import math

from lisco_core.arrays import Array
from lisco_core.core.layout import Column
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.residual import evaluate, form_residual, move_onto_bounds, net, take_objective
from lisco_core.solving.kernels.state import MATRIX, Duals, System, Work
from lisco_core.solving.kernels.tape import Indices, run
from lisco_core.solving.kernels.vectors import copy, from_bits, largest, magnitude

_UNIT_ROUNDOFF = 2.0**-53
_MARGIN = 8 * _UNIT_ROUNDOFF  # of the sum of the terms' sizes
_TERMS = 4  # that an entry of the KKT matrix is taken to stand for
_DIGITS = 1e-3  # to which an error above the tolerance is right
_CLEARLY = 1e-3  # by which an objective is worse, relative to its size


@kernel
def _rounding_margin(system: System, work: Work, lane: int) -> float:
    """How much the tape's rounding may have changed the conditions, judged by the largest term in them.

    The tape's sums show their terms. Those inside its programs are about the KKT matrix's entries times z.
    """
    rounding, state, z = system.rounding, work.lane[lane], work.values[lane]
    in_sums = in_programs = 0
    for k in range(len(rounding.magnifications)):
        in_sums = max(in_sums, magnitude(z[k] * rounding.magnifications[k] if rounding.magnifications[k] else 0.0))
    if not state.newton + state.learned:
        run(system.tape, MATRIX, z, work.entries)
    entries = rounding.nominal_entries if state.learned and not state.newton else work.entries
    for i in range(len(rounding.row)):
        size = max(abs(z[rounding.row[i]]), abs(z[rounding.column[i]]))
        in_programs = max(in_programs, magnitude(entries[i] * size))
    return _MARGIN * (from_bits(in_sums) + _TERMS * from_bits(in_programs))


@kernel
def _complementarity_weight(system: System, z: Array) -> float:
    """The most that the KKT error multiplies a condition by. A bound's distance is exact, and does not count."""
    top = magnitude(1.0)
    for k in range(system.nz):
        top = max(top, magnitude(z[k] * system.rounding.is_constraint[k]))
    return from_bits(top)


@kernel
def _slope_rounding(system: System, work: Work, lane: int) -> float:
    """How far ∇L moves with the last bit of the constraints' varying slopes, which no sum can make exact."""
    rounding, z, sizes = system.rounding, work.values[lane], work.spare[: system.nw]
    run(system.tape, MATRIX, z, work.entries)
    for k in range(system.nw):
        sizes[k] = 0.0
    for i in range(len(rounding.row)):
        if rounding.row[i] >= system.nw and z[rounding.row[i]]:
            sizes[rounding.column[i]] += abs(work.entries[i] * z[rounding.row[i]])
    return _UNIT_ROUNDOFF * largest(sizes)


@kernel
def certify(system: System, work: Work, lanes: Indices, row: Array, tol: float) -> bool:
    """Write the certificate of the one lane in ``lanes``, whose conditions are up to date, into its row.

    It is of the numbers that go out. An answer has one signed multiplier for both sides of a limit, and a certified
    one lies within its bounds, so the conditions are evaluated again if either changes z.
    """
    lane, z, state = lanes[0], work.values[lanes[0]], work.lane[lanes[0]]
    moved = state.error <= tol and not state.is_untouched and move_onto_bounds(system, z, tol)
    if state.unnetted:
        net(system, work, lane)
        copy(work.spare, z[system.first_lam :], len(system.partner))
    if state.unnetted or moved:
        evaluate(system, work, lanes, math.inf)
    if not state.is_literal and state.error < math.inf:
        room = tol - state.error if state.error <= tol else _DIGITS * (state.error - tol)
        if not _rounding_margin(system, work, lane) * _complementarity_weight(system, z) <= room:
            state.is_literal = 1
            evaluate(system, work, lanes, math.inf)
    stationarity, error = state.stationarity, state.error
    if error <= tol and state.is_literal:
        bound = stationarity + _slope_rounding(system, work, lane)
        if not bound <= tol:
            error = stationarity = bound
    finite = math.isfinite(take_objective(system, work, lane, row)) and math.isfinite(largest(z[: system.nz]))
    certified = finite and error <= tol
    row[Column.STATIONARITY.value], row[Column.PRIMAL_FEASIBILITY.value] = stationarity, state.primal
    row[Column.DUAL_FEASIBILITY.value], row[Column.COMPLEMENTARITY.value] = state.dual, state.complementarity
    row[Column.KKT_ERROR.value], row[Column.CERTIFIED.value] = error if finite else math.nan, certified
    return certified


@kernel
def is_uphill(system: System, work: Work, lane: int, objective: float) -> bool:
    """Whether the iterate is clearly worse than the caller's start. If so, the route ends.

    The start is charged for its violation at the present multipliers, which no convex problem's solution exceeds.
    """
    state, z, size = work.lane[lane], work.values[lane], 0.0
    if state.first_objective < objective:
        for k in range(system.nw, system.nz):
            size += abs(z[k])
        rise = objective - state.first_objective - size * state.first_violation
        if rise > _CLEARLY * (1 + abs(state.first_objective)) + system.nz * state.complementarity:
            state.is_uphill, state.limit = 1, 0
    return state.is_uphill != 0


@kernel
def record(system: System, duals: Duals, work: Work, lane: int, row: Array) -> None:
    """Trace the iterate, and keep it if it is the best."""
    state = work.lane[lane]
    steps = state.learned + state.newton
    if (state.error < state.best_error and not state.is_uphill) or not steps:
        state.best_error = math.inf if math.isnan(state.error) else state.error
        state.best_learned, state.best_newton = state.learned, state.newton
        copy(work.values[lane], work.best[lane], system.nz)
    if duals.trace_start + steps < len(row):
        row[duals.trace_start + steps] = state.error


@kernel
def review(system: System, duals: Duals, work: Work, lanes: Indices, row: Array, tol: float) -> bool:
    """Judge the new iterate of the one lane in ``lanes``: certify it if it can be, and record it."""
    lane, state = lanes[0], work.lane[lanes[0]]
    steps = state.learned + state.newton
    is_slow = steps and not state.is_literal and tol < state.error > state.best_error / 2
    if is_slow and _rounding_margin(system, work, lane) > state.error:  # what is left may be the tape's rounding
        state.is_literal = 1
        evaluate(system, work, lanes, tol)
    if state.error <= tol:
        sign = math.copysign(1.0, system.objective_factor)
        state.certified = certify(system, work, lanes, row, tol)
        state.certified &= not is_uphill(system, work, lane, sign * row[Column.OBJECTIVE.value])
        state.error = row[Column.KKT_ERROR.value]
        state.norm = 0.0 if state.certified else form_residual(system, work, lane)
    record(system, duals, work, lane, row)
    return state.certified != 0
