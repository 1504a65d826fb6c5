"""Evaluates a document's expressions: names, definitions, functions and constraints."""

import graphlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.document import Document
from lisco_core.problems.language.algebra import ELEMENTWISE, Algebra, Value, reshape, whole_number, whole_numbers
from lisco_core.problems.language.budget import Budget
from lisco_core.problems.language.parser import Program, Step, parse
from lisco_core.problems.messages import listing, shape_text, too_deep, unknown

NOT_SMOOTH = ("abs", "minimum", "maximum", "where")
# The least and the greatest number of arguments.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **{name: (1, 1) for name in ELEMENTWISE if name.isidentifier() and name != "negate"},
    **dict.fromkeys(("atan2", "minimum", "maximum", "dot"), (2, 2)),
    "where": (3, 3),
    "sum": (1, 2),
    "sumsqr": (1, 1),
    "concat": (1, math.inf),
    "stack": (1, math.inf),
}
_SPELLINGS = {
    **{"arc" + name[1:]: f"{name}(...)" for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **dict.fromkeys(("min", "fmin"), "minimum(a, b)"),
    **dict.fromkeys(("max", "fmax"), "maximum(a, b)"),
    **dict.fromkeys(("concatenate", "vertcat", "hstack"), "concat(a, b)"),
    **dict.fromkeys(("norm", "norm_2"), "sqrt(sumsqr(x)), or better sumsqr(x) against a squared limit"),
    **dict.fromkeys(("pow", "power", "square"), "x**2"),
    **dict.fromkeys(("mtimes", "matmul"), "A @ x"),
    "fabs": "abs(x)",
    "ln": "log(x)",
    "log10": "log(x) / log(10)",
    "if_else": "where(condition, a, b)",
    "transpose": "A.T",
    "array": "a list such as [a, b]",
}


class Source:
    """All the expressions of a document, parsed, by the path of their field."""

    def __init__(self, document: Document, limits: Limits) -> None:
        texts = dict(_texts(document))
        # Parsing is slow beside counting, and each operator will cost at least one operation.
        written = Budget(limits)
        for field, text in texts.items():
            written.spend_at(field, sum(map(text.count, "+-*/@[,")) - sum(map(text.count, ("**", "e-", "e+"))))
        self.programs = {
            field: parse(text, field, limits.max_nesting, constraint=field.split(".")[0].endswith("constraints"))
            for field, text in texts.items()
        }
        self.definitions = {name: self.programs[f"definitions.{name}"] for name in document.definitions}
        self._check_nesting(limits.max_nesting)

    def uses(self, program: Program) -> list[str]:
        """The definitions that an expression names."""
        return sorted({name for name, _ in program.mentions if name in self.definitions})

    def steps(self, kind: str) -> Iterator[tuple[Program, Step]]:
        return ((p, step) for p in self.programs.values() for step in p.steps if step.kind == kind)

    def warnings(self) -> tuple[str, ...]:
        fields: dict[str, set[str]] = {}
        for program, step in self.steps("call"):
            if step.detail[0] in NOT_SMOOTH:
                fields.setdefault(step.detail[0], set()).add(program.field)
        return tuple(
            f"{function} is not smooth (used in {listing(fields[function])}): a solution at its kink may "
            "not be certified. A smooth form, or an extra variable with inequalities, is more reliable."
            for function in sorted(fields)
        )

    def _check_nesting(self, max_nesting: int) -> None:
        """A definition that is used once counts as if it were written in its place."""
        graph = {name: self.uses(self.definitions[name]) for name in sorted(self.definitions)}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            path = " → ".join(cycle if len(cycle) < 12 else [*cycle[:10], "…", cycle[-1]])
            raise InvalidInputError.at(f"definitions.{cycle[0]}", f"a cycle of definitions: {path}") from None
        mentions = Counter(name for program in self.programs.values() for name, _ in program.mentions)
        depths: dict[str, int] = {}

        def depth(program: Program, link: int) -> int:
            inlined = (max(at, link) + depths[n] for n, at in program.mentions if n in depths and mentions[n] == 1)
            deepest = max(program.depth, max(inlined, default=0))
            if deepest > max_nesting:
                raise LimitError.at(program.field, f"with its definitions, this is {too_deep(max_nesting)}")
            return deepest

        for name in order:
            depths[name] = depth(self.definitions[name], link=1)
        for program in self.programs.values():
            depth(program, link=0)


def _texts(document: Document) -> Iterator[tuple[str, str]]:
    for field in ("minimize", "maximize", "stage_cost", "terminal_cost"):
        if (text := getattr(document, field)) is not None:
            yield field, text
    for section in ("definitions", "dynamics", "constraints", "terminal_constraints"):
        for name, text in sorted(getattr(document, section).items()):
            yield f"{section}.{name}", text


class Unavailable(NamedTuple):
    """Stands for a name that exists in the document but means nothing in this scope."""

    reason: str


class Scope:
    """Values for names. A definition is evaluated once, when it is first needed."""

    def __init__(self, source: Source, budget: Budget, names: Mapping[str, Value | Unavailable]) -> None:
        self.source = source
        self.algebra = Algebra(budget)
        self.names = dict(names)
        if "pi" not in source.definitions:
            self.names.setdefault("pi", np.array(math.pi))

    def evaluate(self, field: str) -> list[Value]:
        """The value of an expression, or the sides of a constraint."""
        program = self.source.programs[field]
        self.define(self.source.uses(program))
        return self._run(program)

    def scalar(self, field: str) -> Value:
        """A cost, which is zero if the document leaves it out."""
        if field not in self.source.programs:
            return np.array(0.0)
        [value] = self.evaluate(field)
        if value.size != 1:
            raise InvalidInputError.at(
                field, f"must be one number, but has shape {shape_text(value.shape)}; use sum or sumsqr"
            )
        return reshape(value, ())

    def define(self, names: list[str]) -> None:
        waiting = [(name, False) for name in names]
        while waiting:
            name, is_ready = waiting.pop()
            if name in self.names:
                continue
            program = self.source.definitions[name]
            if is_ready:
                [self.names[name]] = self._run(program)
            else:
                waiting += [(name, True), *((used, False) for used in self.source.uses(program))]

    def _run(self, program: Program) -> list[Value]:
        stack: list[Value] = []
        for step in program.steps:
            first = len(stack) - step.arity
            try:
                stack[first:] = [self._apply(step, stack[first:])]
            except InvalidInputError as error:
                raise program.error(step.position, error.message, type(error)) from None
        return stack

    def _apply(self, step: Step, values: list[Value]) -> Value:
        algebra = self.algebra
        match step.kind:
            case "number":
                return np.array(step.detail)
            case "name":
                return self._look_up(step.detail)
            case "binary":
                return algebra.matmul(*values) if step.detail == "@" else algebra.elementwise(step.detail, *values)
            case "index":
                return algebra.index(values[0], _key(step.detail, values[1:]))
            case "negate":
                return algebra.elementwise("negate", *values)
            case "list":
                return algebra.stack(values)
            case "transpose":
                return algebra.transpose(values[0])
            case "previous":
                if f"previous({step.detail})" not in self.names:
                    raise InvalidInputError("previous takes a control of an mpc document")
                return self._look_up(f"previous({step.detail})")
        return self._call(step.detail[0], step.detail[1], values)

    def _look_up(self, name: str) -> Value:
        value = self.names.get(name)
        if value is None:
            known = {*filter(str.isidentifier, self.names), *self.source.definitions}
            raise InvalidInputError(unknown("name", name, known))
        if isinstance(value, Unavailable):
            raise InvalidInputError(value.reason)
        return value

    def _call(self, function: str, has_axis: bool, values: list[Value]) -> Value:
        if function not in FUNCTIONS:
            if function in self.names or function in self.source.definitions:
                raise InvalidInputError(f"{function} is not a function; write {function}[0] or {function} * (…)")
            if function in _SPELLINGS:
                raise InvalidInputError(f"there is no function {function}; write {_SPELLINGS[function]}")
            raise InvalidInputError(unknown("function", function, FUNCTIONS))
        if has_axis and function not in ("sum", "concat", "stack"):
            raise InvalidInputError(f"{function} takes no axis; sum, concat and stack do")
        least, most = FUNCTIONS[function]
        if not least + has_axis <= len(values) <= most:
            wanted = str(least) if least == most else "1 or 2" if most == 2 else "1 or more"
            raise InvalidInputError(f"{function} takes {wanted} argument{'s' * (most > 1)}, not {len(values)}")
        algebra, axis = self.algebra, None
        if has_axis or (function == "sum" and len(values) == 2):
            axis = whole_number(values.pop(), "an axis")
        match function:
            case "sum":
                return algebra.sum(values[0], axis)
            case "sumsqr":
                return algebra.sum(algebra.elementwise("**", values[0], np.array(2.0)))
            case "dot":
                are_arrays = values[0].shape and values[1].shape
                return algebra.matmul(*values) if are_arrays else algebra.elementwise("*", *values)
            case "concat":
                return algebra.concat(values, axis or 0)
            case "stack":
                return algebra.stack(values, axis or 0)
        return algebra.elementwise(function, *values)


def _key(axes: tuple[tuple[bool, ...] | None, ...], values: list[Value]) -> tuple[Any, ...]:
    given = iter(values)
    key: list[Any] = []
    for axis in axes:
        if axis is None:
            key.append(None)
        elif len(axis) == 1:
            index = next(given)
            key.append((whole_numbers if index.shape else whole_number)(index, "an index"))
        else:
            key.append(slice(*(whole_number(next(given), "a slice") if part else None for part in axis)))
            if key[-1].step == 0:
                raise InvalidInputError("a slice's step cannot be 0")
    return tuple(key)
