"""The conditions of the problem as the user wrote it, for a point at which the tape's rounding might matter.

Values take the written operations in the written order, with the C library's functions, as CasADi does. The gradient
of the Lagrangian is a reverse sweep whose sums and products carry their rounding errors along, which doubles their
precision (Ogita, Rump and Oishi, 2005). It shares nothing with the tapes, and takes some twenty times as long.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from lisco_core.arrays import Array
from lisco_core.codegen.opcodes import Op
from lisco_core.solving.kernels.jit import kernel


class Literal(NamedTuple):
    """A node is (op, a, b, c). Usually a and b are the nodes of its operands. Otherwise:

    | op         | a                                 | b                            | c         |
    |------------|-----------------------------------|------------------------------|-----------|
    | `CONSTANT` |                                   | its place in the numbers     |           |
    | `LOCATE`   | the operand                       | that of the edges            | how many  |
    | `FETCH`    | the operand                       | that of the column           |           |
    | `PRODUCT`  | a list: a count, and the operands | that of the matrix's columns | its rows  |
    | `CALL`     | a list of the operands            | a routine                    |           |

    The results of the last two are the nodes that follow them. A routine is a list: its first node, how many of its
    nodes are inputs, the end of its nodes, the number of its outputs, and those.
    """

    nodes: NDArray[np.int32]
    lists: NDArray[np.int32]
    numbers: Array
    main: int  # the routine from (w, p) to (objective, h, g)


class LiteralWork(NamedTuple):
    value: Array
    adjoint: Array
    adjoint_error: Array
    is_reached: NDArray[np.uint8]  # by the sweep, which stays out of a branch that was not taken


def new_literal_work(literal: Literal) -> LiteralWork:
    count = len(literal.nodes)
    return LiteralWork(np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count, np.uint8))


@intrinsic
def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(*[types.float64] * 3), lambda context, builder, signature, given: builder.fma(*given)


@kernel
def _apply(op: int, a: float, b: float) -> float:
    if op == Op.ADD.value:
        return a + b
    if op == Op.SUB.value:
        return a - b
    if op == Op.MUL.value:
        return a * b
    if op == Op.DIV.value:
        return a / b
    if op == Op.NEG.value:
        return -a
    if op == Op.ATAN2.value:
        return math.atan2(a, b)
    if op == Op.POW.value:
        return math.pow(a, b)
    if op == Op.HYPOT.value:
        return math.hypot(a, b)
    if op == Op.COPYSIGN.value:
        return math.copysign(a, b)
    if op == Op.FMIN.value:
        return a if a < b or b != b else b
    if op == Op.FMAX.value:
        return a if a > b or b != b else b
    if op == Op.LT.value:
        return 1.0 * (a < b)
    if op == Op.LE.value:
        return 1.0 * (a <= b)
    if op == Op.EQ.value:
        return 1.0 * (a == b)
    if op == Op.NE.value:
        return 1.0 * (a != b)
    if op == Op.AND.value:
        return 1.0 * (a != 0 and b != 0)
    if op == Op.OR.value:
        return 1.0 * (a != 0 or b != 0)
    if op == Op.NOT.value:
        return 1.0 * (a == 0)
    if op == Op.IF_ELSE_ZERO.value:
        return b if a != 0 else 0.0
    if op == Op.SIGN.value:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if op == Op.SIN.value:
        return math.sin(a)
    if op == Op.COS.value:
        return math.cos(a)
    if op == Op.TAN.value:
        return math.tan(a)
    if op == Op.ASIN.value:
        return math.asin(a)
    if op == Op.ACOS.value:
        return math.acos(a)
    if op == Op.ATAN.value:
        return math.atan(a)
    if op == Op.SINH.value:
        return math.sinh(a)
    if op == Op.COSH.value:
        return math.cosh(a)
    if op == Op.TANH.value:
        return math.tanh(a)
    if op == Op.ASINH.value:
        return math.asinh(a)
    if op == Op.ACOSH.value:
        return math.acosh(a)
    if op == Op.ATANH.value:
        return math.atanh(a)
    if op == Op.EXP.value:
        return math.exp(a)
    if op == Op.EXPM1.value:
        return math.expm1(a)
    if op == Op.LOG.value:
        return math.log(a)
    if op == Op.LOG1P.value:
        return math.log1p(a)
    if op == Op.SQRT.value:
        return math.sqrt(a)
    return math.erf(a) if op == Op.ERF.value else abs(a)


@kernel
def _slopes(op: int, f: float, a: float, b: float) -> tuple[float, float]:
    """Of f = op(a, b), in a and in b. At a kink they are CasADi's."""
    if op == Op.ADD.value:
        return 1.0, 1.0
    if op == Op.SUB.value:
        return 1.0, -1.0
    if op == Op.MUL.value:
        return b, a
    if op == Op.DIV.value:
        return 1 / b, -f / b
    if op == Op.NEG.value:
        return -1.0, 0.0
    if op == Op.ATAN2.value:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op == Op.POW.value:
        return b * math.pow(a, b - 1), f * math.log(a)
    if op == Op.HYPOT.value:
        return a / f, b / f
    if op == Op.COPYSIGN.value:
        return (1.0 if a > 0 else -1.0 if a < 0 else a) * math.copysign(1.0, b), 0.0
    if op == Op.FMIN.value or op == Op.FMAX.value:
        share = 0.5 if a == b else math.nan if a != a or b != b else 1.0 * (f == a)
        return share, 1 - share
    if op == Op.SIN.value:
        return math.cos(a), 0.0
    if op == Op.COS.value:
        return -math.sin(a), 0.0
    if op == Op.TAN.value:
        return 1 + f * f, 0.0
    if op == Op.ASIN.value:
        return 1 / math.sqrt(1 - a * a), 0.0
    if op == Op.ACOS.value:
        return -1 / math.sqrt(1 - a * a), 0.0
    if op == Op.ATAN.value:
        return 1 / (1 + a * a), 0.0
    if op == Op.SINH.value:
        return math.cosh(a), 0.0
    if op == Op.COSH.value:
        return math.sinh(a), 0.0
    if op == Op.TANH.value:
        return 1 - f * f, 0.0
    if op == Op.ASINH.value:
        return 1 / math.sqrt(1 + a * a), 0.0
    if op == Op.ACOSH.value:
        return 1 / math.sqrt((a - 1) * (a + 1)), 0.0
    if op == Op.ATANH.value:
        return 1 / (1 - a * a), 0.0
    if op == Op.EXP.value:
        return f, 0.0
    if op == Op.EXPM1.value:
        return math.exp(a), 0.0
    if op == Op.LOG.value:
        return 1 / a, 0.0
    if op == Op.LOG1P.value:
        return 1 / (1 + a), 0.0
    if op == Op.SQRT.value:
        return 0.5 / f, 0.0
    if op == Op.ERF.value:
        return 2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
    return (1.0 if a > 0 else -1.0 if a < 0 else a), 0.0


