"""The one compiled call that takes parameters to a certificate."""

import math
from typing import NamedTuple

import numpy as np

from lisco_core.solving.kernels.clock import now
from lisco_core.solving.kernels.dense import copy
from lisco_core.solving.kernels.interior import interior
from lisco_core.solving.kernels.jit import entry, kernel
from lisco_core.solving.kernels.learned import learned
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.networks import Networks, NetworkWork, predict
from lisco_core.solving.kernels.newton import newton
from lisco_core.solving.kernels.residual import certify, evaluate, review
from lisco_core.solving.kernels.state import HEAD, Column, Duals, Plan, Start, System, Work
from lisco_core.solving.kernels.tape import Array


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
    copy(z, row[z_start:], system.nz)
    dual, multipliers = row[z_start + system.nz : duals.trace_start], z[system.nw :]
    for i in range(len(dual)):
        dual[i] = 0.0
    for i in range(len(duals.entry)):
        dual[duals.entry[i]] += duals.sign[i] * multipliers[i]


@kernel
def _solve_block(parts: Parts, table: Array, plan: Plan) -> None:
    """Solve as many rows as there are lanes: together through the networks, one by one through Newton."""
    system, duals, nets, work = parts.system, parts.duals, parts.nets, parts.work
    began, count, nz, z_start = now(), len(table), system.nz, HEAD + len(nets.p_center)
    for lane in range(count):
        row, state = table[lane], work.lane[lane]
        state.learned = state.newton = state.certified = 0
        work.live[lane] = lane
        row[Column.OUTSIDE.value] = _range_flag(nets, row[HEAD:])
        copy(row[HEAD:], work.values[lane][nz:], z_start - HEAD)
        if plan.start == Start.GIVEN:
            copy(row[z_start:], work.values[lane], nz)
    if plan.start == Start.PREDICTED:
        predict(system, nets, work, parts.network_work, work.live[:count])
    evaluate(system, work, work.live[:count])
    for lane in range(count):
        review(system, duals, work, work.live[lane : lane + 1], table[lane], plan.tolerance)
    if plan.learned_steps:
        learned(system, duals, nets, work, parts.network_work, table, plan, began + count * plan.seconds)
    finished = now()
    share = (finished - began) / count
    lanes = work.live[:1]
    for lane in range(count):
        row, state, z = table[lane], work.lane[lane], work.values[lane]
        lanes[0], began = lane, finished - share
        if not state.certified and plan.newton_steps:
            if state.learned and state.idle:
                copy(work.anchor[lane], z, nz)
                evaluate(system, work, lanes)
            state.deadline = began + plan.seconds
            promising = state.norm < np.inf
            if promising and plan.interior_steps:
                promising = interior(system, duals, parts.matrix, work, parts.newton_work, lanes, row, plan)
            if promising:
                newton(system, duals, parts.matrix, work, parts.newton_work, lanes, row, plan)
        if not state.certified:
            copy(work.best[lane], z, nz)
            evaluate(system, work, lanes)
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
def solve_table(parts: Parts, p: Array, table: Array, plan: tuple[int, int, int, int, int, int, float, float]) -> bool:
    """Solve every row of the table in place. Returns whether all had finite parameters and are certified.

    Unless it is empty, p goes into the first row beforehand, which takes less time here than in NumPy.
    """
    copy(p, table[0][HEAD:], len(p))
    return _solve_table(parts, table, Plan(*plan))
