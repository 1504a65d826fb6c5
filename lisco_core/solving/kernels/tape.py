"""Tapes: the problem's functions as data for a small interpreter.

A tape fills one vector of values: the inputs, then the constants, then one result per operation. Operations are
sorted into groups of one opcode that do not depend on each other, so the interpreter decides once per group.
"""

import math
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.solving.kernels.dense import Matrices, add_both_ways, add_product, aligned_zeros, copy
from lisco_core.solving.kernels.jit import entry, kernel
from lisco_core.solving.kernels.sine import sine_in_place

Indices = NDArray[np.uint32]  # unsigned, which spares the check for negative indices
Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Op(IntEnum):
    """Named as in CasADi, apart from the first three, which fuse a product into a sum."""

    MUL_ADD = auto()  # a·b + c
    MUL_SUB = auto()  # a·b − c
    SUB_MUL = auto()  # c − a·b
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    NEG = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    ATAN2 = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    SQRT = auto()
    POW = auto()
    HYPOT = auto()
    ERF = auto()
    FABS = auto()
    SIGN = auto()
    COPYSIGN = auto()
    FMIN = auto()
    FMAX = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    NE = auto()
    NOT = auto()
    AND = auto()
    OR = auto()
    IF_ELSE_ZERO = auto()


class Tape(NamedTuple):
    """Several vector functions of one input. Each but the first expects the first to have just been run."""

    operands: Indices  # (values, 3): where a, b and c of each result are
    groups: Indices  # (groups, 3): opcode, first result, end
    outputs: Indices
    functions: Indices  # (functions + 1, 2): first group, first output


class LinearPart(NamedTuple):
    """Dense linear terms that are left off a tape, because a matrix product is far quicker."""

    matrices: Matrices
    corners: Integers  # (matrices, 2): first output, first input
    mirrored: Array  # a block whose transpose is a block too, as in any KKT matrix
    span: tuple[int, int, int, int]  # its first and end row, and first and end column


