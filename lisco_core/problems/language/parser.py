"""Reads an expression into a flat list of steps for a stack machine.

The grammar is Python's, cut down to arithmetic. Nothing here recurses on Python's own stack: a rule asks for
another rule by yielding it, so neither a long sum nor deep nesting can overflow.
"""

import math
import re
from collections.abc import Generator
from typing import Any, NamedTuple, NoReturn

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems.messages import quote, too_deep

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|[<>=!]=|//|\S)|(?P<end>\Z))"
)
_ENTRY = re.compile(r"\[([0-9]{1,9})\]")
_KEYWORDS = ("axis", "derivative")
_COMPARISONS = ("<=", ">=", "==", "<", ">", "!=")
_SUM, _PRODUCT, _UNARY, _POWER = 1, 2, 3, 4
_PRECEDENCE = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "@": _PRODUCT, "**": _POWER}
_MODULES = ("np", "numpy", "math", "ca", "cs", "casadi", "torch", "jnp")
_ADVICE = {
    "^": "write a power as x**2, not x^2",
    "=": "write an equality as a == b, not a = b",
    "'": "write a transpose as A.T",
    "≤": "write <= in place of ≤",
    "≥": "write >= in place of ≥",
    **{dash: f"write the ASCII minus sign - in place of {dash}" for dash in "−–—"},
    "×": "write * in place of ×",
    "·": "write * in place of ·",
    "if": "write a choice as where(condition, a, b)",
    "for": "there are no loops; use slices and sum, as in sum(x[1:] - x[:-1])",
    "and": "give each condition its own constraint, or write low <= e <= high",
    ",": "write decimals with a point, and several values as a list [a, b]",
}

Rule = Generator["Rule", None, None]


class Instruction(NamedTuple):
    """Takes ``arity`` values off the stack and puts one back."""

    kind: str  # number, name, entry, previous, negate, binary, call, map, list, index or transpose
    detail: Any
    arity: int
    position: int


class Program:
    """One expression. A constraint leaves its two or three sides on the stack."""

    def __init__(self, field: str, text: str) -> None:
        self.field, self.text = field, text
        self.steps: list[Instruction] = []
        self.relations: list[str] = []
        self.mentions: list[tuple[str, int]] = []  # each name, and how deep it is nested
        self.calls: list[tuple[str, int]] = []  # each function, and its position
        self.depth = 0

    def error(
        self, position: int, message: str, kind: type[InvalidInputError] = InvalidInputError
    ) -> InvalidInputError:
        near = " ".join(self.text[max(position - 15, 0) : position + 25].split())
        return kind.at(self.field, f"{message} (at position {position + 1}, near {quote(near)})")


def parse(text: str, field: str, max_nesting: int, *, constraint: bool = False) -> Program:
    parser = _Parser(Program(field, text), max_nesting)
    rules = [parser.whole(constraint)]
    while rules:
        wanted = next(rules[-1], None)
        if wanted is None:
            rules.pop()
        else:
            rules.append(wanted)
    return parser.program


