"""A tape run by torch, one tensor operation per group, so that it can stay on a GPU."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lisco_core.solving.kernels.tape import Array, Op, Tape

_UNARY = (
    *("neg", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "sqrt", "erf"),
)
_BINARY = "add", "sub", "mul", "div", "atan2", "pow", "hypot", "copysign", "lt", "le", "eq", "ne"

# Each operation with the number of its operands.
_OPERATIONS: dict[Op, tuple[int, Callable[..., Tensor]]] = {
    **{Op[name.upper()]: (1, getattr(torch, name)) for name in _UNARY},
    **{Op[name.upper()]: (2, getattr(torch, name)) for name in _BINARY},
    Op.MUL_ADD: (3, lambda a, b, c: a * b + c),
    Op.MUL_SUB: (3, lambda a, b, c: a * b - c),
    Op.SUB_MUL: (3, lambda a, b, c: c - a * b),
    Op.FABS: (1, torch.abs),
    Op.SIGN: (1, lambda a: torch.where(a.isnan(), a, a.sign())),
    Op.FMIN: (2, torch.minimum),
    Op.FMAX: (2, torch.maximum),
    Op.NOT: (1, torch.logical_not),
    Op.AND: (2, torch.logical_and),
    Op.OR: (2, torch.logical_or),
    Op.IF_ELSE_ZERO: (2, lambda a, b: torch.where(a != 0, b, 0.0)),
}


class TorchTape:
    def __init__(self, tape: Tape, values: Array, device: torch.device) -> None:
        self._tape = tape
        self._constants = torch.tensor(values[: tape.groups[0, 1] if len(tape.groups) else None], device=device)
        self._operands = torch.tensor(tape.operands.T.astype(np.int64), device=device)
        self._outputs = torch.tensor(tape.outputs.astype(np.int64), device=device)

    def __call__(self, function: int, inputs: Tensor) -> Tensor:
        """One function for each row of ``inputs``."""
        tape = self._tape
        values = inputs.new_empty(len(tape.operands), len(inputs))
        values[: len(self._constants)] = self._constants[:, None]
        values[: inputs.shape[1]] = inputs.T
        for part in sorted({0, function}):
            for op, first, end in tape.groups[tape.functions[part, 0] : tape.functions[part + 1, 0]].tolist():
                count, operation = _OPERATIONS[Op(op)]
                values[first:end] = operation(*values[self._operands[:count, first:end]])
        first, end = tape.functions[function : function + 2, 1].tolist()
        return values[self._outputs[first:end]].T
