"""Cuts a problem's rows into linear terms and nonlinear elements, and sorts the elements into patterns.

Each row is a weighted sum of leaves and of nonlinear nodes. Nonlinear nodes that share work form one element,
which has an output for each row that it adds to. Elements of one shape, whatever their leaves and constants, are
the instances of one pattern. The idea is from ExaModels.jl.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.graph import (
    ADD,
    CALL,
    CONSTANT,
    DIV,
    INPUT,
    MUL,
    ONE,
    PART,
    PRODUCT,
    SUB,
    ZERO,
    Callee,
    Graph,
)
from lisco_core.codegen.opcodes import Op

# A node of at most one variable and this many operations, such as a step length, is computed again by every element
# that uses it. Shared, it would tie them all into one.
_CHEAP = 24
_NONE, _SEVERAL = -1, -2  # in place of the one variable that a node depends on
_LONG_SUM = 16  # terms
_LARGE = 2000  # nodes, from which an element is worth trying to cut up
_MOST_REPEATED = 3.0  # times the work, for the sake of that

_Outputs = dict[int, list[tuple[int, float]]]  # an element's nodes and weights in each row


class Pattern(NamedTuple):
    """Input k of the graph is ``leaves[k, i]`` in instance i, and output k adds to row ``rows[k, i]``."""

    graph: Graph
    outputs: list[int]
    leaves: Integers
    rows: Integers


class Structure(NamedTuple):
    """The leaves are the inputs, then the constant 1, then the outputs of ``prelude``."""

    linear: sp.coo_array  # rows by leaves
    patterns: list[Pattern]
    prelude: Callee  # what depends on parameters alone and is not cheap


class _Element(NamedTuple):
    shape: tuple[Any, ...]  # a list of operations, and then of sums; equal for the instances of a pattern
    leaves: list[int]
    constants: list[float]
    rows: list[int]


def find_structure(problem: Callee, variables: int, inputs: int) -> Structure:
    """The first inputs are the variables. Row 0 is the objective, which shares no pattern with another row."""
    cutter = _Cutter(problem, variables, inputs)
    if spread := cutter.with_factors_spread():
        cutter = _Cutter(spread, variables, inputs)
    return cutter.structure()


class _Cutter:
    def __init__(self, problem: Callee, variables: int, inputs: int) -> None:
        self.graph, self.rows, self.inputs = problem.graph, problem.outputs, inputs
        self.variables = variables
        self.graph.parameters = range(variables, inputs)
        self.hoisted: dict[int, int] = {}
        self.is_leaf: list[bool] = []
        self.is_cheap: list[bool] = []
        self.look: list[int] = []  # a hash of the node's tree that ignores which leaves it has
        self._survey(variables)
        self._linear, self._affine = self.graph.linearity()
        self._terms = self.graph.linear_terms(self.rows, self._outer_sums())

    def _survey(self, variables: int) -> None:
        graph, look = self.graph, self.look
        variable: list[int] = []
        size: list[int] = []
        for op, args, detail in zip(graph.op, graph.args, graph.detail, strict=True):
            on, total = detail if op == INPUT and detail < variables else _NONE, _CHEAP if op in (CALL, PRODUCT) else 0
            for a in args:
                total += size[a] + 1
                if variable[a] != on and variable[a] != _NONE:
                    on = variable[a] if on == _NONE else _SEVERAL
            variable.append(on)
            size.append(min(total, _CHEAP + 1))
            look.append(hash((op, detail if op == PART else 0, look[args[0]], look[args[-1]])) if args else op)
            self.is_cheap.append(total <= _CHEAP and on != _SEVERAL)
            self.is_leaf.append(op == INPUT or (total > _CHEAP and on == _NONE and op not in (CALL, PRODUCT)))

    def _leaf(self, node: int) -> int:
        if self.graph.op[node] == INPUT:
            return self.graph.detail[node]
        return self.inputs if node == ONE else self.hoisted.setdefault(node, self.inputs + 1 + len(self.hoisted))

    def with_factors_spread(self) -> Callee | None:
        """The problem with each cheap factor on a long sum in the objective, as in T × Σ costs, moved onto the terms.

        The product would be one element that holds them all. None if there is no such factor.
        """
        graph, changed = self.graph, False
        costs = {node: weights[0] for node, weights in self._terms.items() if 0 in weights}
        for node, weight in list(costs.items()):
            op, args = graph.op[node], graph.args[node]
            for total, factor in (args, args[::-1]) if op == MUL else (args,) if op == DIV else ():
                if (self.is_cheap[factor] or self.is_leaf[factor]) and not self.is_leaf[total]:
                    terms = self._summands(total)
                    if len(terms) >= _LONG_SUM and sum(not self.is_leaf[term] for term, _ in terms) >= _LONG_SUM:
                        costs |= {graph.append(op, (term, factor)): weight * share for term, share in terms}
                        del costs[node]
                        changed = True
                        break
        objective = ZERO
        for node, weight in costs.items() if changed else ():
            objective = graph.append(ADD, (objective, graph.append(MUL, (graph.constant(weight), node))))
        return Callee(graph, [objective, *self.rows[1:]]) if changed else None

    def _summands(self, total: int) -> list[tuple[int, float]]:
        graph, terms, stack, opened = self.graph, [], [(total, 1.0)], set()
        while stack:
            node, weight = stack.pop()
            if node in opened or not self._linear[node]:
                terms.append((node, weight))
            elif scaling := graph.scaling(node):
                stack.append((scaling[1], weight * scaling[0]))
            elif graph.op[node] in (ADD, SUB):
                stack += zip(graph.args[node], (weight, weight if graph.op[node] == ADD else -weight), strict=True)
            else:
                terms.append((node, weight))
            opened.add(node)
        return terms

    def structure(self) -> Structure:
        graph, entries, roots = self.graph, [], {}
        for node, weights in self._terms.items():
            if node == ONE or self.is_leaf[node]:
                leaf = self._leaf(node)
                entries += [(row, leaf, weight) for row, weight in weights.items()]
            else:
                roots[node] = weights
        alike: dict[tuple[Any, ...], list[_Element]] = {}
        for members in self._connected(list(roots)):
            for element in self._elements(members, roots):
                alike.setdefault(element.shape, []).append(element)
        patterns = [self._pattern(shape, elements) for shape, elements in alike.items()]
        prelude = Graph(graph.allowance)
        prelude.parameters = graph.parameters
        needed = graph.ancestors(self.hoisted)
        inputs = {graph.detail[n]: prelude.node(INPUT, (), graph.detail[n]) for n in needed if graph.op[n] == INPUT}
        outputs = prelude.take_over(graph, needed, list(self.hoisted), inputs)
        row, leaf, weight = np.array(entries, float).reshape(-1, 3).T
        shape = len(self.rows), self.inputs + 1 + len(outputs)
        linear = sp.coo_array((weight, (row.astype(np.int64), leaf.astype(np.int64))), shape=shape)
        linear.eliminate_zeros()
        return Structure(linear, patterns, Callee(prelude, outputs))

    def _outer_sums(self) -> list[bool]:
        """The linear nodes to multiply out: those that no nonlinear node needs anyway, and all affine ones."""
        graph, linear, affine = self.graph, self._linear, self._affine
        opens, needed = [False] * len(linear), [False] * len(linear)
        for node in reversed(graph.ancestors(self.rows)):
            is_sum = linear[node] and not needed[node] and graph.op[node] not in (PRODUCT, PART)
            opens[node] = linear[node] and (affine[node] or (is_sum and not self.is_leaf[node]))
            if not is_sum and not affine[node]:
                for a in graph.args[node]:
                    needed[a] = True
        return opens

    def _connected(self, roots: list[int]) -> list[list[int]]:
        """The roots, in groups that share nothing but leaves and cheap nodes."""
        args, is_leaf, is_cheap = self.graph.args, self.is_leaf, self.is_cheap
        reached, links = set(roots), list[int]()
        for node in range(max(roots, default=0), ONE, -1):
            if node in reached:
                for a in args[node]:
                    if not (is_leaf[a] or is_cheap[a]):
                        reached.add(a)
                        links += node, a
        ends = np.array(links, np.int64).reshape(-1, 2).T
        matrix = sp.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(len(args), len(args)))
        groups: dict[int, list[int]] = {}
        for root, label in zip(roots, connected_components(matrix, directed=False)[1][roots].tolist(), strict=True):
            groups.setdefault(label, []).append(root)
        return list(groups.values())

    def _elements(self, members: list[int], roots: dict[int, dict[int, float]]) -> list[_Element]:
        """One element, unless it is a long chain of overlapping links, as Hermite–Simpson collocation makes."""
        whole = self._element(members, roots)
        if len(whole.shape) < _LARGE or len(members) < 8:
            return [whole]
        links = self._links(members, _MOST_REPEATED * len(whole.shape))
        return [self._element(link, roots) for link in links] if links else [whole]

    def _links(self, members: list[int], most_nodes: float) -> list[list[int]]:
        """Groups of roots that mostly share their work, or none if the groups would repeat too much of it."""
        args, is_leaf = self.graph.args, self.is_leaf
        groups: list[tuple[list[int], set[int]]] = []
        owner: dict[int, int] = {}  # the last group to take each node
        visits = taken = 0
        for root in sorted(members):
            cone, stack = {root}, [root]
            while stack:
                fresh = {a for a in args[stack.pop()] if a not in cone and args[a] and not is_leaf[a]}
                cone |= fresh
                stack += fresh
            near = {owner[node] for node in cone if node in owner}
            best = max(sorted(near), key=lambda k: len(cone & groups[k][1]), default=None)
            if best is None or len(cone - groups[best][1]) > 0.4 * len(cone):
                best = len(groups)
                groups.append(([], set()))
            visits, taken = visits + len(cone), taken + len(cone - groups[best][1])
            if taken > most_nodes or visits > 20 * most_nodes:
                return []
            groups[best][0].append(root)
            groups[best][1].update(cone)
            owner.update(dict.fromkeys(cone, best))
        is_chain = 4 * max(len(cone) for _, cone in groups) * _MOST_REPEATED < most_nodes
        return [group for group, _ in groups] if is_chain else []

    def _element(self, members: list[int], roots: dict[int, dict[int, float]]) -> _Element:
        """Numbers the nodes depth first, in an order that follows from their shapes as far as possible."""
        ops, args, details, is_leaf = self.graph.op, self.graph.args, self.graph.detail, self.is_leaf
        shape: list[Any] = []
        leaves: list[int] = []
        constants: list[float] = []
        number: dict[int, int] = {}
        outputs: _Outputs = {}
        for root in sorted(members, key=lambda node: (self.look[node], node)):
            stack = [root]
            while stack:
                node = stack.pop()
                if node < 0:  # its operands are done
                    node, operands = ~node, args[~node]
                    if ops[node] == Op.POW and ops[operands[1]] == CONSTANT and not details[operands[1]] % 1:
                        step: Any = ops[node], details[operands[1]], number.get(operands[0], -1)
                        operands = operands[:1]
                    else:
                        step = ops[node], details[node], *[number.get(a, -1) for a in operands]
                    constants += [details[a] for a in operands if ops[a] == CONSTANT]
                    number[node] = len(shape)
                    shape.append(step)
                elif node in number or ops[node] == CONSTANT:
                    continue
                elif is_leaf[node]:
                    number[node] = len(shape)
                    shape.append((INPUT, len(leaves)))
                    leaves.append(self._leaf(node))
                else:
                    stack.append(~node)
                    stack += args[node][::-1]
            for row, weight in sorted(roots[root].items()):
                outputs.setdefault(row, []).append((number[root], weight))
        for row, terms in outputs.items():
            shape.append((None, row == 0, *[node for node, _ in terms]))
            constants += [weight for _, weight in terms]
        return _Element(tuple(shape), leaves, constants, list(outputs))

    def _pattern(self, shape: Sequence[Any], elements: list[_Element]) -> Pattern:
        graph, nodes, outputs = Graph(self.graph.allowance), list[Any](), []
        table: Array = np.array([element.constants for element in elements]).T
        same = (table == table[:, :1]).all(axis=1).tolist()
        constants = (graph.constant(row[0] if is_same else row) for row, is_same in zip(table, same, strict=True))
        for op, detail, *operands in shape:
            args = [next(constants) if k < 0 else nodes[k] for k in operands]
            if op is None:
                total = ZERO
                for node in args:
                    total = graph.add(total, graph.mul(next(constants), node))
                outputs.append(total)
            elif op == Op.POW and len(args) == 1:
                nodes.append(graph.node(op, (args[0], graph.constant(detail))))
            else:
                nodes.append(graph.apply(op, args, detail))
        leaves, rows = (
            np.array(each, np.int64).T for each in zip(*((e.leaves, e.rows) for e in elements), strict=True)
        )
        graph.parameters = set(np.flatnonzero((leaves >= self.variables).all(axis=1)).tolist())
        return Pattern(graph, outputs, leaves, rows)
