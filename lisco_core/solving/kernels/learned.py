"""The learned stage: steps from the network, with the paper's two-way backtracking."""

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Plan
from lisco_core.solving.kernels.anderson import mix, note_start
from lisco_core.solving.kernels.certificate import review
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.networks import Networks, NetworkWork, nearest, take_kept
from lisco_core.solving.kernels.residual import NEVER, evaluate
from lisco_core.solving.kernels.state import Duals, System, Work, is_past
from lisco_core.solving.kernels.step import dense_step, factor_step
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy

_TOO_FAR = 10.0  # a residual this many times the least so far takes the step back
_TOO_FAR_WITH_FACTORS = 1000.0  # a step that changes the active set raises ‖r‖ on its way, as Newton's does
_SHORTEN = 0.95
_UNMIXED = 3  # steps of a dense network before Anderson acceleration sets in: most instances need no more


@kernel
def _step(
    system: System, nets: Networks, matrix: Matrix, work: Work, own: NetworkWork, newton: NewtonWork, lanes: Indices
) -> None:
    kept, first, point = nets.kept, system.first_lam, work.spare[: len(nets.kept)]
    sparse = len(nets.factors.addresses) > 0
    mixes = len(own.history.system) > 0 and (sparse or work.lane[lanes[0]].learned >= _UNMIXED)
    for lane in lanes[: len(lanes) * mixes]:
        take_kept(system, kept, work.values[lane], point, 1.0)
        note_start(own.history, lane, work.lane[lane].remembered, point)
    if sparse:
        factor_step(system, nets, matrix, work, own, newton, lanes)
    else:
        dense_step(system, nets, work, own, lanes)
    for lane in lanes[: len(lanes) * mixes]:
        z = work.values[lane]
        take_kept(system, kept, z, point, 1.0)
        mix(own.history, lane, work.lane[lane].remembered, point)
        copy(point, z, first)
        for i in range(np.uint64(first), np.uint64(len(kept))):
            z[kept[i]] = point[i]
        work.lane[lane].remembered += 1


@kernel
def learned(
    system: System,
    duals: Duals,
    nets: Networks,
    matrix: Matrix,
    work: Work,
    own: NetworkWork,
    newton: NewtonWork,
    table: Array,
    plan: Plan,
    deadline: float,
) -> None:
    """Step all uncertified rows of the table together. Each leaves its least residual in its anchor."""
    live, count, factors = work.live, np.int64(0), nets.factors
    too_far = _TOO_FAR_WITH_FACTORS if len(factors.addresses) else _TOO_FAR
    for lane in range(len(table)):
        state = work.lane[lane]
        state.alpha, state.anchor_norm, state.idle = 1.0, state.norm, 0
        state.remembered = state.factor = 0
        copy(work.values[lane], work.anchor[lane], system.nz)
        if not state.certified and state.norm < np.inf:
            live[count] = lane
            if len(factors.addresses) > 1:
                p = work.values[lane][system.nz :]
                state.factor = nearest(factors.lookup, nets, p, own, live[count : count + 1], np.int64(0))
            count += 1
    steps, patience = int(plan.stages[1, 1]), plan.stages[1, 2]
    for _ in range(min(steps, plan.max_iterations)):
        if count == 0 or is_past(deadline):
            return
        _step(system, nets, matrix, work, own, newton, live[:count])
        evaluate(system, work, live[:count], plan.tolerance)
        stepped, count = count, np.int64(0)
        for k in range(stepped):
            lane, state = live[k], work.lane[live[k]]
            state.learned += 1
            state.idle += 1
            if review(system, duals, work, live[k : k + 1], table[lane], plan.tolerance):
                continue
            if state.norm < state.anchor_norm:
                state.alpha, state.anchor_norm, state.idle = min(1.0, state.alpha / _SHORTEN), state.norm, 0
                copy(work.values[lane], work.anchor[lane], system.nz)
            elif not state.norm < too_far * state.anchor_norm:
                state.alpha, state.remembered = _SHORTEN * state.alpha, 0
                copy(work.anchor[lane], work.values[lane], system.nz)
                evaluate(system, work, live[k : k + 1], NEVER)
            if state.idle < patience:
                live[count] = lane
                count += 1
