"""A tape run by torch, so that it can stay on a GPU. Operations that do not wait for each other run as one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lisco_core.arrays import Integers
from lisco_core.codegen.opcodes import FAST, OPERANDS, PRODUCTS, TILE, Op, Step
from lisco_core.codegen.sums import read_terms
from lisco_core.codegen.tape import Recorded
from lisco_core.core.structs import Struct

_UNARY = (
    *("neg", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "sqrt", "erf"),
)
_BINARY = "add", "sub", "mul", "div", "atan2", "pow", "hypot", "copysign", "lt", "le", "eq", "ne"

_OPERATIONS: dict[int, Callable[..., Tensor]] = {
    **{Op[name.upper()]: getattr(torch, name) for name in (*_UNARY, *_BINARY)},
    Op.MUL_ADD: lambda a, b, c: a * b + c,
    Op.MUL_SUB: lambda a, b, c: a * b - c,
    Op.SUB_MUL: lambda a, b, c: c - a * b,
    Op.FABS: torch.abs,
    Op.SIGN: lambda a: torch.where(a.isnan(), a, a.sign()),
    Op.FMIN: torch.fmin,
    Op.FMAX: torch.fmax,
    Op.NOT: torch.logical_not,
    Op.AND: torch.logical_and,
    Op.OR: torch.logical_or,
    Op.IF_ELSE_ZERO: lambda a, b: torch.where(a != 0, b, 0.0),
}
_OPERATIONS |= {fast: _OPERATIONS[op] for op, fast in FAST.items() if op in _OPERATIONS}


def _locate(edges: Tensor, x: Tensor) -> Tensor:
    return torch.searchsorted(edges, x, right=True).sub_(1).clamp_(0, len(edges) - 2)


def _fetch(numbers: Tensor, starts: Tensor, rows: Tensor) -> Tensor:
    return numbers[starts + rows.long()]


class _Program:
    """Every instruction gets a row of its own in a tensor of results by instances by batch."""

    def __init__(self, tape: Struct, step: Integers, numbers: Tensor) -> None:
        self._tensor = partial(torch.tensor, device=numbers.device)
        self._tape, self._numbers, self._count = tape, numbers, int(step[Step.COUNT])
        depth: list[int] = []
        held: dict[int, int] = {}
        stores, groups = [], dict[tuple[int, ...], list[Any]]()
        for op, target, a, b, c in tape.instructions[step[Step.FIRST] : step[Step.END]].tolist():
            reads, writes, shared = [a, b, c][: OPERANDS[op]], [target], [b, c] if op == Op.LOCATE else []
            if op in PRODUCTS:
                matrix, *registers = tape.indices[a : a + 1 + c + b].tolist()
                reads, writes, shared = registers[:c], registers[c:], [matrix, b, c]
            operands = [held[register] for register in reads]
            if op == Op.STORE:
                stores.append((operands[0], b))
                continue
            level, results = (
                1 + max((depth[k] for k in operands), default=0),
                range(len(depth), len(depth) + len(writes)),
            )
            depth += [level] * len(writes)
            held.update(zip(writes, results, strict=True))
            groups.setdefault((level, op, *shared), []).append((list(results), operands, b if operands else a))
        self._rows = len(depth)
        self._groups = [self._group(key[1], key[2:], members) for key, members in sorted(groups.items())]
        self._stored, places = (self._tensor(each) for each in zip(*stores, strict=True))
        self._places = places[:, None] + self._tensor(np.arange(self._count))

    def _group(self, op: int, shared: tuple[int, ...], members: list[Any]) -> tuple[Tensor, Callable[..., Tensor]]:
        """The rows that a group fills, and its function of the tape's values and of the rows."""
        results, operands, starts = (np.array(each, np.int64) for each in zip(*members, strict=True))
        targets, sources = self._tensor(results.ravel()), self._tensor(operands.T)
        places = starts[:, None] + np.arange(self._count) * (op != Op.CONSTANT)
        if op == Op.INPUT:
            indices = self._tensor(self._tape.indices[places].astype(np.int64))
            return targets, lambda values, rows: values[indices]
        if op in (Op.CONSTANT, Op.LOAD):
            constants = self._tensor(self._tape.numbers[places][..., None])
            return targets, lambda values, rows: constants
        if op in PRODUCTS:
            start, height, width = shared
            tiles = self._numbers[start : start + height * width].reshape(-1, width, TILE)
            matrix = tiles.transpose(1, 2).reshape(height, width)
            return targets, lambda values, rows: torch.einsum("ij,jklm->kilm", matrix, rows[sources]).flatten(0, 1)
        if op == Op.LOCATE:
            operation: Callable[..., Tensor] = partial(_locate, self._numbers[shared[0] : sum(shared)])
        elif op == Op.FETCH:
            operation = partial(_fetch, self._numbers, self._tensor(starts[:, None, None]))
        else:
            operation = _OPERATIONS[op]
        return targets, lambda values, rows: operation(*rows[sources])

    def __call__(self, values: Tensor) -> None:
        rows = values.new_empty(self._rows, self._count, values.shape[1])
        for targets, function in self._groups:
            rows[targets] = function(values, rows).to(rows.dtype)
        values[self._places] = rows[self._stored]


class TorchTape:
    """One function of a tape, without its dense blocks."""

    def __init__(self, recorded: Recorded, function: int, device: torch.device) -> None:
        tape = recorded.tape
        *programs, sums = tape.steps[tape.functions[function] : tape.functions[function + 1]]
        numbers, self._results = torch.tensor(tape.numbers, device=device), int(sums[Step.COUNT])
        self._programs = [_Program(tape, step, numbers) for step in (*tape.steps[: tape.functions[0]], *programs)]
        self._values = torch.zeros(tape.values, 1, dtype=torch.float64, device=device)
        self._values[tape.inputs] = 1
        self._targets, weights, self._sources = torch.tensor(read_terms(sums, tape.indices), device=device)
        self._weights = numbers[weights, None]

    def __call__(self, inputs: Tensor) -> Tensor:
        """The results for each row of ``inputs``."""
        values = self._values.repeat(1, len(inputs))
        values[: inputs.shape[1]] = inputs.T
        for program in self._programs:
            program(values)
        results = values.new_zeros(self._results, len(inputs))
        return results.index_add_(0, self._targets, self._weights * values[self._sources]).T
