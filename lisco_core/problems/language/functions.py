"""Calls of a document's own functions and tables.

A function's body is evaluated once for each set of shapes and constants that it is called with, on symbols that
stand in for the rest. Every such call then shares one subroutine, which the solver differentiates once.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.calls import Subroutine
from lisco_core.problems.document import Document, check_table_entries
from lisco_core.problems.language.algebra import Symbolic, Value, column
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.language.lookups import Lookup
from lisco_core.problems.language.source import Source
from lisco_core.problems.messages import shape_text, unknown

if TYPE_CHECKING:
    from lisco_core.problems.language.expressions import Scope

_REREAD_STEP = 50  # operations that take as long as one step of a body that is read again


class _Instance(NamedTuple):
    result: Value  # on the stand-ins
    subroutine: Subroutine | None  # None in the shape pass, and for a constant result
    operations: int  # of one call


class Library:
    """The functions and tables of a document, by name."""

    def __init__(self, document: Document, limits: Limits) -> None:
        self.source, self._limits = Source(document, limits), limits
        self._tables, entries = dict[str, Lookup](), 0
        for name, table in sorted(document.tables.items()):
            self._tables[name] = Lookup(name, table)
            entries += self._tables[name].size
            check_table_entries(name, entries, limits)
        self.begin(shape_pass=True)

    def begin(self, *, shape_pass: bool) -> None:
        """Starts a pass over the document."""
        self._shape_pass, self._reread = shape_pass, 0
        self._instances: dict[str, dict[Hashable, _Instance]] = {name: {} for name in self.source.functions}

    def __contains__(self, name: str) -> bool:
        return name in self._instances or name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter((*self._instances, *self._tables))

    def call(self, scope: "Scope", name: str, keyword: str | None, values: list[Value], *, is_mapped: bool) -> Value:
        if is_mapped and name not in self._instances:
            if name in self._tables:
                raise InvalidInputError(f"a table works element by element already; write {name}(x)")
            raise InvalidInputError(
                f"map takes one of the document's own: {unknown('function', name, self._instances)}"
            )
        if keyword and (keyword != "derivative" or name not in self._tables):
            raise InvalidInputError(f"{name} takes no {keyword}")
        if name in self._tables:
            derivative = values.pop() if keyword else None
            return self._tables[name](scope.algebra, values, derivative)
        body = self.source.functions[name]
        if len(values) != len(body.arguments):
            raise InvalidInputError(
                f"{name}({', '.join(body.arguments)}) takes {len(body.arguments)} "
                f"argument{'s' * (len(body.arguments) > 1)}, not {len(values)}"
            )
        arguments, outer = dict(zip(body.arguments, values, strict=True)), scope.outer_values(body.outer)
        rows = _rows(values) if is_mapped else ()
        varying = {argument for argument, value in arguments.items() if is_mapped and value.shape}
        seen = {n: Symbolic(value.shape[1:], None) if n in varying else value for n, value in arguments.items()}
        instance = self._instance(scope, name, seen, outer)
        shape, count, budget = (*rows, *instance.result.shape), math.prod(rows), scope.algebra.budget
        if len(shape) > 2:
            raise InvalidInputError(f"arrays have at most two axes, but this has shape {shape_text(shape)}")
        if not isinstance(instance.result, Symbolic):
            budget.spend(math.prod(shape), once=True)
            return np.broadcast_to(instance.result, shape)
        passed = [(value, n in varying) for n, value in arguments.items() if isinstance(seen[n], Symbolic)]
        passed += [(value, False) for value in outer.values() if isinstance(value, Symbolic)]
        budget.spend(sum(value.size * (1 if varies else count) for value, varies in passed))
        budget.spend(count * (instance.operations + instance.result.size))
        if instance.subroutine is None:
            return Symbolic(shape, None)
        columns = [
            ca.reshape(column(value), -1, count) if varies else ca.repmat(column(value), 1, count)
            for value, varies in passed
        ]
        return Symbolic(shape, ca.vec(instance.subroutine(ca.vertcat(*columns))))

    def _instance(
        self, scope: "Scope", name: str, arguments: Mapping[str, Value], outer: Mapping[str, Value]
    ) -> _Instance:
        budget, known, body = scope.algebra.budget, self._instances[name], self.source.functions[name]
        values = [*arguments.values(), *outer.values()]
        budget.spend(len(values) + sum(v.size for v in values if not isinstance(v, Symbolic)) // 256, once=True)
        key = tuple((v.shape, None if isinstance(v, Symbolic) else v.tobytes()) for v in values)
        if key in known:
            return known[key]
        if known:
            self._reread += _REREAD_STEP * (10 + sum(len(program.steps) for program in body.programs))
            if self._reread > self._limits.max_operations:
                raise LimitError(
                    f"{name} is called with too many different constants or shapes (LISCO_MAX_OPERATIONS); "
                    f"put the constants in the rows of an array, and write map({name}, ...)"
                )
        own = SizeBudget(self._limits)
        arguments, outer = self._stand_ins(arguments), self._stand_ins(outer)
        result = scope.inside(body, own, arguments, outer)
        budget.spend(own.folded, once=True)
        budget.spend_on_derivatives(own.nonlinear)
        subroutine = None
        if isinstance(result, Symbolic) and not self._shape_pass:
            symbols = [v.column for v in (*arguments.values(), *outer.values()) if isinstance(v, Symbolic)]
            subroutine = Subroutine(ca.vertcat(*symbols), result.column)
        known[key] = _Instance(result, subroutine, own.operations - own.folded)
        return known[key]

    def _stand_ins(self, values: Mapping[str, Value]) -> dict[str, Value]:
        def symbol(name: str, size: int) -> Any:
            return None if self._shape_pass else ca.SX.sym(name, size)

        return {n: Symbolic(v.shape, symbol(n, v.size)) if isinstance(v, Symbolic) else v for n, v in values.items()}


def _rows(values: list[Value]) -> tuple[int, ...]:
    lengths = {value.shape[:1] for value in values} - {()}
    if len(lengths) != 1 or any(not value.size for value in values):
        shapes = ", ".join(shape_text(value.shape) for value in values)
        raise InvalidInputError(
            f"map takes arrays with one row for each call, and scalars for all calls, but these have shapes {shapes}"
        )
    return lengths.pop()
