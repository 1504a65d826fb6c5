"""Evaluates a document's expressions: names, definitions, functions and constraints."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import Detail, InvalidInputError, LimitError
from lisco_core.problems.language.algebra import ELEMENTWISE, Algebra, Value, reshape, whole_number, whole_numbers
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.language.functions import Library
from lisco_core.problems.language.parser import Instruction, Program
from lisco_core.problems.language.solves import inverse, solve
from lisco_core.problems.language.source import Body, named
from lisco_core.problems.messages import MAX_MISTAKES, shape_text, unknown

# The least and the greatest number of arguments.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **{name: (1, 1) for name in ELEMENTWISE if name.isidentifier() and name != "negate"},
    **dict.fromkeys(("atan2", "hypot", "copysign", "pow", "minimum", "maximum", "dot", "solve"), (2, 2)),
    "where": (3, 3),
    "sum": (1, 2),
    "sumsqr": (1, 1),
    "inv": (1, 1),
    "concat": (1, math.inf),
    "stack": (1, math.inf),
}
# A document's own function or table may hide the other built-in ones.
RESERVED = {*FUNCTIONS, "map", "previous"} - {"hypot", "copysign", "pow", "sign"}
_SPELLINGS = {
    **{"arc" + name[1:]: f"{name}(...)" for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **dict.fromkeys(("min", "fmin"), "minimum(a, b)"),
    **dict.fromkeys(("max", "fmax"), "maximum(a, b)"),
    **dict.fromkeys(("concatenate", "vertcat", "hstack"), "concat(a, b)"),
    **dict.fromkeys(("norm", "norm_2"), "sqrt(sumsqr(x)), or better sumsqr(x) against a squared limit"),
    **dict.fromkeys(("power", "square"), "x**2"),
    **dict.fromkeys(("mtimes", "matmul"), "A @ x"),
    **dict.fromkeys(("interp", "interp1", "interp2", "interpolant"), "the data under tables, and call the table"),
    "inverse": "inv(A), or better solve(A, b)",
    "sigmoid": "(1 + tanh(x / 2)) / 2",
    "relu": "maximum(x, 0), or the smooth log1p(exp(x))",
    "fabs": "abs(x)",
    "ln": "log(x)",
    "log10": "log(x) / log(10)",
    "if_else": "where(condition, a, b)",
    "transpose": "A.T",
    "array": "a list such as [a, b]",
}


class Unavailable(NamedTuple):
    """Stands for a name that exists in the document but means nothing in this scope."""

    reason: str


class Scope:
    """Values for names. A definition is evaluated once, when it is first needed."""

    def __init__(self, library: Library, budget: SizeBudget, names: Mapping[str, Value | Unavailable]) -> None:
        self.library, self.source = library, library.source
        self.algebra = Algebra(budget)
        self.names = dict(names)
        # The document's names, which inside a function differ from its own.
        self.outer: Mapping[str, Value | Unavailable] = self.names
        self.definitions = self.source.definitions
        self._entries: dict[tuple[str, int], Value] = {}
        if "pi" not in self.definitions:
            self.names.setdefault("pi", np.array(math.pi))

    def evaluate(self, field: str) -> list[Value]:
        """The value of an expression, or the sides of a constraint."""
        return self._evaluate(self.source.programs[field])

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

    def check_unused(self) -> None:
        """Reports mistakes in what nothing uses. A function that is never called has names, but no shapes."""
        self._define(sorted(self.definitions))
        for body in self.source.functions.values():
            own = {*body.arguments, *body.definitions}
            for program in body.programs:
                for step in program.steps:
                    try:
                        if step.kind in ("call", "map") and step.detail[0] not in self.library:
                            self._check_built_in(step.detail[0])
                        elif step.kind in ("name", "entry"):
                            name = step.detail if step.kind == "name" else step.detail[0]
                            if name not in own and name not in self.names:
                                raise InvalidInputError(unknown("name", name, {*own, *self._known()}))
                    except InvalidInputError as error:
                        raise program.error(step.position, error.message) from None

    def mistakes(self) -> list[Detail]:
        """What is wrong with each expression by itself, so that one report can list it all."""
        details: list[Detail] = []
        for program in self.source.programs.values():
            try:
                if program.field.startswith("definitions."):
                    self._define([program.field.removeprefix("definitions.")])
                else:
                    self._evaluate(program)
            except LimitError:
                break
            except InvalidInputError as error:
                details += error.details
                if len(details) >= 3 * MAX_MISTAKES:  # some repeat the mistake of a definition that they use
                    break
        return details

    def inside(self, body: Body, budget: SizeBudget, values: Mapping[str, Value], outer: Mapping[str, Value]) -> Value:
        """What a function returns for these values of its arguments and of the document's names."""
        scope = Scope(self.library, budget, {})
        scope.outer, scope.definitions = outer, body.definitions
        scope.names = {name: value for name, value in outer.items() if name not in body.definitions}
        scope.names.update(values)
        [result] = scope._evaluate(body.result)
        scope._define(sorted(body.definitions))
        return result

    def outer_values(self, names: Iterable[str]) -> dict[str, Value]:
        """Leaves out the unknown names, whose mistake is reported where they stand."""
        return {name: _available(self.outer[name]) for name in names if name in self.outer}

    def _uses(self, program: Program) -> list[str]:
        calls_out = program.calls and self.source.functions and self.outer is self.names
        return self.source.uses(program) if calls_out else named(program, self.definitions)

    def _evaluate(self, program: Program) -> list[Value]:
        self._define(self._uses(program))
        return self._run(program)

    def _define(self, names: list[str]) -> None:
        waiting = [(name, False) for name in reversed(names)]
        while waiting:
            name, is_ready = waiting.pop()
            if name in self.names:
                continue
            program = self.definitions[name]
            if is_ready or not (missing := [used for used in self._uses(program) if used not in self.names]):
                [self.names[name]] = self._run(program)
            else:
                waiting += [(name, True), *((used, False) for used in missing)]

    def _run(self, program: Program) -> list[Value]:
        stack: list[Value] = []
        binary = self.algebra.binary
        for step in program.steps:
            kind, detail, arity, position = step
            try:
                if kind == "binary":
                    right = stack.pop()
                    stack[-1] = binary(detail, stack[-1], right)
                elif kind == "name":
                    stack.append(self._look_up(detail))
                elif kind == "number":
                    stack.append(np.array(detail))
                elif kind == "entry":
                    if detail not in self._entries:
                        value = self._look_up(detail[0])
                        position = program.text.index("[", position)
                        self._entries[detail] = self.algebra.index(value, detail[1:])
                    stack.append(self._entries[detail])
                else:
                    first = len(stack) - arity
                    stack[first:] = [self._apply(step, stack[first:])]
            except InvalidInputError as error:
                raise program.error(position, error.message, type(error)) from None
        return stack

    def _apply(self, step: Instruction, values: list[Value]) -> Value:
        algebra = self.algebra
        match step.kind:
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
        function, keyword = step.detail
        if function in self.library or step.kind == "map":
            return self.library.call(self, function, keyword, values, is_mapped=step.kind == "map")
        return self._call(function, keyword, values)

    def _known(self) -> set[str]:
        return {*filter(str.isidentifier, self.names), *self.definitions}

    def _look_up(self, name: str) -> Value:
        value = self.names.get(name)
        if value is None:
            if name in self.library:
                raise InvalidInputError(f"{name} needs its arguments, as in {name}(x)")
            raise InvalidInputError(unknown("name", name, self._known()))
        return _available(value)

    def _check_built_in(self, function: str) -> None:
        if function not in FUNCTIONS:
            if function in self.names or function in self.definitions:
                raise InvalidInputError(f"{function} is not a function; write {function}[0] or {function} * (…)")
            if function in _SPELLINGS:
                raise InvalidInputError(f"there is no function {function}; write {_SPELLINGS[function]}")
            raise InvalidInputError(unknown("function", function, [*FUNCTIONS, "map", *self.library]))

    def _call(self, function: str, keyword: str | None, values: list[Value]) -> Value:
        self._check_built_in(function)
        has_axis = keyword == "axis"
        if keyword == "derivative":
            raise InvalidInputError(f"{function} takes no derivative; only a table does")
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
            case "solve":
                return solve(algebra, *values)
            case "inv":
                return inverse(algebra, *values)
        return algebra.elementwise(function, *values)


def _available(value: Value | Unavailable) -> Value:
    if isinstance(value, Unavailable):
        raise InvalidInputError(value.reason)
    return value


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
