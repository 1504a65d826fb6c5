"""From CasADi expressions to a tape."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.solving.kernels.dense import aligned_zeros, pack
from lisco_core.solving.kernels.tape import Array, Integers, LinearPart, Op, Tape

_OPS = {getattr(ca, f"OP_{op.name}"): op for op in Op if hasattr(ca, f"OP_{op.name}")}
_OPS |= {ca.OP_CONSTPOW: Op.POW, ca.OP_SQ: Op.MUL, ca.OP_TWICE: Op.ADD}  # a unary operation has b = a
_LEAF = 0  # in place of an opcode, for inputs and constants

# A block of linear terms leaves the tape when it has this many entries and this share of them is not zero.
_DENSE_ENTRIES, _DENSE_SHARE = 400, 0.15

DenseBlock = tuple[int, int, Array]  # first output, first input, matrix


@dataclass
class _Graph:
    """Nodes in the order of evaluation. The inputs come first."""

    op: list[int]
    operands: list[tuple[int, ...]]
    constants: dict[int, float]
    outputs: list[list[int]]

    def add(self, op: int, operands: tuple[int, ...] = ()) -> int:
        self.op.append(op)
        self.operands.append(operands)
        return len(self.op) - 1


def record(inputs: ca.SX, functions: Sequence[ca.SX]) -> tuple[Tape, Array]:
    """A tape for the nonzeros of ``functions``, and a vector of values with the constants in place."""
    columns = [ca.vec(function.nz[:]) for function in functions]  # or `cse` would make a sparse matrix dense
    graph = _read(ca.Function("tape", [inputs], columns, {"cse": True}))
    _fuse(graph)
    owner = _owners(graph)
    depth = [0] * len(graph.op)
    for node, sources in enumerate(graph.operands):
        if sources:
            depth[node] = 1 + max(depth[i] if owner[i] == owner[node] else 0 for i in sources)

    op = np.array(graph.op, np.int64)
    leaves = np.flatnonzero(op == _LEAF)
    results = np.flatnonzero((op != _LEAF) & (np.array(owner) >= 0))
    keys = np.stack([op, np.array(depth, np.int64), np.array(owner, np.int64)])[:, results]
    order = np.lexsort(keys)
    results, keys = results[order], keys[:, order]
    slot = np.zeros(len(op), np.uint32)
    slot[np.r_[leaves, results]] = np.arange(len(leaves) + len(results))

    operands = np.zeros((len(leaves) + len(results), 3), np.uint32)
    triples = [(graph.operands[node] * 3)[:3] for node in results.tolist()]
    operands[len(leaves) :] = slot[np.array(triples, np.int64).reshape(-1, 3)]
    first = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    edges = len(leaves) + np.r_[first, len(results)]
    starts = [
        np.searchsorted(keys[2, first], np.arange(len(functions) + 1)),
        np.cumsum([0, *map(len, graph.outputs)]),
    ]
    values = np.zeros(len(operands))
    values[slot[list(graph.constants)]] = list(graph.constants.values())
    tape = Tape(
        operands=operands,
        groups=np.column_stack([keys[0, first], edges[:-1], edges[1:]]).astype(np.uint32, order="C"),
        outputs=slot[[node for nodes in graph.outputs for node in nodes]],
        functions=np.column_stack(starts).astype(np.uint32, order="C"),
    )
    return tape, values


def _read(function: ca.Function) -> _Graph:
    count = function.nnz_in(0)
    graph = _Graph([_LEAF] * count, [()] * count, {}, [[0] * function.nnz_out(i) for i in range(function.n_out())])
    one = graph.add(_LEAF)
    graph.constants[one] = 1.0
    node_in: dict[int, int] = {}  # CasADi reuses its work slots
    for k in range(function.n_instructions()):
        code, sources, targets = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code in _OPS:
            node = graph.add(_OPS[code], (node_in[sources[0]], node_in[sources[-1]]))
        elif code == ca.OP_OUTPUT:
            graph.outputs[targets[0]][targets[1]] = node_in[sources[0]]
            continue
        elif code == ca.OP_INPUT:
            node = sources[1]
        elif code == ca.OP_CONST:
            node = graph.add(_LEAF)
            graph.constants[node] = function.instruction_constant(k)
        elif code == ca.OP_INV:
            node = graph.add(Op.DIV, (one, node_in[sources[0]]))
        else:
            name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
            raise InvalidInputError(f"The problem uses the CasADi operation {name}, which is not supported.")
        node_in[targets[0]] = node
    return graph


def _fuse(graph: _Graph) -> None:
    """Fold a product that has one use into the sum that uses it."""
    uses = [0] * len(graph.op)
    for nodes in (*graph.operands, *graph.outputs):
        for node in nodes:
            uses[node] += 1
    for node, op in enumerate(graph.op):
        if op in (Op.ADD, Op.SUB):
            a, b = graph.operands[node]
            for product, other, fused in ((b, a, Op.SUB_MUL), (a, b, Op.MUL_SUB)):
                if graph.op[product] == Op.MUL and uses[product] == 1:
                    graph.op[node] = Op.MUL_ADD if op == Op.ADD else fused
                    graph.operands[node] = (*graph.operands[product], other)
                    break


def _owners(graph: _Graph) -> list[int]:
    """The function that computes each node: its only user, the first if it has several, −1 if it has none."""
    owner = [-1] * len(graph.op)

    def claim(nodes: Sequence[int], function: int) -> None:
        for node in nodes:
            owner[node] = function if owner[node] in (-1, function) else 0

    for function, nodes in enumerate(graph.outputs):
        claim(nodes, function)
    for node in reversed(range(len(owner))):
        if owner[node] >= 0:
            claim(graph.operands[node], owner[node])
    return owner


def split_dense(
    inputs: ca.SX, function: ca.SX, output_edges: Sequence[int], input_edges: Sequence[int]
) -> tuple[ca.SX, list[DenseBlock]]:
    """Take the dense linear blocks, on the grid that the edges make, out of a function."""
    if ca.n_nodes(function) < 2 * _DENSE_ENTRIES:
        return function, []
    constant, linear, nonlinear = ca.separate_linear(function, inputs, ca.SX(0, 1))
    matrix = ca.evalf(ca.jacobian(linear, inputs)).tocsc().tolil()
    blocks = []
    for top, bottom in pairwise(output_edges):
        for left, right in pairwise(input_edges):
            rows, columns = matrix[top:bottom, left:right].nonzero()
            if len(rows) < _DENSE_ENTRIES:
                continue
            window = _extent(top + rows), _extent(left + columns)
            if len(rows) >= _DENSE_SHARE * np.prod(matrix[window].shape):
                blocks.append((window[0].start, window[1].start, matrix[window].toarray()))
                matrix[window] = 0
    if not blocks:
        return function, []
    return ca.densify(constant + nonlinear + ca.mtimes(ca.DM(matrix.tocsc()), inputs)), blocks


def _extent(indices: Integers) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1)


def linear_part(blocks: Sequence[DenseBlock]) -> LinearPart:
    mirrored, span = np.zeros((0, 0)), (0, 0, 0, 0)
    for (top, left, matrix), other in permutations(blocks, 2):
        if top > left and other[:2] == (left, top) and np.array_equal(matrix, other[2].T):
            rows, columns = matrix.shape
            mirrored = aligned_zeros((rows + -rows % 4, columns + -columns % 8), np.float64)
            mirrored[:rows, :columns], span = matrix, (top, top + rows, left, left + columns)
            blocks = [block for block in blocks if block[:2] not in ((top, left), (left, top))]
    corners = np.array([block[:2] for block in blocks], np.int64).reshape(-1, 2)
    return LinearPart(pack([block[2] for block in blocks], np.float64), corners, mirrored, span)
