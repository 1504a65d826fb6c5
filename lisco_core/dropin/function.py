"""The stand-in as CasADi sees it: a function whose numbers pass through buffers, and never through Python's lists."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from lisco_core.dropin.arguments import INPUTS, LEFT_OUT, OUTPUTS
from lisco_core.problems.symbolic import LOCK

Evaluate = Callable[[Sequence[Any], Sequence[Any]], None]  # from the arguments' buffers into the results'

# A map or an expression may outlive the Python object, and CasADi does not keep a callback alive.
_in_use: list[tuple[ca.WeakRef, "Callback"]] = []


def _oriented(sparsity: ca.Sparsity) -> ca.Sparsity:
    """As CasADi's solvers have x and g: a row stays one, and anything else is a column."""
    count = sparsity.numel()
    return ca.Sparsity.dense(1, count) if sparsity.size1() == 1 < count else ca.Sparsity.dense(count, 1)


class Callback(ca.Callback):
    """CasADi reduces an exception to its text, so ``errors`` keeps each thread's latest."""

    def __init__(self, problem: ca.Function, evaluate: Evaluate) -> None:
        ca.Callback.__init__(self)
        x, p, g = _oriented(problem.sparsity_in(0)), problem.sparsity_in(1), _oriented(problem.sparsity_out(1))
        self._inputs = x, p, x, x, g, g, x, g
        self._outputs = x, ca.Sparsity.dense(1, 1), g, x, g, p
        self._evaluate = evaluate
        self.errors = threading.local()
        self.construct("lisco", {})

    def get_n_in(self) -> int:
        return len(INPUTS)

    def get_n_out(self) -> int:
        return len(OUTPUTS)

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return self._inputs[k]

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return self._outputs[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        try:
            self._evaluate(arguments, results)
        except BaseException as error:
            if not hasattr(self.errors, "latest"):  # a map or an expression made this call
                raise
            self.errors.latest = error
        return 0

    def become(self, function: ca.Function, name: str) -> None:
        """Initialise ``function`` as a call of this one. A callback alone would take 0 for a limit that is left out."""
        with LOCK:
            symbols = [ca.MX.sym(each, sparsity) for each, sparsity in zip(INPUTS, self._inputs, strict=True)]
            options = {"default_in": [LEFT_OUT.get(each, 0.0) for each in INPUTS], "never_inline": True}
            name = name if ca.Function.check_name(name) else "solver"
            ca.Function.__init__(function, name, symbols, self.call(symbols), list(INPUTS), list(OUTPUTS), options)
            _in_use[:] = [*(each for each in _in_use if each[0].alive()), (ca.WeakRef(function), self)]
