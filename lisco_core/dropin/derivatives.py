"""Functions that a program supplies in place of those that CasADi generates, such as ``grad_f``.

We differentiate f and g ourselves. Where a supplied function says something else, CasADi solves another problem.
A Hessian only shapes the steps, so it is not among them.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.dropin.problem import expressions
from lisco_core.errors import InvalidInputError
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import LOCK

# The outputs of each, in the words of CasADi's factory.
_OUTPUTS = {
    "nlp_f": ["f"],
    "nlp_g": ["g"],
    "nlp_fg": ["f", "g"],
    "nlp_grad_f": ["f", "grad:f:x"],
    "nlp_jac_g": ["g", "jac:g:x"],
    "nlp_jac_fg": ["f", "grad:f:x", "g", "jac:g:x"],
}
_UNUSED_FIRST = ("nlp_grad_f", "nlp_jac_g")  # IPOPT never reads their first output
_AGREEMENT = 1e-6  # absolute and relative


def supplied_to(solver: Any) -> dict[str, Any]:
    """The functions of a ready solver that are not the ones that CasADi generates."""
    oracle = solver.oracle()
    held = {name: solver.get_function(name) for name in solver.get_function() if name in _OUTPUTS}
    with LOCK:
        return {
            name: function
            for name, function in held.items()
            if function.serialize() != oracle.factory(name, ["x", "p"], _OUTPUTS[name]).serialize()
        }


class Supplied:
    def __init__(self, problem: Any, functions: Mapping[str, Any]) -> None:
        self._problem = problem
        self._functions = {name: function for name, function in functions.items() if name in _OUTPUTS}
        for name, function in self._functions.items():
            count = len(_OUTPUTS[name])
            if not isinstance(function, ca.Function) or (function.n_in(), function.n_out()) != (2, count):
                raise InvalidInputError.at(name.removeprefix("nlp_"), f"must map x and p to {count} outputs")

    def __bool__(self) -> bool:
        return bool(self._functions)

    @cached_property
    def _generated(self) -> dict[str, Any]:
        with LOCK:
            x, p, f, g = expressions(self._problem)
            flat = ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"])
            return {name: flat.factory(name, ["x", "p"], _OUTPUTS[name]) for name in self._functions}

    def check(self, x: Vector, p: Vector, objective_scale: float) -> None:
        """Refuses a solution at which a supplied function differs from the generated one."""
        for name, function in self._functions.items():
            given = function.call([ca.DM(x), ca.DM(self._problem.sparsity_in(1), p.tolist())])
            results = zip(_OUTPUTS[name], given, self._generated[name].call([x, p]), strict=True)
            for output, theirs, ours in list(results)[name in _UNUSED_FIRST :]:
                floor = _AGREEMENT / (abs(objective_scale) if output in ("f", "grad:f:x") else 1)
                if not _agree(theirs, ours, floor):
                    raise InvalidInputError.at(
                        name.removeprefix("nlp_"),
                        f"differs from the problem's own {output} at the solution, so CasADi would solve another "
                        "problem. Correct it, or leave it out",
                    )


def _agree(theirs: Any, ours: Any, floor: float) -> bool:
    if theirs.shape != ours.shape:
        theirs, ours = ca.vec(theirs), ca.vec(ours)
    if theirs.shape != ours.shape:
        return False
    excess = ca.fabs(theirs - ours) - _AGREEMENT * ca.fabs(ours)
    return bool((np.array(excess.nonzeros()) <= floor).all())
