"""A graph of scalar operations, which merges equal nodes and folds constants as it grows.

What it does to the user's own expression changes no bit of it. docs/architecture.md lists the rewrites that do.
"""

import operator
import sys
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.codegen.opcodes import NONSMOOTH, Op
from lisco_core.errors import LimitError

# Plain integers, which the loops over nodes compare quicker.
ADD, SUB, MUL, DIV, NEG, CONSTANT, INPUT, PRODUCT, CALL, PART, MASK = (
    Op[name].value
    for name in ("ADD", "SUB", "MUL", "DIV", "NEG", "CONSTANT", "INPUT", "PRODUCT", "CALL", "PART", "IF_ELSE_ZERO")
)
ZERO, ONE = 0, 1  # the first two nodes of every graph

_LEAST_PRODUCT = 64  # entries; a smaller product is written out
_ENTRIES_PER_NODE = 16  # what an entry of a matrix or of an array of constants counts for, against a node
_LARGE_WEIGHT = 64
_LARGEST_POWER = 16  # up to which a whole power in a derivative becomes multiplications

# Where the last bit of an operand may pick another branch, slope or cell, or leave the domain.
_ABRUPT = NONSMOOTH | {Op.SQRT, Op.LOG, Op.LOG1P, Op.POW, Op.ASIN, Op.ACOS, Op.ACOSH, Op.ATANH, Op.ATAN2}


@dataclass(frozen=True, eq=False)
class Data:
    """A matrix or a table. Nodes that use the same numbers share one."""

    array: Array

    @cached_property
    def transposed(self) -> "Data":
        return Data(self.array.T)


@dataclass(frozen=True, eq=False)
class Callee:
    graph: "Graph"
    outputs: list[int]


def _largest(weight: Any) -> float:
    return abs(weight) if isinstance(weight, float) else abs(weight).max()


def _is_power_of_two(value: Any) -> bool:
    return bool(np.all((abs(np.frexp(value)[0]) == 0.5) & (abs(value) > 1e-300)))


class Allowance:
    """The nodes that all graphs of a problem may have between them."""

    def __init__(self, limit: int) -> None:
        self.limit = self.left = limit

    def spend(self, nodes: int) -> None:
        self.left -= nodes
        if self.left < 0:
            raise LimitError(
                f"The problem and its derivatives need more than {self.limit:,} distinct scalar operations "
                "(LISCO_MAX_OPERATIONS). If a term couples many variables, as sum(x)**2 does, give its inner part "
                "a variable and an equality of its own."
            )


