"""The one compiled call that takes parameters to a certificate."""

import math
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import HEAD, Column, Ending, Given, Kind, Plan
from lisco_core.solving.kernels.borrowed import as_table, as_vector
from lisco_core.solving.kernels.certificate import certify, review
from lisco_core.solving.kernels.clock import now
from lisco_core.solving.kernels.interior import interior, leave_saddle
from lisco_core.solving.kernels.jit import entry, kernel
from lisco_core.solving.kernels.learned import learned
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.networks import Networks, NetworkWork, predict, recall
from lisco_core.solving.kernels.newton import newton, shrink_multipliers
from lisco_core.solving.kernels.residual import NEVER, evaluate, take_objective
from lisco_core.solving.kernels.state import Duals, System, Work
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy
from lisco_core.solving.kernels.warm import warm


class Parts(NamedTuple):
    system: System
    duals: Duals
    nets: Networks
    matrix: Matrix
    work: Work
    network_work: NetworkWork
    newton_work: NewtonWork


@kernel
def _range_flag(nets: Networks, p: Array) -> float:
    flag = 0.0
    for i in range(len(nets.p_lower)):
        if not math.isfinite(p[i]):
            return math.nan
        if p[i] < nets.p_lower[i] or p[i] > nets.p_upper[i]:
            flag = 1.0
    return flag


@kernel
def _write_answer(system: System, duals: Duals, work: Work, lane: int, row: Array, z_start: int) -> None:
    state, z = work.lane[lane], work.values[lane]
    row[Column.LEARNED.value], row[Column.NEWTON.value] = state.learned, state.newton
    row[Column.FOUND_BY.value] = 2 if state.best_newton else 1 if state.best_learned else 0
    row[Column.STAGES.value] = state.stages
    copy(z, row[z_start:], system.nz)
    dual, multipliers = row[z_start + system.nz : duals.trace_start], z[system.nw :]
    for i in range(len(dual)):
        dual[i] = 0.0
    for i in range(len(duals.entry)):
        dual[duals.entry[i]] += duals.sign[i] * multipliers[i]


@kernel
def _start(parts: Parts, table: Array, stage: Array, lanes: Indices, enough: float) -> None:
    """Set z of each lane as a starting stage says, and evaluate there."""
    system, nets, work = parts.system, parts.nets, parts.work
    if stage[0] == Kind.PREDICTOR.value:
        predict(system, nets, work, parts.network_work, lanes)
    elif stage[0] == Kind.NEAREST.value:
        recall(system, nets, work, parts.network_work, lanes, int(stage[2]))
    else:
        for lane in lanes:
            copy(table[lane][HEAD + len(nets.p_center) :], work.values[lane], system.nz)
    evaluate(system, work, lanes, enough)


@kernel
def _follow(parts: Parts, table: Array, plan: Plan, first_stage: int, lanes: Indices) -> int:
    """Take the one lane in ``lanes`` through the stages that work on one instance at a time."""
    system, duals, matrix, work, own = parts.system, parts.duals, parts.matrix, parts.work, parts.newton_work
    row, state, ending = table[lanes[0]], work.lane[lanes[0]], Ending.NEAR.value
    for k in range(first_stage, len(plan.stages)):
        if state.certified or state.is_uphill or ending == Ending.INFEASIBLE.value:
            break
        stage, steps_before = plan.stages[k], state.newton
        state.limit = min(state.learned + state.newton + int(stage[1]), plan.max_iterations)
        if stage[0] <= Kind.NEAREST.value:
            # A later start is not reviewed, so whatever is certified from here on is a Newton step's.
            _start(parts, table, stage, lanes, NEVER)
            ending = Ending.NEAR.value
        elif ending != Ending.NEAR.value or not state.norm < np.inf:
            ending = Ending.STALLED.value
        elif stage[0] == Kind.SEMISMOOTH.value:
            shift = newton(system, duals, matrix, work, own, lanes, row, plan, stage[2])
            if state.certified and shift > 0:
                leave_saddle(system, duals, matrix, work, own, lanes, row, plan, shift)
        elif stage[0] == Kind.WARM.value:
            ending = warm(system, duals, matrix, work, own, lanes, row, plan, stage[2])
        else:
            ending = interior(system, duals, matrix, work, own, lanes, row, plan, int(stage[2]))
        was_certified = state.certified
        if state.newton > steps_before and stage[0] != Kind.INTERIOR.value and not state.is_uphill:
            shrink_multipliers(system, duals, matrix, work, own, lanes, row, plan)
        state.stages |= (stage[0] <= Kind.NEAREST.value or state.newton > steps_before) << k
        if was_certified:
            break
    return ending


