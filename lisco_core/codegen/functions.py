"""The functions that the solver and training need, from a problem's structure.

The tape's inputs are z = (w, y), then p, and for a product with the KKT matrix also the vector v.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.autodiff import gradient, tangents
from lisco_core.codegen.from_sx import read
from lisco_core.codegen.graph import INPUT, MASK, ONE, ZERO, Allowance, Graph
from lisco_core.codegen.literal import literal_program
from lisco_core.codegen.repeats import Pattern, find_structure
from lisco_core.codegen.tape import Recorded, Sums, Writer
from lisco_core.core.structs import Struct
from lisco_core.limits import Limits
from lisco_core.problems.nlp import Nlp
from lisco_core.problems.symbolic import LOCK

CONDITIONS, OBJECTIVE, MATRIX = range(3)  # the functions on a problem's tape


class _Instances(NamedTuple):
    """A pattern whose graph is about to be differentiated."""

    graph: Graph
    sources: list[Integers]  # for each input of the graph, where each instance finds it among the values
    variables: list[int]  # the nodes of the inputs that are a variable in some instance
    columns: list[Integers]  # for each of those its place in z, or −1 where it is a parameter
    costs: list[int]  # the outputs that add to the objective
    limits: list[int]  # and the other outputs
    rows: list[Integers]  # for each of those, the place of its multiplier in z

    def inputs(self, places: list[Integers]) -> list[int]:
        """Further inputs of the graph."""
        self.sources.extend(places)
        return [self.graph.node(INPUT, (), k) for k in range(len(self.sources) - len(places), len(self.sources))]

    def pull(self, multipliers: list[int], on_cost: int = ONE) -> list[int]:
        """The gradient of the Lagrangian."""
        seeds = [*zip(self.limits, multipliers, strict=True), *((cost, on_cost) for cost in self.costs)]
        return gradient(self.graph, seeds, self.variables)


class Functions:
    def __init__(self, nlp: Nlp) -> None:
        self._limit = Limits().max_operations
        with LOCK:
            self.nw, self.np, self.nz = nlp.w.numel(), nlp.p.numel(), nlp.unknowns
            self.first_lam = self.nw + nlp.rows.h.numel()
            rows = ca.vertcat(nlp.objective, nlp.rows.h, nlp.rows.g)
            problem = read(ca.vertcat(nlp.w, nlp.p), rows, self._allowance())
        self.literal = literal_program(problem, self.nw + self.np)
        self._graph = problem.graph
        self._sign = -1.0 if nlp.maximize else 1.0
        with np.errstate(all="ignore"):
            self._structure = find_structure(problem, self.nw, self.nw + self.np)

    def _allowance(self) -> Allowance:
        """What a front end counts as one operation may be several nodes here."""
        return Allowance(2 * self._limit + 100_000)

    def _begin(self, more_inputs: int) -> tuple[Writer, Integers]:
        """A writer, and the place among its values of each leaf of the structure."""
        writer, prelude = Writer(self.nz + self.np + more_inputs), self._structure.prelude
        inputs = np.r_[np.arange(self.nw), self.nz + np.arange(self.np)]
        return writer, np.r_[inputs, writer.one, writer.prelude(prelude.graph, inputs[:, None], prelude.outputs)]

    def _instances(self, pattern: Pattern, place: Integers, allowance: Allowance) -> _Instances:
        graph, leaves = pattern.graph.fork(allowance), pattern.leaves
        moving = np.flatnonzero((leaves < self.nw).any(axis=1))
        is_cost = (pattern.rows[:, 0] == 0).tolist()
        return _Instances(
            graph,
            sources=list(place[leaves]),
            variables=[graph.node(INPUT, (), k) for k in moving.tolist()],
            columns=list(np.where(leaves < self.nw, leaves, -1)[moving]),
            costs=[node for node, cost in zip(pattern.outputs, is_cost, strict=True) if cost],
            limits=[node for node, cost in zip(pattern.outputs, is_cost, strict=True) if not cost],
            rows=list(pattern.rows[pattern.rows[:, 0] > 0] + self.nw - 1),
        )

    @np.errstate(all="ignore")
    def for_solving(self) -> tuple[Recorded, Integers, Integers, Array, Array]:
        """The conditions, the objective and the varying entries of the KKT matrix.

        With them come the row and column of each entry, the values of the constant ones, which are the last, and
        how much the sums of all conditions, and those of g, magnify each of the tape's values.
        """
        (writer, place), nw, nz, allowance = self._begin(0), self.nw, self.nz, self._allowance()
        conditions, objective, matrix = Sums(writer), Sums(writer), Sums(writer, is_certified=False)
        linear = self._structure.linear
        row, leaf, weight = linear.row.astype(np.int64) + nw - 1, linear.col.astype(np.int64), linear.data
        is_cost, moves = linear.row == 0, leaf < nw
        objective.add(0, place[leaf[is_cost]], self._sign * weight[is_cost])
        conditions.add(row[~is_cost], place[leaf[~is_cost]], weight[~is_cost])
        conditions.add(leaf[moves], np.where(is_cost, writer.one, row)[moves], weight[moves])
        matrix.add((leaf * nz + row)[moves & ~is_cost], writer.one, weight[moves & ~is_cost])

        def entry(i: Integers, j: Integers) -> Integers:
            """A number for each entry of the lower triangle, which sorts by columns. Negative if i or j is."""
            return np.minimum(i, j) * nz + np.maximum(i, j)

        graphs = [self._graph]
        for pattern in self._structure.patterns:
            each, count = self._instances(pattern, place, allowance), pattern.rows.shape[1]
            graph, pull = each.graph, each.pull(each.inputs(each.rows))
            graphs.append(graph)
            conditions.add_nodes(graph, each.sources, pull + each.limits, np.array(each.columns + each.rows))
            costs = [cost if self._sign > 0 else graph.neg(cost) for cost in each.costs]
            objective.add_nodes(graph, each.sources, costs, np.zeros((len(costs), count), np.int64))
            slopes = tangents(graph, {node: {k: ONE} for k, node in enumerate(each.variables)}, pull + each.limits)
            found = [(i, j, node) for i, slope in enumerate(slopes) for j, node in slope.items() if j <= i]
            if found:
                (i, j, nodes), places = np.array(found).T, np.array(each.columns + each.rows)
                matrix.add_nodes(graph, each.sources, nodes.tolist(), entry(places[i], places[j]))
        entries, constants = matrix.renumber()
        magnifications = np.array([conditions.magnifications(first) for first in (0, self.first_lam)])
        inputs = place[: nw + self.np]
        magnifications[0, inputs] = np.fmax(magnifications[0, inputs], objective.magnifications()[inputs])
        magnifications[:, inputs] = magnifications[:, inputs].clip(max(graph.cancelled_weight for graph in graphs))
        magnifications[:, writer.one] = max(graph.cancelled_constant for graph in graphs)
        blocks = conditions.split_dense((0, nw, nz), (0, nw, nz, nz + self.np))
        recorded = writer.finish([(conditions, nz), (objective, 1), (matrix, len(entries) - len(constants))], blocks)
        return recorded, entries % nz, entries // nz, constants, magnifications

    @np.errstate(all="ignore")
    def by_parameters(self) -> Struct:
        """The core's ``lisco_jacobian``."""
        (writer, place), nw, allowance = self._begin(0), self.nw, self._allowance()
        sums, prelude, linear = Sums(writer, is_certified=False), self._structure.prelude, self._structure.linear
        first_row = self.np + len(prelude.outputs)
        of_leaf = np.r_[
            np.full(nw, -1), np.arange(self.np), -1, np.arange(self.np, first_row)
        ]  # its place in the chain

        def entry(row: Any, column: Any) -> Integers:
            """For one of the conditions, or the objective at nz. Negative if either is."""
            return np.where(np.minimum(row, column) < 0, -1, (first_row + row) * first_row + column)

        row = np.where(linear.row == 0, self.nz, linear.row.astype(np.int64) + nw - 1)
        sums.add(entry(row, of_leaf[linear.col]), writer.one, linear.data)
        graph = prelude.graph.fork(allowance)
        seeds = {node: {graph.detail[node] - nw: ONE} for node, op in enumerate(graph.op) if op == INPUT}
        slopes = tangents(graph, seeds, prelude.outputs)
        if found := [
            ((self.np + k) * first_row + j, node) for k, slope in enumerate(slopes) for j, node in slope.items()
        ]:
            names, nodes = np.array(found).T
            sums.add_nodes(graph, list(place[: nw + self.np, None]), nodes.tolist(), names[:, None])
        for pattern in self._structure.patterns:
            columns, count = of_leaf[pattern.leaves], pattern.rows.shape[1]
            if not (chosen := np.flatnonzero((columns >= 0).any(axis=1)).tolist()):
                continue
            each = self._instances(pattern, place, allowance)
            outputs = each.pull(each.inputs(each.rows)) + each.limits + each.costs
            rows = np.array(each.columns + each.rows + [np.full(count, self.nz)] * len(each.costs))
            slopes = tangents(each.graph, {each.graph.node(INPUT, (), k): {k: ONE} for k in chosen}, outputs)
            if triples := [(i, k, node) for i, slope in enumerate(slopes) for k, node in slope.items()]:
                i, k, nodes = np.array(triples).T
                sums.add_nodes(each.graph, each.sources, nodes.tolist(), entry(rows[i], columns[k]))
        names = sums.number()
        row, column = np.divmod(names, max(first_row, 1))
        tape = writer.finish([(sums, len(names))], []).tape
        return Struct("jacobian", tape=tape, first_row=first_row, entry_count=len(names), row=row, column=column)

    @np.errstate(all="ignore")
    def product(self, with_hessian: bool) -> Recorded:
        """The KKT matrix times v, or that of the same matrix with zeros for its Hessian."""
        (writer, place), nw, nz, allowance = self._begin(self.nz), self.nw, self.nz, self._allowance()
        sums, linear, v = Sums(writer, is_certified=False), self._structure.linear, nz + self.np
        in_jacobian = (linear.row > 0) & (linear.col < nw)
        row, column, weight = linear.row[in_jacobian] + nw - 1, linear.col[in_jacobian], linear.data[in_jacobian]
        sums.add(row, v + column, weight)
        sums.add(column, v + row, weight)
        for pattern in self._structure.patterns:
            each = self._instances(pattern, place, allowance)
            along = each.inputs([np.where(column < 0, writer.zero, v + column) for column in each.columns])
            seeds = {}
            for node, seed, column in zip(each.variables, along, each.columns, strict=True):
                if (column < 0).any():  # the slope in a parameter may be infinite
                    seed = each.graph.node(MASK, (each.graph.constant(1.0 * (column >= 0)), seed))
                seeds[node] = {0: seed}
            on_rows = each.inputs([v + row for row in each.rows])
            if with_hessian:
                multipliers = each.inputs(each.rows)
                seeds |= {node: {0: seed} for node, seed in zip(multipliers, on_rows, strict=True)}
                nodes = [t.get(0, ZERO) for t in tangents(each.graph, seeds, each.pull(multipliers) + each.limits)]
            else:
                nodes = each.pull(on_rows, ZERO) + [t.get(0, ZERO) for t in tangents(each.graph, seeds, each.limits)]
            sums.add_nodes(each.graph, each.sources, nodes, np.array(each.columns + each.rows))
        return writer.finish([(sums, nz)], sums.split_dense((0, nw, nz), (v, v + nw, v + nz)))
