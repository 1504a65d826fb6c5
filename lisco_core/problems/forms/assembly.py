"""Collects variables, parameters and constraints, and lays them out as an ``Nlp``."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.limits import Limits
from lisco_core.problems.blocks import Block
from lisco_core.problems.document import Document, Parameter, Variable
from lisco_core.problems.fields import NO_BOUND
from lisco_core.problems.forms import guesses
from lisco_core.problems.language.algebra import Shape, Symbolic, Value, broadcast, column, common_shape
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.language.expressions import RESERVED, Scope, Unavailable
from lisco_core.problems.language.functions import Library
from lisco_core.problems.messages import shape_text
from lisco_core.problems.nlp import Nlp, Stages, Vector, constants
from lisco_core.problems.start import Start
from lisco_core.problems.step_check import StepCheck


class Box(NamedTuple):
    """A variable's bounds and starting guess, or a parameter's range and default."""

    lower: Vector
    upper: Vector
    value: Vector


class Constraint(NamedTuple):
    """low ≤ body ≤ high, all of one shape."""

    low: Value
    body: Value
    high: Value

    def multipliers(self) -> int:
        """One for each equality and each finite side. An entry without limits counts as one too."""
        low, high = (np.full(s.shape, np.nan) if isinstance(s, Symbolic) else s for s in (self.low, self.high))
        return self.body.size + int(np.count_nonzero((low != -np.inf) & (high != np.inf) & (low != high)))


class Assembly:
    def __init__(self, document: Document, library: Library, limits: Limits, *, shape_pass: bool) -> None:
        library.begin(shape_pass=shape_pass)
        self.document, self.library = document, library
        self.shape_pass = shape_pass
        self.budget = SizeBudget(limits)
        self.variables: dict[str, tuple[Symbolic, Box]] = {}
        self.parameters: dict[str, tuple[Symbolic, Box]] = {}
        self.constraints: dict[str, Constraint] = {}
        self.objective: Value = np.array(0.0)
        self.stages: Stages | None = None
        self.constants = {name: np.array(value, dtype=float) for name, value in document.constants.items()}
        self.whole_scope: Scope | None = None  # the one in which every name means something
        self.answer_warnings: list[str] = []
        self.guesses: list[dict[str, Any]] = []  # the rounds of ``guesses.combined``
        self.step_check: Callable[[ca.SX, ca.SX], StepCheck] | None = None  # takes w and p

    def check_names(self, *sections: str) -> dict[str, str]:
        """The section that owns each name, among these and those that every document has."""
        for section in ("functions", "tables"):
            for name in sorted(getattr(self.document, section).keys() & RESERVED):
                raise InvalidInputError.at(f"{section}.{name}", "this is the name of a built-in function")
        shared = ("variables", "parameters", "constants", "definitions", "functions", "tables")
        return check_distinct(self.document, (*sections, *shared))

    def scope(self, names: Mapping[str, Value | Unavailable]) -> Scope:
        """These names and the constants."""
        return Scope(self.library, self.budget, {**self.constants, **names})

    def symbol(self, name: str, shape: Shape) -> Symbolic:
        return Symbolic(shape, None if self.shape_pass else ca.SX.sym(name, math.prod(shape)))

    def variable_box(self, field: str, variable: Variable, shape: Shape) -> Box:
        """Also counts the variable's entries, since they are about to be allocated."""
        self.budget.add_unknowns(field, math.prod(shape))
        lower, upper = _range(field, variable, shape, -np.inf, np.inf)
        numbers = None if isinstance(variable.initial, str) else variable.initial
        initial = _spread(f"{field}.initial", numbers, shape, np.clip(0.0, lower, upper))
        return Box(lower, upper, initial)

    def add_variable(self, field: str, name: str, box: Box) -> Symbolic:
        sides = np.isfinite(box.lower).sum() + (np.isfinite(box.upper) & (box.lower != box.upper)).sum()
        self.budget.add_unknowns(field, int(sides))
        self.variables[name] = self.symbol(name, box.value.shape), box
        return self.variables[name][0]

    def add_variables(self) -> dict[str, Symbolic]:
        """Those that the document lists under ``variables``."""
        symbols = {}
        for name, variable in sorted(self.document.variables.items()):
            box = self.variable_box(f"variables.{name}", variable, tuple(variable.shape))
            symbols[name] = self.add_variable(f"variables.{name}", name, box)
        return symbols

    def add_parameter(
        self, name: str, parameter: Parameter, shape: Shape, lower: Any = np.nan, upper: Any = np.nan
    ) -> Symbolic:
        """``lower`` and ``upper`` stand in where the document gives no range."""
        field = f"parameters.{name}"
        self.budget.spend_at(field, math.prod(shape))
        default = _spread(f"{field}.default", parameter.default, shape, np.nan)
        box = Box(*_range(field, parameter, shape, lower, upper), default)
        self.parameters[name] = self.symbol(name, shape), box
        return self.parameters[name][0]

    def read_constraint(self, scope: Scope, field: str, copies: int = 1) -> Constraint:
        """Evaluates a constraint, and counts the multipliers of that many copies of it."""
        sides = scope.evaluate(field)
        relations = scope.source.programs[field].relations
        try:
            shape = common_shape(sides)
        except InvalidInputError as error:
            raise InvalidInputError.at(field, f"the sides' {error.message}") from None
        if 0 in shape:
            raise InvalidInputError.at(field, "this constraint has no entries; check its slices")
        self.budget.add_unknowns(field, copies * math.prod(shape))
        sides = [broadcast(side, shape) for side in sides]
        if len(sides) == 3:
            constraint = _chain(field, *(sides if relations[0] == "<=" else sides[::-1]))
        else:
            constraint = _comparison(scope, relations[0], *sides)
        self.budget.add_unknowns(field, copies * (constraint.multipliers() - math.prod(shape)))
        return constraint

    def finish(self) -> Nlp:
        variables, parameters = dict(sorted(self.variables.items())), dict(sorted(self.parameters.items()))
        constraints = dict(sorted(self.constraints.items()))
        lower, upper, initial = _joined(box for _, box in variables.values())
        parameter_lower, parameter_upper, default = _joined(box for _, box in parameters.values())
        objective = ca.SX(column(self.objective))
        maximize = self.document.maximize is not None
        forecasts = {name for name, parameter in self.document.parameters.items() if parameter.per_stage}
        w = _stacked(symbol for symbol, _ in variables.values())
        p = _stacked(symbol for symbol, _ in parameters.values())
        blocks = lay_out({name: symbol.shape for name, (symbol, _) in variables.items()})
        start = Start(w, p, guesses.combined(w, blocks, initial, self.guesses)) if any(self.guesses) else None
        if start is not None:
            initial = start(np.where(np.isnan(default), (parameter_lower + parameter_upper) / 2, default))
        return Nlp(
            name=self.document.name,
            w=w,
            p=p,
            objective=-objective if maximize else objective,
            maximize=maximize,
            body=_stacked(c.body for c in constraints.values()),
            low=_stacked(c.low for c in constraints.values()),
            high=_stacked(c.high for c in constraints.values()),
            lower=lower,
            upper=upper,
            initial=initial,
            parameter_lower=parameter_lower,
            parameter_upper=parameter_upper,
            parameter_default=default,
            variables=blocks,
            parameters=tuple(
                block._replace(per_stage=block.name in forecasts)
                for block in lay_out({name: symbol.shape for name, (symbol, _) in parameters.items()})
            ),
            constraints=lay_out({name: c.body.shape for name, c in constraints.items()}),
            stages=self.stages,
            warnings=(*self.library.source.warnings(), *self.answer_warnings),
            answer_warnings=tuple(self.answer_warnings),
            document=self.document,
            start=start,
            step_check=self.step_check(w, p) if self.step_check else None,
        )


