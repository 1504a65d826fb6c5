"""Estimates the size of a problem's derivatives without building them.

A short document can have huge ones: `sum(x)**2` has a dense Hessian. The gradient of the Lagrangian costs a
small multiple of the problem itself, so we build it and trace what a sample of the variables reaches.
"""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.nlp import Nlp, take

_SAMPLE = 128
_NARROW = 200  # entries in a row of the Hessian
_TRACED_PAIRS = 4_000_000  # of variables and nodes; bounds the memory of the estimate itself
_VISITS_PER_OPERATION = 200  # passing a node that does not depend on the variables at hand is cheap
_FREE = frozenset((ca.OP_ADD, ca.OP_SUB, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT))
_OUTLIERS = 2  # a variable that touches everything, such as a free final time, does not stand for the others


def check_derivatives(nlp: Nlp, budget: SizeBudget) -> None:
    """Refuses a problem whose Jacobian and Hessian would take more than the limit on operations."""
    count, limit = nlp.w.numel(), budget.limits.max_operations
    if (4 * budget.operations + count + nlp.body.numel()) * count <= limit:
        return
    sides = ca.vertcat(nlp.body, nlp.low, nlp.high)
    multipliers = ca.SX.sym("y", sides.numel())
    gradient = ca.gradient(nlp.objective + ca.dot(multipliers, sides), nlp.w)
    sample = np.random.default_rng(0).permutation(count)[:_SAMPLE]
    hessian, jacobian = (_reach(outputs, take(nlp.w, sample)) for outputs in (gradient, sides))
    budget.check_derivatives(int((hessian + jacobian).mean() * count))

    # Narrow coupling comes from stages or elements that repeat. The solver counts those as it builds them.
    sweeps = int(_without_outliers(hessian).max())
    if sweeps <= _NARROW:
        return
    # Differentiation sweeps over the graph once for each group of variables that share no row of the Hessian.
    function = ca.Function("gradient", [nlp.w, nlp.p, multipliers], [gradient])
    size = function.n_instructions()
    budget.check_derivatives(sweeps * size // _VISITS_PER_OPERATION)
    if sweeps * size <= limit:
        return
    # A node leaves about two operations behind for each variable that reaches it. The derivative of a linear
    # node is a constant and leaves none, and sums are paid for by their terms.
    counts = [function.instruction_id(step) not in _FREE for step in range(size)]
    nodes = take(function.instructions_sx(), np.flatnonzero(counts))
    nodes = take(nodes, np.flatnonzero(ca.which_depends(nodes, nlp.w, 2, True)))
    if 2 * sweeps * nodes.numel() > limit:
        traced = sample[: max(_TRACED_PAIRS // nodes.numel(), 4 * _OUTLIERS)]
        reached = _without_outliers(_reach(nodes, take(nlp.w, traced))).mean() * count
        budget.check_derivatives(2 * int(min(reached, sweeps * nodes.numel())))


def _reach(outputs: Any, symbols: Any) -> NDArray[np.int64]:
    """How many outputs depend on each symbol."""
    function = ca.Function("reach", [symbols], [outputs], {"allow_free": True, "ad_weight_sp": 0})
    return np.diff(function.jac_sparsity(0, 0).colind())


def _without_outliers(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.sort(counts)[:-_OUTLIERS] if len(counts) >= 4 * _OUTLIERS else counts
