"""Turns a pattern's graph into instructions on registers."""

from collections import Counter
from collections.abc import Container
from typing import Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.codegen.graph import ADD, CONSTANT, INPUT, MUL, ONE, PART, PRODUCT, SUB, ZERO, Graph
from lisco_core.codegen.opcodes import FAST, LANES, TILE, Op

_SPARE = 0  # the register for outputs of a product that nothing reads


class Pool:
    """One array that grows by pieces, and holds equal pieces once."""

    def __init__(self, dtype: Any) -> None:
        self._dtype, self._size = dtype, 0
        self._starts: dict[bytes, int] = {}

    def add(self, piece: Any) -> int:
        """Where the piece begins."""
        array = np.asarray(piece, self._dtype)
        start = self._starts.setdefault(array.tobytes(), self._size)
        self._size += array.size * (start == self._size)
        return start

    def array(self) -> Any:
        return np.frombuffer(b"".join(self._starts), self._dtype).copy()


def padded(count: int) -> int:
    return count + -count % LANES


def _spread(per_instance: Any) -> Any:
    """The lanes beyond the last instance repeat it."""
    return per_instance.take(np.arange(padded(len(per_instance))), mode="clip")


class Assembler:
    """Writes the programs of one tape, which share their tables."""

    def __init__(self) -> None:
        self.instructions: list[tuple[int, int, int, int, int]] = []
        self.indices, self.numbers = Pool(np.int32), Pool(np.float64)
        self.registers = 1
        self._placed: dict[Any, int] = {}

    def program(self, graph: Graph, sources: Any, stores: dict[int, int], is_certified: bool) -> int:
        """Append instructions that put each node of ``stores`` at its place in the values. Returns their cost.

        What a certificate rests on keeps every rounding of the user's expression. The rest only has to stay defined.
        """
        fixed, deciding = graph.fixed_and_deciding()
        steps = _fused(graph, stores, range(graph.first_derived) if is_certified else fixed | deciding)
        exact = fixed | deciding if is_certified else fixed
        last_use = {a: node for node, (_, args) in steps.items() for a in args}
        parts: dict[int, list[int]] = {}
        for node, (op, args) in steps.items():
            if op == PART:
                parts.setdefault(args[0], []).append(node)
        held: dict[int, int] = {}
        free: list[int] = []
        emit, used, cost = self.instructions.append, 1, len(steps)

        def claim(node: int) -> int:
            nonlocal used
            held[node] = free.pop() if free else (used := used + 1) - 1
            return held[node]

        def fetch(node: int) -> int:
            """Leaves are read when they are first needed."""
            if node not in held:
                op, start = self._leaf(graph, node, sources)
                emit((op, claim(node), start, 0, 0))
                if node in stores:
                    emit((Op.STORE, 0, held[node], stores[node], 0))
            return held[node]

        for node, (op, args) in steps.items():
            if op == PART or (not args and node in last_use):
                continue
            code = op if node in exact else FAST.get(op, op)
            made, operands = parts.get(node, [node]), [held[a] if a in held else fetch(a) for a in args]
            if op == PRODUCT:
                matrix, targets = graph.detail[node], [claim(part) for part in made]
                rows = tuple(graph.detail[part] for part in made)
                targets += [_SPARE] * (-len(rows) % TILE)
                lists = self.indices.add([self._tiles(matrix, rows), *operands, *targets])
                emit((code, 0, lists, len(targets), len(operands)))
                cost += len(targets) * len(operands) // 4
            for a in args:
                if last_use[a] == node and a in held:
                    free.append(held.pop(a))
            if not args:
                made = []
                free.append(fetch(node))
            elif op != PRODUCT:
                if graph.detail[node] is not None:
                    operands += self._table(op, graph.detail[node])
                a, b, c = (*operands, 0, 0)[:3]
                emit((code, claim(node), a, b, c))
            for each in made:
                if each in stores:
                    emit((Op.STORE, 0, held[each], stores[each], 0))
                if each not in last_use:
                    free.append(held.pop(each))
        self.registers = max(self.registers, used)
        return cost

    def _leaf(self, graph: Graph, node: int, sources: Any) -> tuple[int, int]:
        detail = graph.detail[node]
        if graph.op[node] == INPUT:
            return INPUT, self.indices.add(_spread(sources[detail]))
        if isinstance(detail, float):
            return CONSTANT, self.numbers.add(detail)
        return Op.LOAD, self.numbers.add(_spread(detail))

    def _table(self, op: int, detail: Any) -> list[int]:
        table, column = detail if op == Op.FETCH else (detail, 0)
        if table not in self._placed:
            self._placed[table] = self.numbers.add(table.array.T)
        return [self._placed[table] + column * len(table.array), len(table.array)]

    def _tiles(self, matrix: Any, rows: tuple[int, ...]) -> int:
        if (matrix, rows) not in self._placed:
            chosen: Array = np.pad(matrix.array[list(rows)], ((0, -len(rows) % TILE), (0, 0)))
            self._placed[matrix, rows] = self.numbers.add(chosen.reshape(-1, TILE, chosen.shape[1]).transpose(0, 2, 1))
        return self._placed[matrix, rows]


def _fused(graph: Graph, outputs: dict[int, int], unfused: Container[int]) -> dict[int, tuple[int, tuple[int, ...]]]:
    """The operations that the outputs need. A product with one use joins its sum, unless that is ``unfused``.

    The other sums and products take the same form, with 1 or 0 and no change to any bit. The interpreter then has no
    choice to make between them.
    """
    steps = {node: (graph.op[node], graph.args[node]) for node in graph.ancestors(outputs)}
    uses = Counter([a for _, args in steps.values() for a in args])
    for node, (op, args) in list(steps.items()):
        if op in (ADD, SUB) and node not in unfused:
            a, b = args
            for product, other, fused in ((b, a, Op.SUB_MUL), (a, b, Op.MUL_SUB)):
                if graph.op[product] == MUL and uses[product] == 1 and product not in outputs:
                    steps[node] = Op.MUL_ADD if op == ADD else fused, (*steps.pop(product)[1], other)
                    break
    for node, (op, args) in steps.items():
        if op == MUL:
            steps[node] = Op.MUL_SUB, (*args, ZERO)
        elif op in (ADD, SUB):
            steps[node] = Op.MUL_ADD if op == ADD else Op.MUL_SUB, (args[0], ONE, args[1])
    return steps