@kernel
def _pass_operands(literal: Literal, value: Array, operands: int, routine: int) -> None:
    for k in range(literal.lists[routine + 1]):
        value[literal.lists[routine] + k] = value[literal.lists[operands + k]]


@kernel
def _forward(literal: Literal, value: Array, routine: int) -> None:
    lists, numbers = literal.lists, literal.numbers
    for n in range(np.int64(lists[routine] + lists[routine + 1]), np.int64(lists[routine + 2])):
        node = literal.nodes[n]
        op, a, b, c = np.int64(node[0]), np.int64(node[1]), np.int64(node[2]), np.int64(node[3])
        if op <= Op.NOT.value:
            value[n] = _apply(op, value[a], value[b])
        elif op == Op.CONSTANT.value:
            value[n] = numbers[b]
        elif op == Op.LOCATE.value:
            low, high = 0, int(c) - 2
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if numbers[b + middle] <= value[a] else (low, middle - 1)
            value[n] = low
        elif op == Op.FETCH.value:
            value[n] = numbers[b + int(value[a])]
        elif op == Op.PRODUCT.value:
            for i in range(c):
                value[n + 1 + i] = 0.0
            for k in range(lists[a]):
                for i in range(c):
                    value[n + 1 + i] += numbers[b + k * c + i] * value[lists[a + 1 + k]]
        elif op == Op.CALL.value:
            _pass_operands(literal, value, a, b)
            _forward(literal, value, b)
            for i in range(lists[b + 3]):
                value[n + 1 + i] = value[lists[b + 4 + i]]


