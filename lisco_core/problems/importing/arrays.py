"""Turns a graph of scalars into one of vectors, so that what repeats is written, and later read, only once.

Nodes are alike if they have the same operation on operands that are alike. Forty stages then give groups of
forty, and each group becomes one operation on vectors.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from lisco_core.problems.importing.graph import (
    CALL,
    CONCAT,
    GATHER,
    IMPLICIT,
    LIST,
    LOOKUP,
    NAMED,
    PICK,
    PRODUCT,
    Constants,
    Graph,
    Ids,
)

_MANY = 12  # fewer nodes than this are quicker to read one by one


class Entry(NamedTuple):
    """What an input is in the document."""

    name: str
    place: int | None = None  # None if the name is a scalar, or is an entry of a matrix such as X[1, 2]
    length: int = 1


_Place = tuple[int, int | None]  # a node of the new graph, and the entry if that is a vector


class Vectoriser:
    def __init__(
        self,
        scalars: Graph,
        outputs: Ids,
        inputs: Mapping[int, Entry],
        implicit: Mapping[int, int],
        constants: Constants,
    ) -> None:
        """``implicit`` says at which input the variables of each IMPLICIT begin."""
        self.graph, self._constants = Graph(), constants
        self._scalars, self._inputs, self._implicit = scalars, inputs, implicit
        self._places: dict[int, _Place] = {}
        self._lengths: dict[int, int] = {}  # of the vectors for which it is known
        for group in self._groups(outputs):
            operation, _, detail = scalars.nodes[group[0]]
            is_elementwise = operation == LOOKUP and not detail.columns
            is_elementwise |= operation >= 0 and operation not in (ca.OP_INPUT, ca.OP_CONST)
            if len(group) >= _MANY and is_elementwise:
                sides = zip(*(scalars.nodes[node][1] for node in group), strict=True)
                vector = self.graph.add(operation, tuple(map(self.broadcastable, sides)), detail)
                self._lengths[vector] = len(group)
                self._places.update((node, (vector, place)) for place, node in enumerate(group))
            elif operation != IMPLICIT:
                self._places.update({node: self._single(node) for node in group})

    def scalar(self, node: int) -> int:
        source, place = self._places[node]
        return source if place is None else self.graph.add(PICK, (source,), place)

    def broadcastable(self, nodes: Sequence[int]) -> int:
        """A scalar if all the nodes are the same."""
        return self.scalar(nodes[0]) if len(set(nodes)) == 1 else self.vector(nodes)

    def vector(self, nodes: Sequence[int]) -> int:
        graph, values = self.graph, self._scalars.values
        if len(nodes) >= _MANY and all(node in values for node in nodes):
            numbers = np.array([values[node] for node in nodes])
            if np.isfinite(numbers).all():
                return graph.add(NAMED, (), self._constants(numbers, "numbers"))
        sources, places = zip(*map(self._places.__getitem__, nodes), strict=True)
        distinct = list(dict.fromkeys(sources))
        if len(distinct) == 1 and places[0] is not None:
            return self._gather(sources[0], places)
        lengths = [self._lengths.get(source, 1) for source in distinct]
        if len(nodes) >= max(_MANY, 3 * len(distinct), sum(lengths) / 4):
            joined = graph.add(CONCAT, tuple(distinct))
            self._lengths[joined] = sum(lengths)
            starts = dict(zip(distinct, np.cumsum([0, *lengths]).tolist(), strict=False))
            return self._gather(joined, [starts[s] + (place or 0) for s, place in zip(sources, places, strict=True)])
        return graph.add(LIST, tuple(map(self.scalar, nodes)))

    def _gather(self, source: int, places: Sequence[int]) -> int:
        step = max(places[1] - places[0], 1) if len(places) > 1 else 1
        regular = range(places[0], places[-1] + 1, step)
        if len(regular) != len(places) or list(regular) != list(places):
            index = str(list(places)) if len(places) < _MANY else self._constants(np.array(places, float), "index")
            return self.graph.add(GATHER, (source,), index)
        if len(places) == self._lengths[source]:
            return source
        return self.graph.add(GATHER, (source,), f"{regular.start}:{regular.stop}" + f":{step}" * (step > 1))

    def _single(self, node: int) -> _Place:
        operation, operands, detail = self._scalars.nodes[node]
        if operation == PICK and operands[0] in self._implicit:
            operation, detail = ca.OP_INPUT, self._implicit[operands[0]] + detail
        if operation == ca.OP_INPUT:
            name, place, length = self._inputs[detail]
            self._lengths[source := self.graph.add(NAMED, (), name)] = length
            return source, place
        if operation == PICK:
            return self._places[operands[0]][0], detail
        if operation in (CALL, PRODUCT):
            source = self.graph.add(operation, (self.vector(operands),), detail)
            self._lengths[source] = len(detail.computed if operation == CALL else detail.content)
            return source, None
        source = self.graph.add(operation, tuple(map(self.scalar, operands)), detail)
        if operation == LOOKUP and detail.columns:
            self._lengths[source] = detail.columns
        return source, None

    def _groups(self, outputs: Ids) -> list[Ids]:
        """The nodes that are alike, each group after those of its operands."""
        nodes = self._scalars.nodes
        order = self._scalars.reached(outputs)
        # A restored product comes after the nodes that use it.
        order.sort(key=lambda node: max(nodes[node][1]) + 0.5 if nodes[node][0] == PRODUCT else node)
        numbers: dict[Hashable, int] = {}
        group_of: dict[int, int] = {}
        groups: list[Ids] = []
        heights: list[int] = []
        for node in order:
            operation, operands, detail = nodes[node]
            below = [group_of[operand] for operand in operands] if operation != IMPLICIT else []
            key: Hashable = operation, *below
            if operation == ca.OP_INPUT:
                key = self._inputs[detail].name.partition("[")[0]
            elif operation in (CALL, PRODUCT):
                key = operation, detail, max(heights[group] for group in below)
            elif operation == LOOKUP:
                key = key, detail
            group = group_of[node] = numbers.setdefault(key, len(groups))
            if group == len(groups):
                groups.append([])
                heights.append(1 + max((heights[each] for each in below), default=0))
            groups[group].append(node)
        return [groups[group] for group in sorted(range(len(groups)), key=heights.__getitem__)]
