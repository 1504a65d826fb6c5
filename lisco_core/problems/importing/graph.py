"""A problem on its way from CasADi to a document: scalar operations, and the structure that is kept among them."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from lisco_core.problems.nlp import Vector

# Beside CasADi's own operations. PICK takes one entry of the vector that another gives.
CALL, PRODUCT, LOOKUP, IMPLICIT, PICK = range(-5, 0)
# Only in a graph of vectors: a name, chosen entries of a vector, a vector of scalars, and vectors end to end.
NAMED, GATHER, LIST, CONCAT = range(-9, -5)
# What documents cannot express, unless constants make it a number.
UNWRITTEN = frozenset((ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ERFINV))

_COMMUTATIVE = frozenset((ca.OP_ADD, ca.OP_MUL))

Ids = list[int]
Node = tuple[int, tuple[int, ...], Any]  # the operation, its operands, and a detail such as a constant's value


@dataclass(frozen=True, eq=False)
class Data:
    """A matrix or a table, as the document will hold it."""

    section: str
    name: str
    content: Any


class Graph:
    """Nodes by number. An expression that is added twice gets the same number."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.values: dict[int, float] = {}  # of the constants
        self.equations: dict[int, Ids] = {}  # what must be zero for each IMPLICIT, which stands for new variables
        self.is_writable = True
        self.depth = 0  # of the calls in it
        self._numbers: dict[Hashable, int] = {}

    def add(self, operation: int, operands: tuple[int, ...] = (), detail: Any = None) -> int:
        node = key = (operation, operands, detail)
        if operation in _COMMUTATIVE and operands[0] > operands[1]:
            key = (operation, operands[::-1], detail)
        elif operation == ca.OP_CONST and not detail:
            key = (operation, operands, repr(detail))  # −0 equals 0
        number = self._numbers.setdefault(key, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def constant(self, value: float) -> int:
        number = self.add(ca.OP_CONST, (), float(value))
        self.values[number] = float(value)
        self.is_writable &= math.isfinite(value)
        return number

    def scalar(self, operation: int, *operands: int) -> int:
        """One of CasADi's operations."""
        values = self.values
        if operands[0] in values:
            if operands[-1] in values:
                return self.constant(folded(operation, [values[operand] for operand in operands]))
            if operation == ca.OP_IF_ELSE_ZERO:
                return operands[1] if values[operands[0]] else self.constant(0)
        if operands[0] in values or operands[-1] in values:
            if (shorter := self._shortened(operation, operands[0], operands[-1])) is not None:
                return shorter
        elif operation == ca.OP_MUL and operands[0] == operands[1]:
            return self.add(ca.OP_SQ, operands[:1])
        if operation in UNWRITTEN:
            self.is_writable = False
        return self.add(operation, operands)

    def _shortened(self, operation: int, left: int, right: int) -> int | None:
        """Without the 0 or the 1 that expanding a matrix product, or passing a constant to a function, leaves."""
        if operation in _COMMUTATIVE and left in self.values:
            left, right = right, left
        match operation, self.values.get(right):
            case (ca.OP_ADD | ca.OP_SUB, 0) | (ca.OP_MUL | ca.OP_POW | ca.OP_CONSTPOW, 1):
                return left
            case ca.OP_MUL | ca.OP_IF_ELSE_ZERO, 0:
                return self.constant(0)
            case ca.OP_POW | ca.OP_CONSTPOW, 0:
                return self.constant(1)
            case ca.OP_POW | ca.OP_CONSTPOW, 2:
                return self.add(ca.OP_SQ, (left,))
        return None

    def total(self, terms: Iterable[int]) -> int:
        result, *others = terms
        for term in others:
            result = self.scalar(ca.OP_ADD, result, term)
        return result

    def vector(self, operation: int, operands: Sequence[int], detail: Any, length: int) -> Ids:
        whole = self.add(operation, tuple(operands), detail)
        if operation == CALL:
            self.depth = max(self.depth, detail.graph.depth + 1)
        return [self.add(PICK, (whole,), index) for index in range(length)]

    def inline(self, other: "Graph", inputs: Ids, outputs: Ids) -> Ids:
        """Copies the other graph, with these nodes for its inputs."""
        copies: Ids = []
        for operation, operands, detail in other.nodes:
            if operation == ca.OP_INPUT:
                copies.append(inputs[detail])
            elif operation == ca.OP_CONST:
                copies.append(self.constant(detail))
            elif operation < 0:
                copies.append(self.add(operation, tuple(copies[operand] for operand in operands), detail))
            else:
                copies.append(self.scalar(operation, *(copies[operand] for operand in operands)))
        for whole, residuals in other.equations.items():
            self.equations[copies[whole]] = [copies[residual] for residual in residuals]
        self.depth = max(self.depth, other.depth)
        return [copies[output] for output in outputs]

    def guesses(self) -> Ids:
        """The guess of each variable of each IMPLICIT, in the inputs alone: earlier ones stand at their own guesses."""
        copies: dict[int, int] = {}
        wanted = [node for whole in self.equations for node in self.nodes[whole][1][: self.nodes[whole][2][1]]]
        for node in self.reached(wanted, with_guesses=True):
            operation, operands, detail = self.nodes[node]
            if operation == PICK and operands[0] in self.equations:
                copies[node] = copies[self.nodes[operands[0]][1][detail]]
            elif operation != IMPLICIT:
                copied = tuple(copies[operand] for operand in operands)
                is_scalar = operation >= 0 and operands
                copies[node] = self.scalar(operation, *copied) if is_scalar else self.add(operation, copied, detail)
        return [copies[node] for node in wanted]

    def reached(self, outputs: Iterable[int], *, with_guesses: bool = False) -> Ids:
        """The nodes that the outputs need, in order. The operands of an IMPLICIT only give its guess."""
        found, nodes = set(outputs), self.nodes
        waiting = list(found)
        while waiting:
            operation, operands, _ = nodes[waiting.pop()]
            for operand in operands if with_guesses or operation != IMPLICIT else ():
                if operand not in found:
                    found.add(operand)
                    waiting.append(operand)
        return sorted(found)


class Routine:
    """A CasADi function as a graph. A call passes the ``inputs`` that it reads, and gets the ``computed`` outputs."""

    def __init__(self, name: str, graph: Graph, outputs: Ids) -> None:
        self.name, self.graph, self.outputs = name, graph, outputs
        self.computed = [node for node in dict.fromkeys(outputs) if graph.nodes[node][1]]
        reached = (graph.nodes[node] for node in graph.reached(self.computed))
        self.inputs = sorted(index for operation, _, index in reached if operation == ca.OP_INPUT)

    def call(self, graph: Graph, arguments: Ids) -> Ids:
        passed = [arguments[index] for index in self.inputs]
        if all(node in graph.values for node in passed):
            return graph.inline(self.graph, arguments, self.outputs)
        results = dict(zip(self.computed, graph.vector(CALL, passed, self, len(self.computed)), strict=True))
        for node in self.outputs:
            operation, _, detail = self.graph.nodes[node]
            if node not in results:
                results[node] = arguments[detail] if operation == ca.OP_INPUT else graph.constant(detail)
        return [results[node] for node in self.outputs]


class Constants:
    """The arrays of a problem. Equal ones are one."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Data] = {}

    def __call__(self, array: Vector, name: str) -> Data:
        key = array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = Data("constants", name, array)
        return self._known[key]


class LookUp(NamedTuple):
    """The detail of a LOOKUP."""

    table: Data
    orders: tuple[int, ...]
    columns: int = 0  # if it gives a vector, and not one number


def folded(operation: int, operands: Sequence[float]) -> float:
    return float((ca.DM.unary if len(operands) == 1 else ca.DM.binary)(operation, *operands))