@kernel
def _solve_block(parts: Parts, table: Array, plan: Plan) -> None:
    """Solve as many rows as there are lanes: together through the networks, one by one through Newton."""
    system, duals, nets, work = parts.system, parts.duals, parts.nets, parts.work
    began, count, nz, z_start = now(), len(table), system.nz, HEAD + len(nets.p_center)
    given = plan.stages[0, 2] if plan.stages[0, 0] == Kind.GIVEN.value else Given.START.value
    for lane in range(count):
        row, state = table[lane], work.lane[lane]
        state.learned = state.newton = state.certified = state.is_uphill = state.is_literal = 0
        state.is_untouched = given == Given.UNTOUCHED.value
        state.first_objective = math.inf
        work.live[lane] = lane
        row[Column.OUTSIDE.value] = _range_flag(nets, row[HEAD:])
        copy(row[HEAD:], work.values[lane][nz:], z_start - HEAD)
    _start(parts, table, plan.stages[0], work.live[:count], plan.tolerance)
    for lane in range(count):
        state = work.lane[lane]
        is_solved = review(system, duals, work, work.live[lane : lane + 1], table[lane], plan.tolerance)
        if given == Given.INITIAL.value and not is_solved:
            state.first_objective, state.first_violation = take_objective(system, work, lane, table[lane]), state.primal
    learns = len(plan.stages) > 1 and plan.stages[1, 0] == Kind.LEARNED.value
    if learns:
        deadline = began + count * plan.seconds
        learned(system, duals, nets, parts.matrix, work, parts.network_work, parts.newton_work, table, plan, deadline)
    finished = now()
    share = (finished - began) / count
    lanes = work.live[:1]
    for lane in range(count):
        row, state, z = table[lane], work.lane[lane], work.values[lane]
        lanes[0], began = lane, finished - share
        if not state.certified and state.learned and state.idle:
            copy(work.anchor[lane], z, nz)
            evaluate(system, work, lanes, NEVER)
        state.deadline = began + plan.seconds
        state.stages = 3 if state.learned else 1
        row[Column.ENDING.value] = ending = _follow(parts, table, plan, 1 + learns, lanes)
        if not state.certified:
            if ending == Ending.INFEASIBLE.value:  # the last point is the evidence
                state.best_newton = state.newton
            else:
                copy(work.best[lane], z, nz)
            evaluate(system, work, lanes, NEVER)
            certify(system, work, lanes, row, plan.tolerance)
        _write_answer(system, duals, work, lane, row, z_start)
        finished = now()
        row[Column.SECONDS.value] = finished - began


@kernel
def _solve_table(parts: Parts, table: Array, plan: Plan) -> bool:
    lanes, usual = len(parts.work.live), True
    for first in range(0, len(table), lanes):
        _solve_block(parts, table[first : first + lanes], plan)
    for row in table:
        usual &= row[Column.CERTIFIED.value] == 1 and row[Column.OUTSIDE.value] >= 0
    return usual


@entry
def solve_table(parts: Parts, p: Any, table: Any, plan: tuple[Any, int, float, float]) -> bool:
    """Solve every row of the table in place. Returns whether all had finite parameters and are certified.

    The arrays are borrowed. Unless it is empty, p goes into the first row beforehand,
    which takes less time here than in NumPy.
    """
    rows, first = as_table(table), as_vector(p)
    copy(first, rows[0][HEAD:], len(first))
    return _solve_table(parts, rows, Plan(as_table(plan[0]), plan[1], plan[2], plan[3]))
