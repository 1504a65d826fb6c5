"""Reads CasADi's functions into graphs, keeping their calls, dense products and tables.

An MX function is cut at those nodes: their results become new inputs and their operands new outputs. CasADi
expands what lies between into scalar operations, and reading these joins the cuts up again.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.limits import Limits
from lisco_core.problems import calls
from lisco_core.problems.importing.graph import PRODUCT, Constants, Graph, Ids, Routine
from lisco_core.problems.importing.integrators import Integrator
from lisco_core.problems.importing.interpolants import Tables, read_linear, read_spline
from lisco_core.problems.importing.refusals import refused_expansion, refused_function
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.language.solves import MAX_ROWS, factorised_solve
from lisco_core.problems.language.source import MAX_CALL_DEPTH
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import as_written

_FEW_NODES = 40  # a function with fewer is written out
_MAX_INVERTED = 2000  # rows of a constant matrix
_CUT = frozenset(
    (ca.OP_CALL, ca.OP_MTIMES, ca.OP_BSPLINE, ca.OP_SOLVE, ca.OP_INVERSE, ca.OP_DETERMINANT, ca.OP_LOGSUMEXP)
)

Apply = Callable[[Graph, list[Ids]], list[Ids]]  # from the nonzeros of each operand to those of each result


class _Cut(NamedTuple):
    operands: list[Any]
    results: list[Any]
    apply: Apply


class Reader:
    def __init__(self) -> None:
        self.constants, self._tables = Constants(), Tables()
        self._routines: dict[Hashable, Routine] = {}
        self._formulas: dict[Hashable, ca.Function] = {}
        self._kept: dict[int, ca.Function] = {}  # so that no other function takes the address of one
        self._details = cache(lambda read, address: read(self._kept[address]))

    def read(self, function: ca.Function, wanted: Sequence[int], name: str) -> tuple[Graph, list[Ids]]:
        """The graph of these outputs' nonzeros. Its inputs are numbered through all of the function's."""
        graph = Graph()
        if function.class_name() == "MXFunction":
            return graph, self._read_mx(graph, function, wanted, name)
        symbols = function.sx_in()
        if function.class_name() != "SXFunction" or len(wanted) < function.n_out():
            try:
                with as_written():
                    results = function.call(symbols, function.is_a("SXFunction"), False)
            except RuntimeError:
                raise refused_function(function) from None
            expanded = ca.Function("expanded", symbols, [results[index] for index in wanted])
            if any(hash(inner) == hash(function) for inner in expanded.find_functions(0)):
                raise refused_function(function)
            function = expanded
        return graph, self._read_sx(graph, function, function.n_in(), [])

    def apply(
        self,
        function: ca.Function,
        wanted: Sequence[int],
        is_repeated: bool,
        graph: Graph,
        arguments: list[Ids],
        name: str = "",
    ) -> list[Ids]:
        """The nonzeros of these outputs of a call."""
        kind, address = function.class_name(), hash(function)
        self._kept[address] = function
        assert list(map(len, arguments)) == list(map(function.nnz_in, range(function.n_in())))
        if kind in ("Map", "OmpMap", "ThreadMap"):
            inner, count = function.info()["f"], function.info()["n"]
            parts = [_split(argument, [len(argument) // count] * count) for argument in arguments]
            each = [
                self.apply(inner, wanted, is_repeated or count > 1, graph, [part[i] for part in parts])
                for i in range(count)
            ]
            return [list(chain(*results)) for results in zip(*each, strict=True)]
        if kind == "BSplineInterpolant":
            return self.apply(function.find_functions(0)[0], wanted, is_repeated, graph, arguments, function.name())
        if kind in ("LinearInterpolant", "LinearInterpolantJac"):
            source = self._details(read_linear, address)
            look_up = partial(self._tables.look_up, graph, source)
            numbers, axes = [] if len(source.numbers) else arguments[1], len(source.axes)
            points = _split(arguments[0], [axes] * (len(arguments[0]) // axes))
            slopes = [None] if kind == "LinearInterpolant" else range(axes)
            results = [[node for point in points for along in slopes for node in look_up(point, numbers, along)]]
            if any(function.nnz_out(index) != (0 if index else len(results[0])) for index in wanted):
                raise refused_function(function)
            return [[] if index else results[0] for index in wanted]
        if kind in ("RungeKutta", "Collocation"):
            integrator = self._details(Integrator.read, address)
            is_repeated = is_repeated or sum(integrator.elements) > 1
            step = partial(self.apply, integrator.step, range(3), is_repeated, graph, name=f"{function.name()}_step")
            results = integrator.integrate(graph, arguments, step)
            return [results[index] for index in wanted]
        key = address, tuple(wanted)
        if key in self._routines:
            is_repeated = True
        else:
            body, outputs = self.read(function, wanted, name or "spline")
            self._routines[key] = Routine(name or function.name(), body, list(chain(*outputs)))
        routine, flat = self._routines[key], list(chain(*arguments))
        body = routine.graph
        can_stay = body.is_writable and not body.equations and body.depth < MAX_CALL_DEPTH
        stays = is_repeated and can_stay and len(body.nodes) >= _FEW_NODES
        nodes = routine.call(graph, flat) if stays else graph.inline(body, flat, routine.outputs)
        return _split(nodes, [function.nnz_out(index) for index in wanted])

    def _read_sx(self, graph: Graph, function: ca.Function, own: int, cuts: list[_Cut]) -> list[Ids]:
        """After its ``own`` inputs come the results of the cuts. Their operands are its first outputs, in order."""
        starts = [0, *accumulate(function.nnz_in(index) for index in range(own))]
        outputs = [[0] * function.nnz_out(index) for index in range(function.n_out())]
        firsts = [0, *accumulate(len(cut.operands) for cut in cuts)]
        origins = [(number, index) for number, cut in enumerate(cuts) for index in range(len(cut.results))]
        joined = cache(lambda number: cuts[number].apply(graph, outputs[firsts[number] : firsts[number + 1]]))
        operations = list(map(function.instruction_id, range(function.n_instructions())))
        called: dict[int, ca.Function] = {}
        if ca.OP_CALL in operations:
            nodes = function.instructions_sx()
            called = {k: nodes[k].which_function() for k, operation in enumerate(operations) if operation == ca.OP_CALL}
        sites = Counter(map(hash, called.values()))
        slots = [0] * function.sz_w()  # CasADi reuses them
        reads, writes, scalar = function.instruction_input, function.instruction_output, graph.scalar
        for k, operation in enumerate(operations):
            if operation == ca.OP_OUTPUT:
                index, place = writes(k)
                outputs[index][place] = slots[reads(k)[0]]
            elif operation == ca.OP_CONST:
                slots[writes(k)[0]] = graph.constant(function.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                index, place = reads(k)
                if index < own:
                    slots[writes(k)[0]] = graph.add(ca.OP_INPUT, (), starts[index] + place)
                else:
                    number, result = origins[index - own]
                    slots[writes(k)[0]] = joined(number)[result][place]
            elif operation == ca.OP_CALL:
                inner = called[k]
                arguments = _split([slots[slot] for slot in reads(k)], [inner.nnz_in(i) for i in range(inner.n_in())])
                targets = _split(writes(k), [inner.nnz_out(i) for i in range(inner.n_out())])
                wanted = [index for index, target in enumerate(targets) if max(target, default=-1) >= 0]
                results = self.apply(inner, wanted, sites[hash(inner)] > 1, graph, arguments)
                for slot, node in zip(chain(*(targets[i] for i in wanted)), chain(*results), strict=True):
                    if slot >= 0:
                        slots[slot] = node
            else:
                slots[writes(k)[0]] = scalar(operation, *[slots[slot] for slot in reads(k)])
        return outputs[firsts[-1] :]

    def _read_mx(self, graph: Graph, function: ca.Function, wanted: Sequence[int], name: str) -> list[Ids]:
        operations = list(map(function.instruction_id, range(function.n_instructions())))
        nodes = {k: function.instruction_MX(k) for k, op in enumerate(operations) if op in _CUT or op == ca.OP_OUTPUT}
        sites = Counter(hash(node.which_function()) for k, node in nodes.items() if operations[k] == ca.OP_CALL)
        cuts, pieces, owners = [], [], []
        products = 0  # of two entries, in the matrix products that are written out
        for k, node in nodes.items():
            if operations[k] == ca.OP_OUTPUT:  # an output that joins several parts has an instruction for each
                if (owner := function.instruction_output(k)[0]) in wanted:
                    pieces.append(node.dep(0))
                    owners.append(owner)
            elif operations[k] == ca.OP_CALL:
                inner, slots = node.which_function(), function.instruction_output(k)
                used = [index for index, slot in enumerate(slots) if slot >= 0 and inner.nnz_out(index)]
                apply = partial(self.apply, inner, used, sites[hash(inner)] > 1)
                cuts.append(_Cut(_operands(node), [node.get_output(index) for index in used], apply))
            elif cut := self._cut(operations[k], node, name):
                cuts.append(cut)
            elif operations[k] == ca.OP_MTIMES:
                products += int(np.diff(node.dep(1).sparsity().colind()) @ np.diff(node.dep(2).sparsity().T.colind()))
        results = [result for cut in cuts for result in cut.results]
        symbols = [ca.MX.sym("cut", result.sparsity()) for result in results]
        outputs = [*(operand for cut in cuts for operand in cut.operands), *pieces]
        if results:
            with as_written():
                outputs = ca.graph_substitute(outputs, results, symbols)
        between = ca.Function("between", [*function.mx_in(), *symbols], outputs)
        SizeBudget(Limits()).spend(max(products, between.sz_w() - between.nnz_in()))
        try:
            with as_written():
                expanded = between.expand()
        except RuntimeError as error:
            raise refused_expansion(between, error) from None
        joined: dict[int, Ids] = {index: [] for index in wanted}
        for owner, piece in zip(owners, self._read_sx(graph, expanded, function.n_in(), cuts), strict=True):
            joined[owner] += piece
        return list(joined.values())

    def _cut(self, operation: int, node: Any, name: str) -> _Cut | None:
        """None leaves the node to CasADi."""
        operands = _operands(node)
        if operation == ca.OP_BSPLINE:
            source = read_spline(node, name)
            return _Cut(
                operands, [node], lambda graph, given: [self._tables.look_up(graph, source, given[0], given[-1])]
            )
        if operation == ca.OP_MTIMES:
            addend, left, right = operands
            for factor, other, is_left in ((left, right, True), (right, left, False)):
                matrix = _constant(factor)
                if matrix is not None and calls.is_dense(matrix):
                    return self._product(node, matrix if is_left else matrix.T, other, addend, is_left)
            return None
        is_transposed = operation == ca.OP_SOLVE and node.info()["tr"]
        square = operands[-1]
        if (
            operation == ca.OP_SOLVE
            and square.size1() > 1
            and not ca.diag(square.sparsity()).nnz()
            and (square.sparsity().is_triu() or square.sparsity().is_tril())
        ):
            square = operands[-1] = ca.MX.eye(square.size1()) - square  # CasADi's form for a diagonal of ones
        if operation == ca.OP_SOLVE and square.size1() > MAX_ROWS and square.size1() <= _MAX_INVERTED:
            matrix = _constant(square)
            if matrix is not None and square.is_square() and np.linalg.cond(matrix) < 1e14:
                inverse = np.linalg.inv(matrix.T if is_transposed else matrix).astype(float)
                return self._product(node, inverse, operands[0], ca.MX(*node.shape), True)
        if operation != ca.OP_LOGSUMEXP and (square.nnz() > MAX_ROWS**2 or not square.is_square()):
            return None
        key = operation, is_transposed, *(part.sparsity().serialize() for part in (node, *operands))
        if key not in self._formulas:
            self._formulas[key] = _formula(operation, is_transposed, node, operands)
        return _Cut(operands, [node], partial(self.apply, self._formulas[key], [0], False))

    def _product(self, node: Any, matrix: Vector, other: Any, addend: Any, is_left: bool) -> _Cut:
        """``addend`` plus the matrix times the other factor's columns, or else times its rows."""
        data, (rows, inner) = self.constants(matrix, "matrix"), matrix.shape

        def apply(graph: Graph, given: list[Ids]) -> list[Ids]:
            columns = _split(given[0], [inner] * (len(given[0]) // inner))
            products = np.array([graph.vector(PRODUCT, column, data, rows) for column in columns])
            flat = products.ravel("C" if is_left else "F").tolist()
            for place, term in zip(addend.sparsity().find(), given[1], strict=True):
                if graph.values.get(term) != 0:
                    flat[place] = graph.scalar(ca.OP_ADD, term, flat[place])
            return [[flat[place] for place in node.sparsity().find()]]

        return _Cut([ca.densify(other if is_left else other.T), addend], [node], apply)


def _formula(operation: int, is_transposed: bool, node: Any, operands: list[Any]) -> ca.Function:
    """An operation that MX evaluates only on numbers."""
    symbols = [ca.SX.sym("a", operand.sparsity()) for operand in operands]
    last = symbols[-1]
    if operation == ca.OP_SOLVE:
        name, result = "solution", factorised_solve(last.T if is_transposed else last, symbols[0])
    elif operation == ca.OP_INVERSE:
        name, result = "inverse", factorised_solve(last, ca.SX.eye(last.size1()))
    elif operation == ca.OP_DETERMINANT:
        if last.size1() > 8:
            raise InvalidInputError(
                "cannot import the determinant of more than 8 rows; use a Cholesky factor's diagonal"
            )
        name, result = "determinant", ca.det(last)
    else:
        name, result = "logsumexp", _logsumexp(last)
    return ca.Function(name, symbols, [ca.project(result, node.sparsity())])


def _logsumexp(x: Any) -> Any:
    """As MX evaluates it: the greatest entry's term, 1, stays out of the sum, where it would swallow small ones."""
    greatest = ca.mmax(x)
    is_less, gaps = x < greatest, x - greatest
    ties = ca.sum1(1 - is_less) - 1
    return ca.log1p(ca.sum1(ca.if_else(is_less, ca.exp(gaps), ca.expm1(gaps))) + ties) + greatest


def _operands(node: Any) -> list[Any]:
    return [node.dep(index) for index in range(node.n_dep())]


def _constant(node: Any) -> Vector | None:
    inner = node
    while inner.op() in (ca.OP_TRANSPOSE, ca.OP_RESHAPE, ca.OP_PROJECT, ca.OP_GETNONZEROS):
        inner = inner.dep(0)
    return ca.evalf(node).full() if inner.is_constant() and inner.numel() <= _MAX_INVERTED**2 else None


def _split(nodes: Ids, lengths: Sequence[int]) -> list[Ids]:
    return [nodes[start:stop] for start, stop in pairwise([0, *accumulate(lengths)])]
