"""Writes graphs as the text of a document."""

import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca

from lisco_core.errors import InvalidInputError
from lisco_core.problems.importing.arrays import Entry, Vectoriser
from lisco_core.problems.importing.graph import (
    CALL,
    CONCAT,
    GATHER,
    LIST,
    NAMED,
    PICK,
    PRODUCT,
    Constants,
    Data,
    Graph,
    Ids,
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
    **dict.fromkeys(("POW", "CONSTPOW"), _template("pow(#0, #1)")),
    **dict.fromkeys(("ASSIGN", "LIFT", "PRINTME"), _template("#0", _ATOM)),
    **{name.upper(): _template(f"{name}(#0)") for name in SMOOTH_FUNCTIONS},
    "ATAN2": _template("atan2(#0, #1)"),
    "HYPOT": _template("hypot(#0, #1)"),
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
    "SIGN": _template("sign(#0)"),
    "COPYSIGN": _template("copysign(#0, #1)"),
}
_FORMS = {getattr(ca, f"OP_{name}"): form for name, form in _NAMED_FORMS.items()}
_ARGUMENT = "a"
_DEEPEST = 120  # well within the default limit on nesting

# Pieces, which are joined only at the end so that a long sum takes linear time; the precedence; and how deep it nests.
_Text = tuple[list[str], int, int]


class Printer:
    """Collects the constants, tables and functions that the texts use, under names that the document has free."""

    def __init__(self, taken: Iterable[str], constants: Constants) -> None:
        self.sections: dict[str, dict[str, Any]] = {"constants": {}, "tables": {}, "functions": {}}
        self._taken, self._constants = {*taken, *FUNCTIONS, "map", "previous", "pi", "None", _ARGUMENT}, constants
        self._counts: Counter[str] = Counter()
        self._names: dict[Data | Routine, str] = {}
        self._prefix = "t"
        while any(re.fullmatch(rf"{self._prefix}\d+", name) for name in self._taken):
            self._prefix += "_"

    def reserve(self, wish: str, avoided: Container[str] = ()) -> str:
        """A free name that is like the wish."""
        stem = re.sub(r"[^A-Za-z0-9_]|^(?=\d)", "_", wish)[:50]
        name = stem
        while name in self._taken or name in avoided or re.fullmatch(rf"{self._prefix}\d+", name):
            self._counts[stem] += 1
            name = f"{stem}_{self._counts[stem] + 1}"
        self._taken.add(name)
        return name

    def arrays(
        self, graph: Graph, outputs: Ids, inputs: Mapping[int, Entry], implicit: Mapping[int, int]
    ) -> Vectoriser:
        restore_products(graph, self._constants)
        return Vectoriser(graph, outputs, inputs, implicit, self._constants)

    def write(self, graph: Graph, outputs: Ids) -> tuple[list[str], dict[str, str]]:
        """The text of each output, and the definitions that those texts use.

        A subexpression with several uses becomes a definition, so the text grows as the graph does.
        """
        forms = {node: self._form(*graph.nodes[node]) for node in graph.reached(outputs)}
        uses = Counter(outputs)
        for node, form in forms.items():
            uses.update(graph.nodes[node][1][part[0]] for part in form.parts if not isinstance(part, str))
        texts: dict[int, _Text] = {}
        definitions: dict[str, str] = {}
        for node, form in forms.items():
            operation, operands, _ = graph.nodes[node]
            given = [texts[operand] for operand in operands]
            if operation in (ca.OP_ADD, ca.OP_MUL) and len(given[1][0]) > max(len(given[0][0]), 20):
                given.reverse()  # exact, and a + (b + (c + …)) loses its nesting
            pieces, precedence, depth = _compose(form, given)
            if operation == PICK and len(given[0][0]) == 1 and len(pieces) == 2:
                texts[node] = ["".join(pieces)], _ATOM, 2  # x[3] is as short as a name
            elif operands and (uses[node] > 1 or depth > _DEEPEST):
                name = f"{self._prefix}{len(definitions)}"
                definitions[name] = "".join(pieces)
                # A definition that is named only once counts as if it were written in its place.
                texts[node] = [name if uses[node] > 1 else f"[{name}, {name}][0]"], _ATOM, 1
            else:
                texts[node] = pieces, precedence, depth
        return ["".join(texts[node][0]) for node in outputs], definitions

    def _form(self, operation: int, operands: tuple[int, ...], detail: Any) -> _Form:
        if operation in _FORMS:
            return _FORMS[operation]
        if operation == ca.OP_CONST:
            return _Form(_UNARY if detail < 0 else _ATOM, (_number(detail),))
        if operation >= 0:
            raise refused_operation(operation)
        if operation in (NAMED, PICK, GATHER):
            text = self._declared(detail) if isinstance(detail, Data) else detail
            return _Form(_ATOM, (text,) if operation == NAMED else ((0, _ATOM), f"[{text}]"))
        if operation == PRODUCT:
            return _Form(_PRODUCT, (f"{self._declared(detail)} @ ", (0, _ATOM)))
        if operation in (LIST, CONCAT):
            opening, closing = ("[", "]") if operation == LIST else ("concat(", ")")
        elif operation == CALL:
            opening, closing = f"{self._declared(detail)}(", ")"
        else:
            orders = detail.orders[0] if len(detail.orders) == 1 else list(detail.orders)
            opening, closing = f"{self._declared(detail.table)}(", f", derivative={orders}" * any(detail.orders) + ")"
        listed: list[Any] = [part for place in range(len(operands)) for part in (", ", (place, _SUM))]
        return _Form(_ATOM, (opening, *listed[1:], closing))

    def _declared(self, part: Data | Routine) -> str:
        if part in self._names:
            return self._names[part]
        name = self._names[part] = self.reserve(part.name)
        if isinstance(part, Data):
            self.sections[part.section][name] = part.content
            return name
        inputs = {index: Entry(_ARGUMENT, place, len(part.inputs)) for place, index in enumerate(part.inputs)}
        arrays = self.arrays(part.graph, part.computed, inputs, {})
        [returns], definitions = self.write(arrays.graph, [arrays.vector(part.computed)])
        self.sections["functions"][name] = {"arguments": [_ARGUMENT], "definitions": definitions, "returns": returns}
        return name


def _compose(form: _Form, operands: list[_Text]) -> _Text:
    pieces: list[str] = []
    deepest = 0
    for part in form.parts:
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
    # No form nests its operands more than three deep, as where(a, 1, where(b, …)) nearly does.
    return pieces, form.precedence, deepest + 3 * (form.precedence >= _UNARY)


def _number(value: float) -> str:
    if not math.isfinite(value):
        raise InvalidInputError(f"cannot import an expression that contains the constant {value}")
    return repr(value).removesuffix(".0")
