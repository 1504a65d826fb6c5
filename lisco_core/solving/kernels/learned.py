"""The learned stage: steps from the network, with the paper's two-way backtracking."""

import numpy as np

from lisco_core.solving.kernels.clock import now
from lisco_core.solving.kernels.dense import copy
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.networks import Networks, NetworkWork, take_step
from lisco_core.solving.kernels.residual import evaluate, review
from lisco_core.solving.kernels.state import Duals, Plan, System, Work
from lisco_core.solving.kernels.tape import Array

_TOO_FAR = 10.0  # a residual this many times the least so far takes the step back
_SHORTEN = 0.95


@kernel
def learned(
    system: System,
    duals: Duals,
    nets: Networks,
    work: Work,
    own: NetworkWork,
    table: Array,
    plan: Plan,
    deadline: float,
) -> None:
    """Step all uncertified rows of the table together. Each leaves its least residual in its anchor."""
    live, count = work.live, np.int64(0)
    for lane in range(len(table)):
        state = work.lane[lane]
        state.alpha, state.anchor_norm, state.idle = 1.0, state.norm, 0
        copy(work.values[lane], work.anchor[lane], system.nz)
        if not state.certified and state.norm < np.inf:
            live[count] = lane
            count += 1
    steps, patience = int(plan.stages[1, 1]), plan.stages[1, 2]
    for _ in range(min(steps, plan.max_iterations)):
        if count == 0 or now() > deadline:
            return
        take_step(system, nets, work, own, live[:count])
        evaluate(system, work, live[:count])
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
            elif not state.norm < _TOO_FAR * state.anchor_norm:
                state.alpha *= _SHORTEN
                copy(work.anchor[lane], work.values[lane], system.nz)
                evaluate(system, work, live[k : k + 1])
            if state.idle < patience:
                live[count] = lane
                count += 1