@kernel
def _add(own: LiteralWork, target: int, term: float, error: float) -> None:
    before = own.adjoint[target]
    own.adjoint[target] = total = before + term
    taken = total - before
    own.adjoint_error[target] += (before - (total - taken)) + (term - taken) + error
    own.is_reached[target] = 1


@kernel
def _pass_back(own: LiteralWork, source: int, target: int, slope: float, slope_error: float) -> None:
    seed = own.adjoint[source]
    term = slope * seed
    _add(own, target, term, _fma(slope, seed, -term) + slope * own.adjoint_error[source] + slope_error * seed)


@kernel
def _clear(literal: Literal, own: LiteralWork, routine: int) -> None:
    for n in range(literal.lists[routine], literal.lists[routine + 2]):
        own.adjoint[n], own.adjoint_error[n], own.is_reached[n] = 0.0, 0.0, 0


@kernel
def _backward(literal: Literal, own: LiteralWork, routine: int) -> None:
    lists, value = literal.lists, own.value
    for n in range(np.int64(lists[routine + 2]) - 1, np.int64(lists[routine] + lists[routine + 1]) - 1, -1):
        node = literal.nodes[n]
        op, a, b, c = np.int64(node[0]), np.int64(node[1]), np.int64(node[2]), np.int64(node[3])
        if op == Op.PRODUCT.value:
            for k in range(lists[a]):
                for i in range(c):
                    if own.is_reached[n + 1 + i] and literal.numbers[b + k * c + i]:
                        _pass_back(own, n + 1 + i, np.int64(lists[a + 1 + k]), literal.numbers[b + k * c + i], 0.0)
        elif op == Op.CALL.value:
            _pass_operands(literal, value, a, b)
            _forward(literal, value, b)
            _clear(literal, own, b)
            for i in range(lists[b + 3]):
                if own.is_reached[n + 1 + i]:
                    _pass_back(own, n + 1 + i, np.int64(lists[b + 4 + i]), 1.0, 0.0)
            _backward(literal, own, b)
            for k in range(lists[b + 1]):
                if own.is_reached[lists[b] + k]:
                    _pass_back(own, np.int64(lists[b] + k), np.int64(lists[a + k]), 1.0, 0.0)
        elif not own.is_reached[n] or op >= Op.SIGN.value or Op.LT.value <= op <= Op.OR.value:
            continue
        elif op == Op.IF_ELSE_ZERO.value:
            if value[a] != 0:
                _pass_back(own, n, b, 1.0, 0.0)
        else:
            by_a, by_b = _slopes(op, value[n], value[a], value[b])
            _pass_back(own, n, a, by_a, _fma(-by_a, value[b], 1.0) * by_a if op == Op.DIV.value and by_a else 0.0)
            if op < Op.NEG.value and op != Op.COPYSIGN.value:
                _pass_back(own, n, b, by_b, 0.0)


@kernel
def evaluate_literally(literal: Literal, own: LiteralWork, nw: int, z: Array, conditions: Array) -> float:
    """Fill (∇L, h, g) at z, which p follows, and return the objective as it is minimised."""
    main, lists = literal.main, literal.lists
    first, outputs = np.int64(lists[main]), lists[main + 4 : main + 4 + lists[main + 3]]
    rows = len(outputs) - 1
    for k in range(lists[main + 1]):
        own.value[first + k] = z[k if k < nw else k + rows]
    _forward(literal, own.value, main)
    _clear(literal, own, main)
    _add(own, np.int64(outputs[0]), 1.0, 0.0)
    for i in range(rows):
        conditions[nw + i] = own.value[outputs[1 + i]]
        _add(own, np.int64(outputs[1 + i]), z[nw + i], 0.0)
    _backward(literal, own, main)
    for k in range(nw):
        conditions[k] = own.adjoint[first + k] + own.adjoint_error[first + k]
    return own.value[outputs[0]]
