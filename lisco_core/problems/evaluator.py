"""Evaluates CasADi expressions on numbers, without the 100 µs that a plain call spends on converting them."""

from collections import deque
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.problems.symbolic import LOCK


class Evaluator:
    """A column of expressions in a column of symbols. Safe to share between threads."""

    def __init__(self, symbols: ca.SX, column: ca.SX) -> None:
        with LOCK:
            self._function = ca.Function("evaluator", [symbols], [ca.densify(column)])
        self._idle: deque[tuple[Any, ...]] = deque()  # its pop and append are atomic

    def __call__(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._new_workspace()
        inputs, outputs, run, _ = workspace
        inputs[:] = values
        run()
        result = outputs.copy()
        self._idle.append(workspace)
        return result

    def _new_workspace(self) -> tuple[Any, ...]:
        inputs = np.zeros(self._function.nnz_in(0))
        outputs = np.zeros(self._function.nnz_out(0))
        with LOCK:
            buffer, run = self._function.buffer()
        buffer.set_arg(0, inputs.data)
        buffer.set_res(0, outputs.data)
        return inputs, outputs, run, buffer
