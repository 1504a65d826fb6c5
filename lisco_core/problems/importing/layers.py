"""Finds the dense matrix products that SX has written out as sums, and makes them products again."""

from collections import defaultdict

import casadi as ca
import numpy as np

from lisco_core.problems import calls
from lisco_core.problems.importing.graph import PICK, PRODUCT, Constants, Graph


def restore_products(graph: Graph, constants: Constants) -> None:
    """Row i of A x is ((a_i0 x_0 + a_i1 x_1) + a_i2 x_2) + …, so the rows are the sums with one sequence of x.

    A product is appended after the nodes that use it, so nothing may be added to the graph afterwards.
    """
    values, nodes = graph.values, graph.nodes
    terms: dict[int, tuple[float, int]] = {}
    sums: dict[int, tuple[int, int, int]] = {}  # the sum before its last term, that term, and its sequence
    sequences: dict[tuple[int, int], int] = {}  # numbered by the sequence before its last x, and that x
    rows: dict[int, list[int]] = defaultdict(list)
    for node, (operation, operands, _) in enumerate(nodes):
        if operation == ca.OP_MUL and (operands[0] in values or operands[1] in values):
            factor, x = operands if operands[0] in values else operands[::-1]
            terms[node] = values[factor], x
            sums[node] = -1, node, sequences.setdefault((-1, x), len(sequences))
        elif operation == ca.OP_ADD and operands[0] in sums and operands[1] in terms:
            sequence = sequences.setdefault((sums[operands[0]][2], terms[operands[1]][1]), len(sequences))
            sums[node] = operands[0], operands[1], sequence
            rows[sequence].append(node)
    continued = {before for (before, _), sequence in sequences.items() if len(rows.get(sequence, ())) > 1}
    for sequence, ends in rows.items():
        if len(ends) < 2 or sequence in continued:
            continue
        table: list[list[tuple[float, int]]] = []
        for end in ends:
            table.append([])
            while end >= 0:
                end, term, _ = sums[end]
                table[-1].append(terms[term])
        matrix = np.array([[factor for factor, _ in reversed(row)] for row in table])
        if calls.is_dense(matrix) and np.isfinite(matrix).all():
            nodes.append((PRODUCT, tuple(x for _, x in reversed(table[0])), constants(matrix, "matrix")))
            for index, end in enumerate(ends):
                nodes[end] = PICK, (len(nodes) - 1,), index
