"""Reads CasADi's expressions into a graph."""

from collections import Counter

import casadi as ca

from lisco_core.codegen.graph import CALL, INPUT, MUL, ONE, PART, PRODUCT, Allowance, Callee, Data, Graph
from lisco_core.codegen.opcodes import Op
from lisco_core.errors import InvalidInputError
from lisco_core.problems import calls

_OPS = {getattr(ca, f"OP_{op.name}"): op.value for op in Op if Op.ADD <= op <= Op.NOT} | {ca.OP_CONSTPOW: Op.POW.value}
_LEAST_CALLS = 3  # a subroutine with fewer is written out, since the repeats may be inside it


def read(inputs: ca.SX, outputs: ca.SX, allowance: Allowance) -> Callee:
    function = ca.Function("problem", [inputs], [ca.densify(outputs)])
    return _Reader(allowance).read(function, is_top=True)


class _Reader:
    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._data: dict[str, Data] = {}
        self._callees: dict[int, Callee] = {}

    def read(self, function: ca.Function, is_top: bool = False) -> Callee:
        graph, outputs = Graph(self._allowance), [0] * function.nnz_out(0)
        codes = list(map(function.instruction_id, range(function.n_instructions())))
        steps = [k for k, code in enumerate(codes) if code == ca.OP_CALL]
        nodes = function.instructions_sx() if steps else None
        called = {k: nodes.nz[k].which_function() for k in steps if nodes is not None}
        counts = Counter(map(hash, called.values()))
        held: dict[int, int] = {}  # the node in each of CasADi's work slots, which it reuses
        reads, writes = function.instruction_input, function.instruction_output
        for k, code in enumerate(codes):
            if code == ca.OP_OUTPUT:
                outputs[writes(k)[1]] = held[reads(k)[0]]
            elif code == ca.OP_CONST:
                held[writes(k)[0]] = graph.constant(function.instruction_constant(k))
            elif code == ca.OP_INPUT:
                held[writes(k)[0]] = graph.node(INPUT, (), reads(k)[1])
            elif code == ca.OP_CALL:
                is_rare = is_top and counts[hash(called[k])] < _LEAST_CALLS
                parts = self._call(graph, called[k], tuple(held[slot] for slot in reads(k)), is_rare)
                held.update(zip(writes(k), parts, strict=True))
            else:
                held[writes(k)[0]] = _operation(graph, code, tuple([held[slot] for slot in reads(k)]))
        return Callee(graph, outputs)

    def _call(self, graph: Graph, function: ca.Function, args: tuple[int, ...], is_rare: bool) -> list[int]:
        kind, name, count = calls.kind(function), function.name(), function.nnz_out()
        if kind is None:
            raise InvalidInputError(f"The problem calls the CasADi function {name} (OP_CALL), which is not supported.")
        if kind == "subroutine":
            if hash(function) not in self._callees:
                self._callees[hash(function)] = self.read(function)
            callee = self._callees[hash(function)]
            if is_rare:
                return _written_out(graph, callee, args)
            whole = graph.append(CALL, args, callee)
        else:
            if name not in self._data:
                self._data[name] = Data(calls.numbers(function))
            if kind == "locate":
                return [graph.append(Op.LOCATE, args, self._data[name])]
            if kind == "fetch":
                return [graph.append(Op.FETCH, args, (self._data[name], k)) for k in range(count)]
            whole = graph.append(PRODUCT, args, self._data[name])
        return [graph.append(PART, (whole,), k) for k in range(count)]


def _written_out(graph: Graph, callee: Callee, args: tuple[int, ...]) -> list[int]:
    """One level only: the calls that the subroutine makes stay calls."""
    ours: list[int] = []
    for op, operands, detail in zip(callee.graph.op, callee.graph.args, callee.graph.detail, strict=True):
        if op == INPUT:
            ours.append(args[detail])
        elif operands:
            ours.append(graph.append(op, tuple([ours[a] for a in operands]), detail))
        else:
            ours.append(graph.constant(detail))
    return [ours[node] for node in callee.outputs]


def _operation(graph: Graph, code: int, args: tuple[int, ...]) -> int:
    if code in _OPS:
        return graph.append(_OPS[code], args)
    if code == ca.OP_SQ:
        return graph.append(MUL, args * 2)
    if code == ca.OP_TWICE:
        return graph.append(MUL, (graph.constant(2.0), *args))
    if code == ca.OP_INV:
        return graph.append(Op.DIV, (ONE, *args))
    name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
    raise InvalidInputError(f"The problem uses the CasADi operation {name}, which is not supported.")