class Graph:
    """Nodes are numbered in an order of evaluation.

    The detail of a node is an input's number, a constant's value, the ``Data`` of a product or a table, a call's
    ``Callee`` or a part's number. In a pattern, a constant may be an array with a value for each instance.
    """

    def __init__(self, allowance: Allowance) -> None:
        self.allowance = allowance
        self.op: list[int] = [CONSTANT, CONSTANT]
        self.args: list[tuple[int, ...]] = [(), ()]
        self.detail: list[Any] = [0.0, 1.0]
        self._known: dict[Any, int] = {0.0: ZERO, 1.0: ONE}
        self.parameters: Container[int] = ()  # the numbers of the inputs that do not change during a solve
        self._fixed: tuple[Container[int], list[bool]] = self.parameters, []  # as far as it has been asked for
        self.first_derived = sys.maxsize  # the nodes before it are the user's expression
        self.cancelled_weight = 0.0  # the largest that ``linear_terms`` has seen cancel
        self.cancelled_constant = 0.0

    def fork(self, allowance: Allowance) -> "Graph":
        """A copy to add derivatives to."""
        other = Graph(allowance)
        other.parameters = self.parameters
        other.first_derived = len(self.op)
        other.op, other.args, other.detail = self.op.copy(), self.args.copy(), self.detail.copy()
        other._known = self._known.copy()
        return other

    def append(self, op: int, args: tuple[int, ...], detail: Any = None) -> int:
        """A new node, exactly as given."""
        node = len(self.op)
        if not node & 1023:
            self.allowance.spend(1024)
        self.op.append(op)
        self.args.append(args)
        self.detail.append(detail)
        return node

    def node(self, op: int, args: tuple[int, ...], detail: Any = None) -> int:
        key = op, args, detail
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.append(op, args, detail)
        return node

    def constant(self, value: Any) -> int:
        if isinstance(value, np.ndarray) and (value != value[0]).any():
            self.allowance.spend(len(value) // _ENTRIES_PER_NODE)
            key: Any = value.tobytes()
        else:
            key = value = float(value[0] if isinstance(value, np.ndarray) else value)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.append(CONSTANT, (), value)
        return node

    # Signs move outward through these five, until a sum or a result takes them up.

    def neg(self, a: int) -> int:
        if self.op[a] == CONSTANT:
            return self.constant(-self.detail[a])
        return self.args[a][0] if self.op[a] == NEG else self.node(NEG, (a,))

    def add(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return a + b
        left, right = self.op[a], self.op[b]
        if right == NEG:
            return self.sub(a, self.args[b][0])
        if left == NEG:
            return self.sub(b, self.args[a][0])
        if left == right == CONSTANT:
            return self._folded(operator.add, a, b)
        return self.node(ADD, (a, b) if a < b else (b, a))

    def sub(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return self.neg(b) if b else a
        left, right = self.op[a], self.op[b]
        if right == NEG:
            return self.add(a, self.args[b][0])
        if left == NEG and len(self.op) >= self.first_derived:  # it may change the sign of a zero
            return self.neg(self.add(self.args[a][0], b))
        return self._folded(operator.sub, a, b) if left == right == CONSTANT else self.node(SUB, (a, b))

    def mul(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        if a <= ONE:
            return b if a else ZERO
        left, right = self.op[a], self.op[b]
        if left == NEG:
            return self.neg(self.mul(self.args[a][0], b))
        if right == NEG:
            return self.neg(self.mul(a, self.args[b][0]))
        if left == CONSTANT or right == CONSTANT:
            if left == right:
                return self._folded(operator.mul, a, b)
            factor, other = (self.detail[a], b) if left == CONSTANT else (self.detail[b], a)
            if type(factor) is float and factor == -1:
                return self.neg(other)
        return self.node(MUL, (a, b))

    def div(self, a: int, b: int) -> int:
        if self.op[a] == self.op[b] == CONSTANT:
            return self._folded(np.divide, a, b)
        if self.op[b] == CONSTANT and _is_power_of_two(self.detail[b]):
            return self.mul(a, self._folded(np.divide, ONE, b))
        if self.op[a] == NEG:
            return self.neg(self.div(self.args[a][0], b))
        return self.node(DIV, (a, b))

    def _folded(self, function: Any, a: int, b: int) -> int:
        return self.constant(function(self.detail[a], self.detail[b]))

    def power(self, a: int, b: int) -> int:
        exponent = self.detail[b]
        if self.op[b] != CONSTANT or type(exponent) is not float or exponent % 1 or not abs(exponent) <= _LARGEST_POWER:
            return self.node(Op.POW, (a, b))
        result = ONE
        for bit in f"{abs(int(exponent)):b}":
            result = self.mul(self.mul(result, result), a if bit == "1" else ONE)
        return result if exponent >= 0 else self.div(ONE, result)

    def product(self, matrix: Data, args: Sequence[int]) -> list[int]:
        """The entries of ``matrix @ args``."""
        used = [k for k, a in enumerate(args) if a != ZERO]
        array = matrix.array if len(used) == len(args) else matrix.array[:, used]
        args = [args[k] for k in used]
        self.allowance.spend(len(array) if array is matrix.array else array.size // _ENTRIES_PER_NODE)
        if args and all(self.op[a] == CONSTANT and type(self.detail[a]) is float for a in args):
            in_order = (array * [self.detail[a] for a in args]).cumsum(axis=1)[:, -1]
            return [self.constant(value) for value in in_order.tolist()]
        if len(args) < 3 or array.size < _LEAST_PRODUCT:
            sums = [ZERO] * len(array)
            for column, a in zip(array.T.tolist(), args, strict=True):
                sums = [self.add(s, self.mul(self.constant(entry), a)) for s, entry in zip(sums, column, strict=True)]
            return sums
        whole = self.node(PRODUCT, tuple(args), matrix if array is matrix.array else Data(array))
        return [
            self.node(PART, (whole,), k) if count else ZERO for k, count in enumerate(np.count_nonzero(array, axis=1))
        ]

    def apply(self, op: int, args: Sequence[Any], detail: Any = None) -> Any:
        """The node for an operation of another graph. Calls are written out, and they and products give lists."""
        if op == MUL:
            return self.mul(*args)
        if op == ADD:
            return self.add(*args)
        if op == SUB:
            return self.sub(*args)
        if op == PART:
            return args[0][detail]
        if op == CONSTANT:
            return self.constant(detail)
        if op == DIV:
            return self.div(*args)
        if op == NEG:
            return self.neg(*args)
        if op == PRODUCT:
            return self.product(detail, args)
        if op == CALL:
            self.allowance.spend(len(detail.graph.op) // 4)  # even if it adds nothing, it takes time
            return self.take_over(detail.graph, range(len(detail.graph.op)), detail.outputs, args)
        if op == MASK and args[1] == ZERO:
            return ZERO
        return self.node(op, tuple(args), detail)

    def take_over(self, other: "Graph", nodes: Iterable[int], outputs: Sequence[int], inputs: Any) -> list[int]:
        """Copy these nodes of another graph, with ``inputs`` for its inputs, and return the copies of ``outputs``."""
        ours: dict[int, Any] = {}
        for node in nodes:
            op, detail = other.op[node], other.detail[node]
            ours[node] = inputs[detail] if op == INPUT else self.apply(op, [ours[a] for a in other.args[node]], detail)
        return [ours[node] for node in outputs]

    def ancestors(self, nodes: Iterable[int]) -> list[int]:
        """These nodes and all that they are computed from, in order."""
        found = set(nodes)
        for node in range(max(found, default=0), ONE, -1):
            if node in found:
                found.update(self.args[node])
        return sorted(found)

    def scaling(self, node: int) -> tuple[Any, int] | None:
        """The factor and the operand, if the node is a constant multiple of another."""
        op, args = self.op[node], self.args[node]
        if op == NEG:
            return -1.0, args[0]
        if op == MUL and self.op[args[0]] == CONSTANT:
            return self.detail[args[0]], args[1]
        if op == MUL and self.op[args[1]] == CONSTANT:
            return self.detail[args[1]], args[0]
        if op == DIV and self.op[args[1]] == CONSTANT and np.all(abs(self.detail[args[1]]) > 1e-300):
            return 1 / self.detail[args[1]], args[0]
        return None

    def fixed(self) -> list[bool]:
        """For each node, whether it depends on parameters and constants alone."""
        if self._fixed[0] is not self.parameters:
            self._fixed = self.parameters, []
        fixed = self._fixed[1]
        is_fixed, known = fixed.__getitem__, len(fixed)
        for op, args, detail in zip(self.op[known:], self.args[known:], self.detail[known:], strict=True):
            fixed.append(detail in self.parameters if op == INPUT else all(map(is_fixed, args)))
        return fixed

    def fixed_and_deciding(self) -> tuple[set[int], set[int]]:
        """The user's nodes that depend on parameters alone, and those that a branch or a domain depends on."""
        written = self.op[: self.first_derived]
        deciding = [a for node, op in enumerate(written) if op in _ABRUPT for a in self.args[node]]
        deciding += [self.args[node][0] for node, op in enumerate(written) if op == MASK]
        return set(compress(range(len(written)), self.fixed())), set(self.ancestors(deciding))

    def linearity(self) -> tuple[list[bool], list[bool]]:
        """For each node, whether it may be multiplied out, and whether it is affine in the inputs.

        A sum of parameters counts as an input, as in a difference of two times that are large and close.
        """
        linear, affine, ops = list[bool](), list[bool](), self.op
        for node, (op, args, is_fixed) in enumerate(zip(ops, self.args, self.fixed(), strict=True)):
            if is_fixed and op in (ADD, SUB):
                linear.append(False)
                affine.append(True)
                continue
            if op == MUL:
                is_linear = ops[args[0]] == CONSTANT or ops[args[1]] == CONSTANT
            elif op == DIV:
                is_linear = self.scaling(node) is not None
            else:
                is_linear = op in (ADD, SUB, NEG, PRODUCT) or (op == PART and ops[args[0]] == PRODUCT)
            linear.append(is_linear)
            if is_linear:
                affine.append(affine[args[0]] and affine[args[-1]] and (op != PRODUCT or all(affine[a] for a in args)))
            else:
                affine.append(op in (INPUT, CONSTANT))
        return linear, affine

    def _magnifies(self, node: int, weights: dict[int, Any]) -> bool:
        """A difference of two nearby leaves is exact, and one of their large multiples is not."""
        is_difference = self.op[node] in (ADD, SUB) and not any(self.args[a] for a in self.args[node])
        return is_difference and len(weights) <= 8 and any(_largest(w) > _LARGE_WEIGHT for w in weights.values())

    def linear_terms(self, outputs: Sequence[int], opens: Sequence[bool]) -> dict[int, dict[int, Any]]:
        """Each output as a weighted sum, multiplied out through the linear nodes that ``opens`` marks.

        Returns for each node of those sums its weight in each output. Constants are multiples of ONE.
        """
        weights: dict[int, dict[int, Any]] = {}
        by_part: dict[int, dict[int, Any]] = {}  # for each product and output, the weights on the product's operands

        def hand_down(node: int, terms: dict[int, Any], factor: Any) -> None:
            if self.op[node] == CONSTANT:
                node, factor = ONE, factor * self.detail[node]
            self.allowance.spend(len(terms) >> 3)
            into = weights.setdefault(node, {})
            for output, weight in terms.items():
                term = weight * factor
                if output not in into:
                    into[output] = term
                    continue
                into[output] = into[output] + term
                if (size := _largest(term)) > 8 * _largest(into[output]):
                    if node == ONE:
                        self.cancelled_constant = max(self.cancelled_constant, size)
                    else:
                        self.cancelled_weight = max(self.cancelled_weight, size)

        for output, node in enumerate(outputs):
            hand_down(node, {output: 1.0}, 1.0)
        for node in range(max(outputs, default=0), ONE, -1):
            op, args = self.op[node], self.args[node]
            if op == PRODUCT and node in by_part:
                sums = by_part.pop(node)
                columns = (v[:, 0].tolist() if v.shape[1] == 1 else list(v) for v in sums.values())
                for arg, column in zip(args, zip(*columns, strict=True), strict=True):
                    hand_down(arg, dict(zip(sums, column, strict=True)), 1.0)
            elif opens[node] and node in weights and not self._magnifies(node, weights[node]):
                terms = weights.pop(node)
                if op == PART:
                    row, sums = self.detail[args[0]].array[self.detail[node], :, None], by_part.setdefault(args[0], {})
                    for output, weight in terms.items():
                        sums[output] = sums.get(output, 0.0) + row * weight
                elif scaling := self.scaling(node):
                    hand_down(scaling[1], terms, scaling[0])
                else:
                    hand_down(args[0], terms, 1.0)
                    hand_down(args[1], terms, 1.0 if op == ADD else -1.0)
        return weights
