"""Writes graphs as the text of a document."""

import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca

from lisco_core.errors import InvalidInputError
from lisco_core.problems.importing.graph import (
    CALL,
    IMPLICIT,
    LOOKUP,
    PICK,
    PRODUCT,
    Data,
    Graph,
    Ids,
    Matrices,
    Routine,
)
from lisco_core.problems.importing.layers import restore_products
from lisco_core.problems.importing.refusals import refused_operation
from lisco_core.problems.language.algebra import SMOOTH_FUNCTIONS
from lisco_core.problems.language.expressions import FUNCTIONS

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


_NAMED_FORMS = {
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
_FORMS = {getattr(ca, f"OP_{name}"): form for name, form in _NAMED_FORMS.items()}
_USES = {operation: [p[0] for p in form.parts if not isinstance(p, str)] for operation, form in _FORMS.items()}

# Pieces, which are joined only at the end so that a long sum takes linear time; the precedence; and how deep it nests.
_Text = tuple[list[str], int, int]


class Writer:
    """Collects the constants, tables and functions that the texts use, under names that the document has free."""

    def __init__(self, taken: Iterable[str], matrices: Matrices) -> None:
        self.sections: dict[str, dict[str, Any]] = {"constants": {}, "tables": {}, "functions": {}}
        self.nesting = 0  # a generous estimate of how deep the texts nest
        self._taken, self._matrices = {*taken, *FUNCTIONS, "map", "previous", "pi", "None"}, matrices
        self._names: dict[Data | Routine, str] = {}
        self._prefix = "t"
        while any(re.fullmatch(rf"{self._prefix}\d+", name) for name in self._taken):
            self._prefix += "_"

    def reserve(self, wish: str, avoided: Container[str] = ()) -> str:
        """A free name that is like the wish."""
        stem = re.sub(r"[^A-Za-z0-9_]|^(?=\d)", "_", wish)[:50]
        name, count = stem, 1
        while name in self._taken or name in avoided or re.fullmatch(rf"{self._prefix}\d+", name):
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name)
        return name

    def write(
        self, graph: Graph, outputs: Sequence[Ids], inputs: Mapping[int, str], implicit: Mapping[int, int] | None = None
    ) -> tuple[list[list[str]], dict[str, str]]:
        """The text of every entry of every output, and the definitions that those texts use.

        A subexpression with several uses becomes a definition, so the text grows as the graph does. ``implicit`` says
        at which input the variables of each IMPLICIT begin.
        """
        restore_products(graph, self._matrices)
        nodes, uses = graph.nodes, [0] * len(graph.nodes)
        order = graph.reached(node for output in outputs for node in output)
        for output in outputs:
            for node in output:
                uses[node] += 1
        for node in order:
            operation, operands, _ = nodes[node]
            if operands and operation >= 0 and operation not in _USES:
                raise refused_operation(operation)
            for place in _USES.get(operation) or range(len(operands) * (operation != IMPLICIT)):
                uses[operands[place]] += 1
        texts: dict[int, _Text] = {}
        names: dict[int, str] = {}
        definitions: dict[str, str] = {}

        def name(node: int) -> str:
            return names.setdefault(node, f"{self._prefix}{len(names)}")

        for node in order:
            operation, operands, detail = nodes[node]
            if operation == ca.OP_INPUT:
                texts[node] = [inputs[detail]], _ATOM, 0
            elif operation == ca.OP_CONST:
                texts[node] = [_number(detail)], _UNARY if detail < 0 else _ATOM, 1
            elif operation == PICK and implicit and operands[0] in implicit:
                texts[node] = [inputs[implicit[operands[0]] + detail]], _ATOM, 0
            elif operation == PICK:
                depth = texts[operands[0]][2] if uses[operands[0]] == 1 and operands[0] in texts else 0
                texts[node] = [f"{name(operands[0])}[{detail}]"], _ATOM, depth
            elif operation != IMPLICIT:
                given = [texts[operand] for operand in operands]
                text = _compose(operation, given) if operation >= 0 else self._structure(operation, given, detail)
                if text[2] > self.nesting:
                    self.nesting = text[2]
                is_vector = operation < 0 and (operation != LOOKUP or detail.has_several)
                if is_vector or uses[node] > 1:
                    definitions[name(node)] = "".join(text[0])
                    text = [name(node)], _ATOM, text[2] + 1 if is_vector else 0
                texts[node] = text
        return [["".join(texts[node][0]) for node in output] for output in outputs], definitions

    def _structure(self, operation: int, operands: list[_Text], detail: Any) -> _Text:
        listed, depth = ", ".join("".join(text[0]) for text in operands), 2 + max(text[2] for text in operands)
        if operation == CALL:
            return [f"{self._declared(detail)}([{listed}])"], _ATOM, depth
        if operation == PRODUCT:
            return [f"{self._declared(detail)} @ [{listed}]"], _PRODUCT, depth
        orders = detail.orders[0] if len(detail.orders) == 1 else list(detail.orders)
        derivative = f", derivative={orders}" if any(detail.orders) else ""
        return [f"{self._declared(detail.table)}({listed}{derivative})"], _ATOM, depth

    def _declared(self, part: Data | Routine) -> str:
        if part in self._names:
            return self._names[part]
        name = self._names[part] = self.reserve(part.name)
        if isinstance(part, Data):
            self.sections[part.section][name] = part.content
            return name
        inputs = {index: f"a[{place}]" for place, index in enumerate(part.inputs)}
        [results], definitions = self.write(part.graph, [part.computed], inputs)
        returns = f"[{', '.join(results)}]"
        self.sections["functions"][name] = {"arguments": ["a"], "definitions": definitions, "returns": returns}
        return name


def _compose(operation: int, operands: list[_Text]) -> _Text:
    if operation in (ca.OP_ADD, ca.OP_MUL) and len(operands[1][0]) > max(len(operands[0][0]), 20):
        operands.reverse()  # exact, and a + (b + (c + …)) loses its nesting
    precedence, parts = _FORMS[operation]
    pieces: list[str] = []
    deepest, nests = 0, 3 if precedence >= _UNARY else 0  # at most, as in where(a, where(b, …))
    for part in parts:
        if isinstance(part, str):
            pieces.append(part)
            continue
        own, binding, depth = operands[part[0]]
        if binding < part[1]:
            pieces += ["(", *own, ")"]
            depth += 1
        elif pieces or len(own) == 1:
            pieces += own
        else:
            pieces = own  # a text of several pieces has no other use, and so can grow in place
        deepest = max(deepest, depth)
    return pieces, precedence, deepest + nests


def _number(value: float) -> str:
    if not math.isfinite(value):
        raise InvalidInputError(f"cannot import an expression that contains the constant {value}")
    return repr(value).removesuffix(".0")
