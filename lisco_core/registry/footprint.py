"""An estimate of the memory that a solver holds."""

import gc
import sys
import types
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.problems.symbolic import LOCK
from lisco_core.solving import Solver

# Held by CasADi, where Python cannot count it: a node of a graph, and what a solver's first fallback adds.
_NODE_BYTES = 200
_FIXED_BYTES = 256 * 1024
_SHARED = (type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType)


def footprint(solver: Solver) -> int:
    """The bytes of every object that the solver leads to, code apart."""
    total, seen = _FIXED_BYTES, set()
    pending: list[Any] = [solver]
    expressions = []
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, _SHARED) or type(item).__module__.startswith("llvmlite"):
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)  # for an array, with the data that it owns
        if isinstance(item, np.ndarray):
            pending.append(item.base)
        elif isinstance(item, ca.SX):
            expressions.append(item)
        else:
            pending += gc.get_referents(item)
    with LOCK:
        return total + _NODE_BYTES * ca.n_nodes(ca.vertcat(ca.SX(0, 1), *(ca.vec(e.nz[:]) for e in expressions)))
