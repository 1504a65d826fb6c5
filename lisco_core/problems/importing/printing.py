"""Writes CasADi's scalar expression graphs as the text of a document."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from lisco_core.errors import InvalidInputError
from lisco_core.problems.language.algebra import SMOOTH_FUNCTIONS

_SUM, _PRODUCT, _UNARY, _POWER, _ATOM = range(5)


class _Form(NamedTuple):
    """Text and operands in turn. An operand is its number and the precedence it needs to go unbracketed."""

    precedence: int
    parts: tuple[str | tuple[int, int], ...]


def _infix(symbol: str, precedence: int) -> _Form:
    # The right operand keeps its brackets, because floating-point arithmetic is not associative.
    return _Form(precedence, ((0, precedence), symbol, (1, precedence + 1)))


def _template(text: str, needed: int = _SUM) -> _Form:
    """``#0`` and ``#1`` mark the operands."""
    head, *rest = text.split("#")
    return _Form(_ATOM, (head, *(part for piece in rest for part in ((int(piece[0]), needed), piece[1:]))))


_FORMS = {
    "ADD": _infix(" + ", _SUM),
    "SUB": _infix(" - ", _SUM),
    "MUL": _infix("*", _PRODUCT),
    "DIV": _infix("/", _PRODUCT),
    "NEG": _Form(_UNARY, ("-", (0, _POWER))),
    "TWICE": _Form(_PRODUCT, ((0, _PRODUCT), "*2")),
    "INV": _Form(_PRODUCT, ("1/", (0, _UNARY))),
    "SQ": _Form(_POWER, ((0, _ATOM), "**2")),
    **dict.fromkeys(("POW", "CONSTPOW"), _Form(_POWER, ((0, _ATOM), "**", (1, _ATOM)))),
    **dict.fromkeys(("ASSIGN", "LIFT", "PRINTME"), _template("#0", _ATOM)),
    **{name.upper(): _template(f"{name}(#0)") for name in SMOOTH_FUNCTIONS},
    "ATAN2": _template("atan2(#0, #1)"),
    "HYPOT": _template("sqrt(sumsqr([#0, #1]))"),
    "FABS": _template("abs(#0)"),
    "FMIN": _template("minimum(#0, #1)"),
    "FMAX": _template("maximum(#0, #1)"),
    "IF_ELSE_ZERO": _template("where(#0, #1, 0)"),
    "LT": _template("where(#0 < #1, 1, 0)"),
    "LE": _template("where(#0 <= #1, 1, 0)"),
    "EQ": _template("where(#0 == #1, 1, 0)"),
    "NE": _template("where(#0 != #1, 1, 0)"),
    "NOT": _template("where(#0, 0, 1)"),
    "AND": _template("where(#0, where(#1, 1, 0), 0)"),
    "OR": _template("where(#0, 1, where(#1, 1, 0))"),
    "SIGN": _template("where(#0 > 0, 1, where(#0 < 0, -1, 0))"),
    "COPYSIGN": _template("(abs(#0)*where(#1 < 0, -1, 1))"),
}
_OPERATIONS = {getattr(ca, name): name.removeprefix("OP_") for name in dir(ca) if name.startswith("OP_")}


class _Text(NamedTuple):
    pieces: list[str]  # joined only at the end, so that a long sum takes linear time
    precedence: int


class _Node(NamedTuple):
    operation: str
    operands: tuple[int, ...]
    text: str = ""  # of an input or a constant


def write_graph(function: ca.Function, inputs: Sequence[str], prefix: str) -> tuple[list[list[str]], dict[str, str]]:
    """The text of every entry of every output, and the definitions that those texts use.

    ``function`` is an SX function of one vector, whose entries are written as ``inputs``. A subexpression
    with several uses becomes a definition named from ``prefix``, so the text grows as the graph does.
    """
    nodes, outputs = _read(function, inputs)
    uses = Counter(node for output in outputs for node in output)
    for node in nodes:
        if node.operands:
            uses.update(node.operands[p[0]] for p in _FORMS[node.operation].parts if not isinstance(p, str))
    texts: list[_Text] = []
    definitions: dict[str, str] = {}
    for number, node in enumerate(nodes):
        if not node.operands:
            texts.append(_Text([node.text], _UNARY if node.text[0] == "-" else _ATOM))
            continue
        text = _compose(node.operation, [texts[operand] for operand in node.operands])
        if uses[number] > 1:
            name = f"{prefix}{len(definitions)}"
            definitions[name] = "".join(text.pieces)
            text = _Text([name], _ATOM)
        texts.append(text)
    return [["".join(texts[node].pieces) for node in output] for output in outputs], definitions


def _compose(operation: str, operands: list[_Text]) -> _Text:
    if operation in ("ADD", "MUL") and len(operands[1].pieces) > max(len(operands[0].pieces), 20):
        operands.reverse()  # exact, and a + (b + (c + …)) loses its nesting
    form = _FORMS[operation]
    pieces: list[str] = []
    for part in form.parts:
        if isinstance(part, str):
            pieces.append(part)
            continue
        operand = operands[part[0]]
        if operand.precedence < part[1]:
            pieces += ["(", *operand.pieces, ")"]
        elif pieces or len(operand.pieces) == 1:
            pieces += operand.pieces
        else:
            pieces = operand.pieces  # a text of several pieces has no other use, and so can grow in place
    return _Text(pieces, form.precedence)


def _read(function: ca.Function, inputs: Sequence[str]) -> tuple[list[_Node], list[list[int]]]:
    """The graph behind CasADi's instruction list, whose work slots are reused."""
    nodes: list[_Node] = []
    outputs = [[0] * function.nnz_out(number) for number in range(function.n_out())]
    in_slot: dict[int, int] = {}
    for step in range(function.n_instructions()):
        operation = _OPERATIONS[function.instruction_id(step)]
        reads, writes = function.instruction_input(step), function.instruction_output(step)
        if operation == "OUTPUT":
            outputs[writes[0]][writes[1]] = in_slot[reads[0]]
            continue
        if operation == "INPUT":
            nodes.append(_Node(operation, (), inputs[reads[1]]))
        elif operation == "CONST":
            nodes.append(_Node(operation, (), _number(function.instruction_constant(step))))
        elif operation in _FORMS:
            nodes.append(_Node(operation, tuple(in_slot[slot] for slot in reads)))
        elif operation == "CALL":
            called = ", ".join(f"{f.name()} ({f.class_name()})" for f in function.find_functions(0))
            raise InvalidInputError(
                f"cannot import OP_CALL, a call of {called or 'another function'}: interpolants, "
                "integrators, root finders and callbacks have no formula. Write one out, such as a fitted "
                "polynomial or RK4."
            )
        else:
            raise InvalidInputError(
                f"cannot import {operation.lower()} (OP_{operation}): documents have no such operation"
            )
        in_slot[writes[0]] = len(nodes) - 1
    return nodes, outputs


def _number(value: float) -> str:
    if not math.isfinite(value):
        raise InvalidInputError(f"cannot import an expression that contains the constant {value}")
    return repr(value).removesuffix(".0")