@kernel
def _apply(op: int, a: float, b: float) -> float:
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.ATAN2:
        return math.atan2(a, b)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ACOSH:
        return math.acosh(a)
    if op == Op.ATANH:
        return math.atanh(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.POW:
        return math.pow(a, b)
    if op == Op.HYPOT:
        return math.hypot(a, b)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.FABS:
        return abs(a)
    if op == Op.SIGN:
        return np.sign(a)
    if op == Op.COPYSIGN:
        return math.copysign(a, b)
    # Unlike C's, these two keep a NaN, as NumPy's do: an undefined expression must not look defined.
    if op == Op.FMIN:
        return a if a < b or a != a else b
    if op == Op.FMAX:
        return a if a > b or a != a else b
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    if op == Op.NE:
        return 1.0 if a != b else 0.0
    if op == Op.NOT:
        return 1.0 if a == 0 else 0.0
    if op == Op.AND:
        return 1.0 if a != 0 and b != 0 else 0.0
    if op == Op.OR:
        return 1.0 if a != 0 or b != 0 else 0.0
    return b if a != 0 else 0.0


@kernel
def run(tape: Tape, function: int, v: Array, result: Array) -> None:
    """Evaluate one function of the tape. The inputs are at the head of the values ``v``."""
    at = tape.operands
    for group in range(tape.functions[function, 0], tape.functions[function + 1, 0]):
        op = tape.groups[group, 0]
        results = range(np.uint64(tape.groups[group, 1]), np.uint64(tape.groups[group, 2]))
        if op == Op.MUL:
            for k in results:
                v[k] = v[at[k, 0]] * v[at[k, 1]]
        elif op == Op.MUL_ADD:
            for k in results:
                v[k] = v[at[k, 0]] * v[at[k, 1]] + v[at[k, 2]]
        elif op == Op.MUL_SUB:
            for k in results:
                v[k] = v[at[k, 0]] * v[at[k, 1]] - v[at[k, 2]]
        elif op == Op.SUB_MUL:
            for k in results:
                v[k] = v[at[k, 2]] - v[at[k, 0]] * v[at[k, 1]]
        elif op == Op.ADD:
            for k in results:
                v[k] = v[at[k, 0]] + v[at[k, 1]]
        elif op == Op.SUB:
            for k in results:
                v[k] = v[at[k, 0]] - v[at[k, 1]]
        elif op == Op.DIV:
            for k in results:
                v[k] = v[at[k, 0]] / v[at[k, 1]]
        elif op == Op.NEG:
            for k in results:
                v[k] = -v[at[k, 0]]
        elif op in (Op.SIN, Op.COS):
            for k in results:
                v[k] = v[at[k, 0]]
            sine_in_place(v[tape.groups[group, 1] : tape.groups[group, 2]], op == Op.COS)
        else:
            for k in results:
                v[k] = _apply(op, v[at[k, 0]], v[at[k, 1]])
    outputs = tape.outputs[tape.functions[function, 1] : tape.functions[function + 1, 1]]
    for i in range(len(outputs)):
        result[i] = v[outputs[i]]


@kernel
def add_linear_part(linear: LinearPart, values: Any, results: Any, lanes: Integers) -> None:
    for k in range(len(linear.corners)):
        add_product(linear.matrices, k, values, linear.corners[k, 1], results, linear.corners[k, 0], lanes)
    top, bottom, left, right = linear.span
    if top < bottom:
        for lane in lanes:
            z, result = values[lane], results[lane]
            add_both_ways(linear.mirrored, z[left:right], z[top:bottom], result[top:], result[left:])


@kernel
def _run_wide(tape: Tape, function: int, v: Array) -> None:
    """``run`` for several points at once: each value is a row of v, and each operation a vector loop."""
    for group in range(tape.functions[function, 0], tape.functions[function + 1, 0]):
        op = tape.groups[group, 0]
        for k in range(tape.groups[group, 1], tape.groups[group, 2]):
            y, a, b, c = v[k], v[tape.operands[k, 0]], v[tape.operands[k, 1]], v[tape.operands[k, 2]]
            if op == Op.MUL:
                for j in range(len(y)):
                    y[j] = a[j] * b[j]
            elif op <= Op.SUB_MUL:
                on_product, on_c = -1.0 if op == Op.SUB_MUL else 1.0, -1.0 if op == Op.MUL_SUB else 1.0
                for j in range(len(y)):
                    y[j] = on_product * a[j] * b[j] + on_c * c[j]
            elif op in (Op.ADD, Op.SUB):
                on_b = 1.0 if op == Op.ADD else -1.0
                for j in range(len(y)):
                    y[j] = a[j] + on_b * b[j]
            elif op == Op.DIV:
                for j in range(len(y)):
                    y[j] = a[j] / b[j]
            elif op == Op.NEG:
                for j in range(len(y)):
                    y[j] = -a[j]
            elif op in (Op.SIN, Op.COS):
                copy(a, y, len(y))
                sine_in_place(y, op == Op.COS)
            else:
                for j in range(len(y)):
                    y[j] = _apply(op, a[j], b[j])


@entry
def _run_batch(tape: Tape, function: int, values: Array, inputs: Array, results: Array) -> None:
    outputs = tape.outputs[tape.functions[function, 1] : tape.functions[function + 1, 1]]
    for first in range(0, len(inputs), values.shape[1]):
        count = min(values.shape[1], len(inputs) - first)
        for i in range(inputs.shape[1]):
            for j in range(count):
                values[i, j] = inputs[first + j, i]
        _run_wide(tape, 0, values)
        if function:
            _run_wide(tape, function, values)
        for i in range(len(outputs)):
            for j in range(count):
                results[first + j, i] = values[outputs[i], j]


def widen(values: Array, rows: int) -> Array:
    """A tape's values as working memory for ``run_batch`` on about that many rows."""
    wide = aligned_zeros((len(values), min(max(rows, 1), 32 if len(values) < 500_000 else 4)), np.float64)
    wide[:] = values[:, None]
    return wide


def run_batch(tape: Tape, function: int, wide_values: Array, inputs: Array) -> Array:
    """One function of the tape for each row of ``inputs``."""
    results = np.empty((len(inputs), tape.functions[function + 1, 1] - tape.functions[function, 1]))
    _run_batch(tape, function, wide_values, np.ascontiguousarray(inputs, float), results)
    return results
