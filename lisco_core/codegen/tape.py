"""Lays out a tape. Each function is some programs, which store what their instances compute, and then sums."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.assembler import Assembler, padded
from lisco_core.codegen.graph import CONSTANT, INPUT, ONE, ZERO, Graph
from lisco_core.codegen.opcodes import LANES, Step
from lisco_core.codegen.sums import write_lists
from lisco_core.core.library import core
from lisco_core.core.packing import DenseBlock
from lisco_core.core.structs import Struct

# A block of linear terms leaves the tape when it has this many entries and this share of them is not zero.
_DENSE_ENTRIES, _DENSE_SHARE = 400, 0.15
# An affine output needs no program if it has so few terms, or so few instances, that lanes would gain nothing.
_FEW_TERMS, _FEW_INSTANCES = 3, 3


class Recorded(NamedTuple):
    tape: Struct
    blocks: list[DenseBlock]  # to add to the results of the first function
    operations: int

    def batch(self, function: int, inputs: Array) -> Array:
        """One function for each row of ``inputs``, without the dense blocks."""
        tape, inputs = self.tape, np.ascontiguousarray(inputs, float).reshape(len(inputs), self.tape.inputs)
        results = np.empty((len(inputs), tape.steps[tape.functions[function + 1] - 1, Step.COUNT]))
        core.lisco_run_tape(tape, function, inputs, len(inputs), np.empty(tape.memory), results)
        return results


class Writer:
    def __init__(self, inputs: int) -> None:
        self.one, self.zero, self.first_free = inputs, inputs + 1, inputs + 2
        self.assembler, self.operations = Assembler(), 0
        self._prelude: list[list[int]] = []

    def program(self, graph: Graph, sources: Any, stores: dict[int, int], count: int, is_certified: bool) -> list[int]:
        """The step that stores these nodes for ``count`` instances."""
        first = len(self.assembler.instructions)
        self.operations += self.assembler.program(graph, sources, stores, is_certified) * padded(count) // 4
        return [False, first, len(self.assembler.instructions), count]

    def prelude(self, graph: Graph, sources: Integers, nodes: list[int]) -> Integers:
        """Store these nodes before any function runs, and return their places."""
        stores = {node: self.first_free + LANES * k for k, node in enumerate(dict.fromkeys(nodes))}
        if stores:
            self._prelude = [self.program(graph, sources, stores, 1, True)]
            self.first_free += LANES * len(stores)
        return np.array([stores[node] for node in nodes], np.int64)

    def finish(self, functions: Sequence[tuple["Sums", int]], blocks: list[DenseBlock]) -> Recorded:
        """``functions`` pairs each function's sums with their number."""
        assembler, rows, starts = self.assembler, self._prelude.copy(), [len(self._prelude)]
        for sums, count in functions:
            rows += sums.programs
            matrix = sums.filled_matrix(count)
            first = assembler.indices.add(lists := write_lists(matrix, assembler.numbers.add))
            rows.append([True, first, first + len(lists), count])
            starts.append(len(rows))
            self.operations += matrix.nnz
        tape = Struct(
            "tape",
            steps=np.array(rows),
            code=np.zeros(len(rows)),
            functions=np.array(starts),
            instructions=np.array(assembler.instructions, np.int32).reshape(-1, 5),
            indices=assembler.indices.array(),
            numbers=assembler.numbers.array(),
            inputs=self.one,
            values=max(sums.first_free for sums, _ in functions),
            registers=assembler.registers,
        )
        tape.memory = core.lisco_tape_memory(tape)
        return Recorded(tape, blocks, self.operations + sum(block[2].size for block in blocks) // 4)


class Sums:
    """The results of one function, as terms: each adds a multiple of a value to a result."""

    def __init__(self, writer: Writer, is_certified: bool = True) -> None:
        self._is_certified = is_certified
        self._writer, self.first_free = writer, writer.first_free
        self.programs: list[list[int]] = []
        self._terms = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]

    def add(self, result: Any, source: Any, weight: Any) -> None:
        """The arguments broadcast. Terms for a negative result are dropped."""
        result, source, weight = np.broadcast_arrays(result, source, weight)
        counts = (result >= 0) & (weight != 0)
        self._terms.append((result[counts].astype(np.int64), source[counts].astype(np.int64), weight[counts]))

    def add_nodes(self, graph: Graph, sources: Sequence[Integers], nodes: list[int], results: Integers) -> None:
        """Add node k of a pattern, in instance i, to ``results[k, i]``."""
        if not nodes:
            return
        count = results.shape[1]
        terms = _terms(graph, nodes, count)
        if not terms:
            return
        distinct = {node: k for k, node in enumerate(dict.fromkeys(node for _, node, _ in terms))}
        places, stores = np.full((len(distinct), count), self._writer.one), {}
        for node, k in distinct.items():
            if graph.op[node] == INPUT:
                places[k] = sources[graph.detail[node]]
            elif node != ONE:
                stores[node], places[k] = self.first_free, self.first_free + np.arange(count)
                self.first_free += padded(count)
        if stores:
            self.programs.append(self._writer.program(graph, sources, stores, count, self._is_certified))
        graph.allowance.spend(len(terms) * count // 8)
        weights = np.empty((len(terms), count))
        for k, term in enumerate(terms):
            weights[k] = term[2]
        self.add(results[[term[0] for term in terms]], places[[distinct[term[1]] for term in terms]], weights)

    def _joined(self) -> tuple[Integers, Integers, Array]:
        result, source, weight = map(np.concatenate, zip(*self._terms, strict=True))
        return result, source, weight

    def renumber(self) -> tuple[Integers, Array]:
        """Number the results that vary in the order of their values, and take out the constant ones.

        Returns what both kinds were called, in that order, and the constants.
        """
        result, source, weight = self._joined()
        varies = np.isin(result, result[source != self._writer.one])
        names, numbers = np.unique(result[varies], return_inverse=True)
        last_source = np.zeros(len(names), np.int64)
        np.maximum.at(last_source, numbers, source[varies])
        order = np.argsort(last_source, kind="stable")
        names, numbers = names[order], np.argsort(order)[numbers]
        others, place = np.unique(result[~varies], return_inverse=True)
        self._terms = [(numbers, source[varies], weight[varies])]
        return np.r_[names, others], np.bincount(place, weight[~varies]).astype(float)

    def number(self) -> Integers:
        """Number all results in their order. Returns what they were called."""
        result, source, weight = self._joined()
        names, numbers = np.unique(result, return_inverse=True)
        self._terms = [(numbers, source, weight)]
        return names

    def _matrix(self, count: int) -> sp.csr_array:
        result, source, weight = self._joined()
        matrix = sp.csr_array((weight, (result, source)), shape=(count, self.first_free))
        matrix.eliminate_zeros()
        return matrix

    def magnifications(self, first: int = 0) -> Array:
        """For each value but 1, its largest weight in a sum from the ``first`` on, times that sum's number of terms."""
        result, source, weight = self._joined()
        largest = np.zeros(self.first_free)
        np.maximum.at(largest, source, abs(weight) * np.bincount(result)[result] * (result >= first))
        largest[self._writer.one] = 0
        return largest

    def split_dense(self, result_edges: Sequence[int], input_edges: Sequence[int]) -> list[DenseBlock]:
        """Take out the dense blocks of terms, on the grid that the edges make."""
        terms, blocks = self._matrix(result_edges[-1]).tocoo(), []
        row, column, stays = terms.row, terms.col, np.ones(terms.nnz, bool)
        for top, bottom in pairwise(result_edges):
            for left, right in pairwise(input_edges):
                inside = (row >= top) & (row < bottom) & (column >= left) & (column < right)
                i, j = row[inside].astype(np.int64), column[inside].astype(np.int64)
                if len(i) >= _DENSE_ENTRIES and len(i) >= _DENSE_SHARE * (np.ptp(i) + 1) * (np.ptp(j) + 1):
                    matrix = sp.coo_array((terms.data[inside], (i - i.min(), j - j.min()))).toarray()
                    blocks.append((int(i.min()), int(j.min()), matrix))
                    stays &= ~inside
        self._terms = [(row[stays], column[stays], terms.data[stays])]
        return blocks

    def filled_matrix(self, count: int) -> sp.csr_array:
        """The weights, with a term in every row."""
        self.add(np.flatnonzero(np.diff(self._matrix(count).indptr) == 0), self._writer.zero, 1.0)
        return self._matrix(count)


def _terms(graph: Graph, nodes: list[int], count: int) -> list[tuple[int, int, Any]]:
    """Triples of a number among ``nodes``, a node and a weight, which leave little for a program to compute."""
    linear, affine = graph.linearity()
    opened: dict[int, list[tuple[int, int, Any]]] = {}
    candidates = [k for k, node in enumerate(nodes) if affine[node] and graph.op[node] != CONSTANT]
    for leaf, weights in graph.linear_terms([nodes[k] for k in candidates], linear).items():
        for number, weight in weights.items():
            opened.setdefault(candidates[number], []).append((candidates[number], leaf, weight))
    terms = []
    for k, node in enumerate(nodes):
        if k in opened and (len(opened[k]) <= _FEW_TERMS or count <= _FEW_INSTANCES):
            terms += opened[k]
        elif node != ZERO:
            factor: Any = 1.0
            while scaling := graph.scaling(node):
                factor, node = factor * scaling[0], scaling[1]
            terms.append((k, ONE, factor * graph.detail[node]) if graph.op[node] == CONSTANT else (k, node, factor))
    return terms
