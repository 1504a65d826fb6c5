"""Lays out the problem's graph as it was read, for ``kernels.literal``. Nothing is rewritten."""

import numpy as np

from lisco_core.codegen.graph import CALL, CONSTANT, INPUT, PRODUCT, Callee, Data
from lisco_core.codegen.opcodes import Op
from lisco_core.solving.kernels.literal import Literal


def literal_program(problem: Callee, inputs: int) -> Literal:
    layout = _Layout()
    main = layout.routine(problem, inputs)
    nodes = np.array(layout.nodes, np.int32).reshape(-1, 4)
    return Literal(nodes, np.array(layout.lists, np.int32), np.array(layout.numbers, float), main)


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
