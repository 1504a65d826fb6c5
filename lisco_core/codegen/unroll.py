"""Unrolls the steps of a tape, a factorisation and a substitution into straight lines of operations.

Nothing here depends on LLVM. A routine is cut into pieces that share values only through memory, since the time
that a compiler takes grows faster than the length of a function.
"""

from enum import Enum
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.codegen.opcodes import LANES, OPERANDS, Op, Step
from lisco_core.codegen.sums import read_terms

_PIECE = 300  # operations


class Access(Enum):
    READ = "read"  # array, offset
    WRITE = "write"  # array, offset, value


# Each entry is an operation and its operands, which are earlier entries by number. CONSTANT holds its value, INPUT
# an offset in the indices, and LOCATE and FETCH what the tape has. An array named lane_* begins at the first lane.
Piece = list[tuple[Any, ...]]


class Routine(NamedTuple):
    """Its pieces run in turn, on ``width`` instances at a time."""

    pieces: list[Piece]
    arrays: tuple[str, ...] = ()  # that it takes, unless it is a step of a tape
    instances: int = 1
    width: int = 1


class _Lines:
    """Scalar pieces. A value that was written in the current piece is not read again."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = [[]]
        self._written: dict[tuple[str, int], int] = {}

    def add(self, *entry: Any) -> int:
        self.pieces[-1].append(entry)
        return len(self.pieces[-1]) - 1

    def read(self, array: str, offset: int) -> int:
        known = self._written.get((array, offset))
        return self.add(Access.READ, array, offset) if known is None else known

    def write(self, array: str, offset: int, value: int) -> None:
        self._written[array, offset] = value
        self.add(Access.WRITE, array, offset, value)

    def may_cut(self) -> None:
        if len(self.pieces[-1]) >= _PIECE:
            self.pieces.append([])
            self._written.clear()


def program(step: NDArray[Any], instructions: NDArray[Any], numbers: NDArray[Any], width: int) -> Routine:
    listed = [(Op(op), *rest) for op, *rest in instructions[step[Step.FIRST] : step[Step.END]].tolist()]
    parts = [listed[first : first + _PIECE] for first in range(0, len(listed), _PIECE)]
    needed_after, live = [], set[int]()
    for part in reversed(parts):
        needed_after.append(set(live))
        for op, target, *operands in reversed(part):
            live.discard(target)
            live.update(operands[: OPERANDS[op]])
    pieces = []
    again: dict[int, tuple[Any, ...]] = {}  # for a register that holds a constant, how to get it without the register
    for part, needed in zip(parts, reversed(needed_after), strict=True):
        lines, held = _Lines(), dict[int, int]()
        last_write = {target: k for k, (_, target, *_) in enumerate(part)}
        for k, (op, target, *operands) in enumerate(part):
            if op == Op.MUL_SUB and again.get(operands[2]) == (Op.CONSTANT, 0.0):
                op = Op.MUL
            elif op in (Op.MUL_ADD, Op.MUL_SUB) and again.get(operands[1]) == (Op.CONSTANT, 1.0):
                op, operands[1] = Op.ADD if op == Op.MUL_ADD else Op.SUB, operands[2]
            for i, register in enumerate(operands[: OPERANDS[op]]):
                if register not in held:
                    held[register] = lines.add(*again.get(register, (Access.READ, "registers", LANES * register)))
                operands[i] = held[register]
            if op == Op.STORE:
                lines.write("lane_values", operands[1], operands[0])
            elif op in (Op.CONSTANT, Op.LOAD):
                a = operands[0]
                again[target] = (op, float(numbers[a])) if op == Op.CONSTANT else (Access.READ, "lane_numbers", a)
                held.pop(target, None)
            else:
                again.pop(target, None)
                held[target] = lines.add(op, *operands)
                if target in needed and last_write[target] == k:
                    lines.write("registers", LANES * target, held[target])
        pieces += lines.pieces
    instances = int(step[Step.COUNT])
    return Routine(pieces, (), instances, min(width, 1 << (instances - 1).bit_length()))


def sums(step: NDArray[Any], indices: NDArray[Any], numbers: NDArray[Any]) -> Routine:
    by_result: list[list[tuple[float, int]]] = [[] for _ in range(step[Step.COUNT])]
    for result, weight, source in read_terms(step, indices).T.tolist():
        by_result[result].append((float(numbers[weight]), source))
    lines = _Lines()
    for result, terms in enumerate(by_result):
        total = None
        for weight, source in terms:
            value = lines.read("values", source)
            if total is None:
                total = value if weight == 1 else lines.add(Op.MUL, lines.add(Op.CONSTANT, weight), value)
            elif abs(weight) == 1:
                total = lines.add(Op.ADD if weight > 0 else Op.SUB, total, value)
            else:
                total = lines.add(Op.MUL_ADD, lines.add(Op.CONSTANT, weight), value, total)
        assert total is not None
        lines.write("result", result, total)
        lines.may_cut()
    return Routine(lines.pieces)


def _entries(
    unknown: list[int], runs: NDArray[Any], row: NDArray[Any]
) -> tuple[list[list[tuple[int, int]]], list[list[tuple[int, int]]]]:
    """For each column of L: its entries' rows and places, and its row's columns and ranks in those."""
    pivot, entries = {u: k for k, u in enumerate(unknown)}, enumerate(row.tolist(), len(unknown))
    lengths = np.repeat(runs[:-1, 0], np.diff(runs[:, 1])).tolist()
    below = [[(pivot[u], place) for place, u in islice(entries, length)] for length in lengths]
    left: list[list[tuple[int, int]]] = [[] for _ in unknown]
    for k, column in enumerate(below):
        for rank, (i, _) in enumerate(column):
            left[i].append((k, rank))
    return below, left


def factorisation(
    unknowns: NDArray[Any], runs: NDArray[Any], row: NDArray[Any], postorder: NDArray[Any], sources: NDArray[Any]
) -> Routine:
    """What core/ldl.c computes for sparse columns, in the same order for each entry."""
    lines, unknown = _Lines(), unknowns.tolist()
    (below, left), entry_at = _entries(unknown, runs, row), {place: number for number, place in sources.tolist()}
    for k in postorder.tolist():
        column = below[k]
        total = {k: lines.read("added", unknown[k])}
        if k in entry_at:
            total[k] = lines.add(Op.ADD, lines.read("entries", entry_at[k]), total[k])
        for i, q in column:
            total[i] = lines.read("entries", entry_at[q]) if q in entry_at else lines.add(Op.CONSTANT, 0.0)
        for j, rank in left[k]:
            first = lines.read("factor", below[j][rank][1])
            weight = lines.add(Op.MUL, first, lines.read("factor", j))
            for i, q in below[j][rank:]:
                total[i] = lines.add(Op.SUB_MUL, first if i == k else lines.read("factor", q), weight, total[i])
        lines.write("factor", k, lines.add(Op.DIV, lines.add(Op.CONSTANT, 1.0), total[k]))
        for i, q in column:
            lines.write("factor", q, total[i])
        lines.may_cut()
    return Routine(lines.pieces, ("entries", "added", "factor"))


def substitution(unknowns: NDArray[Any], runs: NDArray[Any], row: NDArray[Any], postorder: NDArray[Any]) -> Routine:
    lines, unknown = _Lines(), unknowns.tolist()
    below, left = _entries(unknown, runs, row)
    order = [(k, unknown[k]) for k in postorder.tolist()]
    for k, own in order:
        total = lines.read("b", own)
        for j, rank in left[k]:
            total = lines.add(Op.SUB_MUL, lines.read("factor", below[j][rank][1]), lines.read("b", unknown[j]), total)
        lines.write("b", own, lines.add(Op.MUL, total, lines.read("factor", k)))
        lines.may_cut()
    for k, own in reversed(order):
        so_far: list[int] = []
        for i, q in reversed(below[k]):
            factors = lines.read("factor", q), lines.read("b", unknown[i])
            so_far = [lines.add(Op.MUL_ADD if so_far else Op.MUL, *factors, *so_far)]
        if so_far:
            lines.write("b", own, lines.add(Op.SUB_MUL, lines.read("factor", k), *so_far, lines.read("b", own)))
            lines.may_cut()
    return Routine(lines.pieces, ("factor", "b"))