class _Parser:
    def __init__(self, program: Program, max_nesting: int) -> None:
        self.program = program
        self.max_nesting = max_nesting
        self.conditions = 0  # how many conditions of where() are open
        self.end = 0
        self.kind = self.token = ""
        self.position = 0
        self.advance()

    def advance(self) -> None:
        match = _TOKEN.match(self.program.text, self.end)
        assert match is not None and match.lastgroup is not None  # some branch matches any text
        self.kind = match.lastgroup
        self.token, self.position, self.end = match[self.kind], match.start(self.kind), match.end()

    def accept(self, token: str) -> bool:
        found = self.token == token
        if found:
            self.advance()
        return found

    def emit(self, kind: str, detail: Any, count: int, position: int) -> None:
        self.program.steps.append(Instruction(kind, detail, count, position))

    def fail(self, message: str, position: int | None = None) -> NoReturn:
        raise self.program.error(self.position if position is None else position, message)

    def unexpected(self, wanted: str, after_value: bool = True) -> NoReturn:
        if self.token in _ADVICE and (after_value or self.token != ","):
            self.fail(_ADVICE[self.token])
        if after_value and self.token in _COMPARISONS:
            self.fail("a comparison can only be a whole constraint, or the condition of where(...)")
        found = "the end" if self.kind == "end" else quote(self.token)
        juxtaposed = after_value and (self.kind in ("name", "number") or self.token == "(")
        self.fail(f"expected {wanted}, but found {found}" + "; write a product as 2 * x" * juxtaposed)

    def close(self, bracket: str) -> None:
        if not self.accept(bracket):
            self.unexpected(f"'{bracket}'")

    def whole(self, constraint: bool) -> Rule:
        relations = self.program.relations
        yield self.value(0)
        while constraint and self.token in _COMPARISONS:
            if self.token in ("<", ">"):
                self.fail(f"a strict inequality cannot be enforced; write {self.token}= for {self.token}")
            if self.token == "!=":
                self.fail("!= cannot be a constraint; use ==, <= or >=")
            if relations and (relations != [self.token] or self.token == "=="):
                self.fail("a chain is low <= e <= high or high >= e >= low")
            relations.append(self.token)
            self.advance()
            yield self.value(0)
        if self.kind != "end":
            self.unexpected("an operator")
        if constraint and not relations:
            self.fail("a constraint needs a comparison: a == b, a <= b, a >= b or low <= e <= high")

    def value(self, depth: int, binding: int = _SUM) -> Rule:
        """An operand, and every operator after it that binds at least as tightly as ``binding``."""
        position, token = self.position, self.token
        if depth > self.max_nesting:
            raise self.program.error(position, too_deep(self.max_nesting), LimitError)
        self.program.depth = max(self.program.depth, depth)
        if token in ("-", "+"):
            self.advance()
            # A sign in front of a bracket or a name adds no level of its own.
            yield self.value(depth + (self.token in ("-", "+")), _UNARY)
            steps = self.program.steps
            if token == "-" and steps[-1].kind == "number":
                steps[-1] = Instruction("number", -steps[-1].detail, 0, position)
            elif token == "-":
                self.emit("negate", None, 1, position)
        else:
            if not self.plain(depth):
                yield from self.atom(depth)
            while self.token in ("[", "."):
                yield from self.suffix(depth)
        while (precedence := _PRECEDENCE.get(self.token, -1)) >= binding:
            position, token = self.position, self.token
            self.advance()
            if precedence < _POWER:
                yield self.value(depth, precedence + 1)
            else:  # binds to the right, so that a tower of powers nests
                yield self.value(depth + (self.kind != "number" or self.is_next("**")), _UNARY)
            self.emit("binary", token, 2, position)
        if binding == _SUM and self.conditions and self.token in _COMPARISONS:
            position, token = self.position, self.token
            self.advance()
            yield self.value(depth, 0)
            self.emit("binary", token, 2, position)
            if self.token in _COMPARISONS:
                self.fail("a condition cannot be a chain; multiply two, as in (a < x) * (x < b)")

    def is_next(self, token: str) -> bool:
        match = _TOKEN.match(self.program.text, self.end)
        return match is not None and match["symbol"] == token

    def plain(self, depth: int) -> bool:
        """Reads a number or an entry such as x[3], which are most of a long text, without asking for a rule."""
        token, position = self.token, self.position
        if self.kind == "number":
            if math.isinf(number := float(token)):
                self.fail("this number is too large for floating point")
            self.emit("number", number, 0, position)
        elif self.kind == "name" and (entry := _ENTRY.match(self.program.text, self.end)):
            self.program.mentions.append((token, depth))
            self.emit("entry", (token, int(entry[1])), 0, position)
            self.end = entry.end()
        else:
            return False
        self.advance()
        return True

    def atom(self, depth: int) -> Rule:
        kind, token, position = self.kind, self.token, self.position
        if kind != "name" and token not in ("(", "["):
            self.unexpected("a number, a name or a bracket", after_value=False)
        self.advance()
        if kind == "symbol":
            yield from self.group(depth, token, position)
        elif self.accept("("):
            yield from self.call(depth, token, position)
        elif token in _MODULES and self.accept("."):
            if self.token != "T":
                self.fail(f"write {self.token[:30]} without the prefix '{token}.'", position)
            self.advance()
            self.mention(token, depth, position)
            self.emit("transpose", None, 1, position)
        else:
            self.mention(token, depth, position)

    def mention(self, name: str, depth: int, position: int) -> None:
        self.program.mentions.append((name, depth))
        self.emit("name", name, 0, position)

    def group(self, depth: int, opening: str, position: int) -> Rule:
        closing, count, is_list = ")" if opening == "(" else "]", 0, opening == "["
        while not count or self.token != closing:
            yield self.value(depth + 1)
            count += 1
            if not self.accept(","):
                break
            is_list = True
        self.close(closing)
        if opening == "(" and is_list and self.token not in (")", ","):
            self.fail(_ADVICE[","], position)
        if is_list:
            self.emit("list", opening, count, position)

    def call(self, depth: int, function: str, position: int) -> Rule:
        if function == "previous":
            if self.kind != "name" or not self.is_next(")"):
                self.fail("previous takes the name of a control, as in previous(u) or previous(u)[0]")
            self.program.mentions.append((f"previous({self.token})", depth))
            self.emit("previous", self.token, 0, position)
            self.advance()
            self.advance()
            return
        steps, count, keyword, kind = self.program.steps, 0, None, "call"
        if function == "map":
            if self.kind != "name" or not self.is_next(","):
                self.fail("map takes the name of a function and then its arguments, as in map(f, X, U)")
            kind, function = "map", self.token
            self.advance()
            self.advance()
        self.program.calls.append((function, position))
        while self.token != ")":
            if self.kind == "name" and self.is_next("="):
                if self.token not in _KEYWORDS:
                    self.fail(f"unknown keyword {quote(self.token)}; the only keywords are axis and derivative")
                keyword = self.token
                break
            is_condition = function == "where" and count == 0
            self.conditions += is_condition
            yield self.value(depth + 1)
            self.conditions -= is_condition
            count += 1
            if not self.accept(","):
                break
        if function in ("concat", "stack") and count == 1 and steps[-1].kind == "list":
            count = steps.pop().arity  # concat([a, b]) is concat(a, b), whatever their shapes
        if keyword:
            self.advance()
            self.advance()
            yield self.value(depth + 1)
        self.close(")")
        self.emit(kind, (function, keyword), count + bool(keyword), position)

    def suffix(self, depth: int) -> Rule:
        position = self.position
        if self.accept("."):
            if not self.accept("T"):
                self.fail("only .T can follow a value; write functions as sum(x), and products as * or @")
            self.emit("transpose", None, 1, position)
            return
        self.advance()
        # Each axis is None (a new axis), (True,) for an index, or which of a slice's parts are given.
        axes: list[tuple[bool, ...] | None] = []
        conditions, self.conditions = self.conditions, 0  # a mask is not an index
        while not axes or self.accept(","):
            if self.accept("None"):
                axes.append(None)
                continue
            given: list[bool] = []
            while not given or (len(given) < 3 and self.accept(":")):
                given.append(self.token != ":" and not (given and self.token in (",", "]")))
                if given[-1]:
                    is_plain = self.kind == "number"  # x[0] is no deeper than x
                    yield self.value(depth + (not is_plain or not (self.is_next("]") or self.is_next(","))))
            axes.append(tuple(given))
        self.close("]")
        self.conditions = conditions
        self.emit("index", tuple(axes), 1 + sum(sum(axis) for axis in axes if axis), position)