def lay_out(shapes: Mapping[str, Shape]) -> tuple[Block, ...]:
    blocks, start = [], 0
    for name, shape in shapes.items():
        blocks.append(Block(name, shape, start))
        start += blocks[-1].size
    return tuple(blocks)


def check_distinct(document: Document, sections: Iterable[str]) -> dict[str, str]:
    """The section that owns each name."""
    owners: dict[str, str] = {}
    for section in sections:
        for name in sorted(getattr(document, section)):
            if owners.setdefault(name, section) != section:
                raise InvalidInputError.at(f"{section}.{name}", f"this name is already used in {owners[name]}")
    return owners


def _stacked(values: Iterable[Value]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *map(column, values))


def _joined(boxes: Iterable[Box]) -> Box:
    empty = Box(np.empty(0), np.empty(0), np.empty(0))
    return Box(*(np.concatenate(parts, axis=None) for parts in zip(empty, *boxes, strict=True)))


def _spread(field: str, given: Any, shape: Shape, missing: Any) -> Vector:
    array = np.array(given, dtype=float)  # None becomes NaN
    try:
        array = np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)
    except ValueError:
        raise InvalidInputError.at(
            field, f"shape {shape_text(array.shape)} does not broadcast to {shape_text(shape)}"
        ) from None
    return np.where(np.isnan(array), missing, array)


def _range(field: str, part: Variable | Parameter, shape: Shape, low: Any, high: Any) -> tuple[Vector, Vector]:
    lower = _spread(f"{field}.lower", part.lower, shape, low)
    upper = _spread(f"{field}.upper", part.upper, shape, high)
    _check_order(field, lower, upper)
    return lower, upper


def _check_order(field: str, lower: Vector, upper: Vector) -> None:
    if np.any(lower > upper):
        index = np.unravel_index(np.argmax(lower > upper), lower.shape)
        where = f" at index {shape_text(index)}" if index else ""
        raise InvalidInputError.at(field, f"lower ({lower[index]}) is above upper ({upper[index]}){where}")


def _known(side: Value) -> Vector:
    """The constant entries, and NaN for the others."""
    if not isinstance(side, Symbolic):
        return side
    if side.column is None:
        return np.full(side.shape, np.nan)
    return constants(side.column).reshape(side.shape)


def _lifted(side: Value, replacement: float) -> tuple[Value, Any]:
    """The side with its entries that stand for "no limit" replaced, and which those are."""
    is_huge = np.abs(_known(side)) >= NO_BOUND
    if not isinstance(side, Symbolic):
        return np.where(is_huge, replacement, side), is_huge
    if is_huge.any():
        side = Symbolic(side.shape, ca.SX(side.column))
        side.column[np.flatnonzero(is_huge).tolist()] = replacement
    return side, is_huge


def _chain(field: str, low: Value, body: Value, high: Value) -> Constraint:
    low, high = _lifted(low, -np.inf)[0], _lifted(high, np.inf)[0]
    _check_order(field, _known(low), _known(high))
    return Constraint(low, body, high)


def _comparison(scope: Scope, relation: str, left: Value, right: Value) -> Constraint:
    low, high = np.zeros(left.shape), np.zeros(left.shape)
    if relation != "==":
        (left, left_is_huge), (right, right_is_huge) = _lifted(left, 0.0), _lifted(right, 0.0)
        is_free = left_is_huge | right_is_huge
        low = np.where(is_free | (relation == "<="), -np.inf, low)
        high = np.where(is_free | (relation == ">="), np.inf, high)
    return Constraint(low, scope.algebra.elementwise("-", left, right), high)
