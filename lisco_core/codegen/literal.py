"""Lays out the problem's graph as it was read, for core/literal.c. Nothing is rewritten.

A node is (op, a, b, c). Usually a and b are the nodes of its operands. Otherwise:

| op         | a                                 | b                            | c         |
|------------|-----------------------------------|------------------------------|-----------|
| `CONSTANT` |                                   | its place in the numbers     |           |
| `LOCATE`   | the operand                       | that of the edges            | how many  |
| `FETCH`    | the operand                       | that of the column           |           |
| `PRODUCT`  | a list: a count, and the operands | that of the matrix's columns | its rows  |
| `CALL`     | a list of the operands            | a routine                    |           |

The results of the last two are the nodes that follow them. A routine is a list: its first node, how many of its nodes
are inputs, the end of its nodes, the number of its outputs, and those.
"""

import numpy as np

from lisco_core.codegen.graph import CALL, CONSTANT, INPUT, PRODUCT, Callee, Data
from lisco_core.codegen.opcodes import Op
from lisco_core.core.structs import Struct


def literal_program(problem: Callee, inputs: int) -> Struct:
    layout = _Layout()
    main = layout.routine(problem, inputs)
    tables = {name: np.array(getattr(layout, name)) for name in ("nodes", "lists", "numbers")}
    return Struct("literal", **tables, node_count=len(layout.nodes) // 4, main=main)


class _Layout:
    def __init__(self) -> None:
        self.nodes: list[int] = []
        self.lists: list[int] = []
        self.numbers: list[float] = []
        self._routines: dict[Callee, int] = {}
        self._arrays: dict[Data, int] = {}

    def routine(self, callee: Callee, inputs: int) -> int:
        """Where its description begins in the lists. Its callees come before it."""
        if callee in self._routines:
            return self._routines[callee]
        graph = callee.graph
        for op, args, detail in zip(graph.op, graph.args, graph.detail, strict=True):
            if op == CALL:
                self.routine(detail, len(args))
        first = len(self.nodes) // 4
        self.nodes += [INPUT, 0, 0, 0] * inputs
        place: list[int] = []
        for op, args, detail in zip(graph.op, graph.args, graph.detail, strict=True):
            if op == INPUT:
                place.append(first + detail)
                continue
            place.append(len(self.nodes) // 4)
            if op == CONSTANT:
                self.nodes += op, 0, len(self.numbers), 0
                self.numbers.append(detail)
            elif op == CALL:
                self.nodes += op, self._list([place[a] for a in args]), self._routines[detail], 0
            elif op == PRODUCT:
                operands = self._list([len(args), *(place[a] for a in args)])
                self.nodes += op, operands, self._columns(detail), len(detail.array)
            elif op == Op.LOCATE:
                self.nodes += op, place[args[0]], self._columns(detail), len(detail.array)
            elif op == Op.FETCH:
                table, column = detail
                self.nodes += op, place[args[0]], self._columns(table) + column * len(table.array), 0
            else:
                self.nodes += op, place[args[0]], place[args[-1]], 0
        outputs = [place[node] for node in callee.outputs]
        self._routines[callee] = self._list([first, inputs, len(self.nodes) // 4, len(outputs), *outputs])
        return self._routines[callee]

    def _list(self, entries: list[int]) -> int:
        self.lists += entries
        return len(self.lists) - len(entries)

    def _columns(self, data: Data) -> int:
        if data not in self._arrays:
            self._arrays[data] = len(self.numbers)
            self.numbers += data.array.ravel("F").tolist()
        return self._arrays[data]
