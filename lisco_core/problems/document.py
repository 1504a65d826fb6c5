"""The problem document: its fields, and the checks that need no expression to be read."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from lisco_core.errors import Detail, InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.fields import NO_BOUND as NO_BOUND
from lisco_core.problems.fields import (
    Array,
    Axes,
    Count,
    Description,
    Expression,
    Guess,
    Identifier,
    Label,
    Lower,
    Positive,
    Shape,
    TimeStep,
    Upper,
)
from lisco_core.problems.messages import MAX_MISTAKES, mistakes, printable, quote, unknown

FORMAT_VERSION = 1
PROBLEM_NAME = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"

_ARRAYS = ("variables", "parameters", "states", "controls", "algebraic")
_CONSTRAINTS = ("constraints", "terminal_constraints", "equations")
_SAMPLES = {
    "functions": '{"arguments": ["a", "b"], "returns": "a * b"}',
    "tables": '{"grid": [0, 1], "values": [5, 7]}',
}
_ONLY_FOR = {
    "nlp": ("minimize", "maximize"),
    "mpc": (
        *("horizon", "control_horizon", "states", "controls", "algebraic", "dynamics", "equations"),
        *("time_step", "substeps", "integrator", "collocation_points"),
        *("stage_cost", "terminal_cost", "terminal_constraints", "soft"),
    ),
}


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Variable(_Part):
    """An unknown array; also a state, a control or an algebraic variable."""

    shape: Shape = Field(default_factory=list, description="[], [n] or [rows, columns].")
    lower: Lower | None = Field(None, description="Broadcasts to the shape. null means no bound.")
    upper: Upper | None = Field(None, description="Broadcasts to the shape. null means no bound.")
    initial: Guess | None = Field(
        None, description="The starting guess, as numbers or an expression. Default: 0, moved into the bounds."
    )


class Parameter(_Part):
    """An array whose value comes with each request."""

    shape: Shape = Field(default_factory=list, description="[], [n] or [rows, columns].")
    lower: Lower | None = Field(None, description="The low end of the range that training samples from.")
    upper: Upper | None = Field(None, description="The high end of the range that training samples from.")
    default: Array | None = Field(None, description="The value when a request gives none.")
    per_stage: bool = Field(False, strict=True, description="MPC only: one row for each of horizon + 1 steps.")


class Function(_Part):
    """An expression with arguments, which takes its shapes from each call."""

    arguments: list[Identifier] = Field(min_length=1)
    definitions: dict[Identifier, Expression] = Field(default_factory=dict, description="Its own named expressions.")
    returns: Expression

    @field_validator("arguments", mode="before")
    @classmethod
    def _allow_plain_text(cls, arguments: Any) -> Any:
        """In YAML, `arguments: a, b` reads as one text."""
        return [name.strip() for name in arguments.split(",")] if isinstance(arguments, str) else arguments

    @field_validator("definitions", mode="before")
    @classmethod
    def _allow_bare_key(cls, definitions: Any) -> Any:
        return {} if definitions is None else definitions

    @field_validator("definitions")
    @classmethod
    def _sorted(cls, definitions: dict[str, str]) -> dict[str, str]:
        """So that equal documents are dumped alike."""
        return dict(sorted(definitions.items()))


class Table(_Part):
    """A function of one or two numbers: `values` on a `grid`, or a B-spline's `coefficients` on its `knots`."""

    method: Literal["linear", "bspline"] = "linear"
    grid: Axes | None = Field(None, description="Rising numbers; a list of two such lists for two axes.")
    values: Array | None = Field(None, description="With two axes, a row for each point of the first.")
    degree: Annotated[int, Field(strict=True)] | list[Annotated[int, Field(strict=True)]] | None = Field(
        None, description="Of a B-spline, for all axes or for each. Default: 3."
    )
    knots: Axes | None = None
    coefficients: Array | None = None


class Document(_Part):
    """An optimisation problem as data: a general program (`nlp`) or model predictive control (`mpc`)."""

    format_version: Literal[1] = 1
    name: str = Field(json_schema_extra={"pattern": PROBLEM_NAME})
    kind: Literal["nlp", "mpc"] = "nlp"
    description: Description | None = None
    parameters: dict[Identifier, Parameter] = Field(default_factory=dict)
    constants: dict[Identifier, Array] = Field(default_factory=dict)
    definitions: dict[Identifier, Expression] = Field(default_factory=dict)
    functions: dict[Identifier, Function] = Field(default_factory=dict)
    tables: dict[Identifier, Table] = Field(default_factory=dict)
    constraints: dict[Label, Expression] = Field(default_factory=dict)

    variables: dict[Identifier, Variable] = Field(default_factory=dict)
    minimize: Expression | None = None
    maximize: Expression | None = None

    horizon: Count | None = None
    control_horizon: Count | None = Field(None, description="The steps after which the controls are held.")
    states: dict[Identifier, Variable] = Field(default_factory=dict)
    controls: dict[Identifier, Variable] = Field(default_factory=dict)
    algebraic: dict[Identifier, Variable] = Field(default_factory=dict)
    dynamics: dict[Identifier, Expression] = Field(default_factory=dict)
    equations: dict[Label, Expression] = Field(default_factory=dict, description="They fix the algebraic variables.")
    time_step: TimeStep | None = Field(
        None, description="A number, one for each step, or an expression. If set, `dynamics` are time derivatives."
    )
    substeps: Count | None = Field(None, description="The integrator's steps in each time step. Default: 1.")
    integrator: Literal["rk4", "collocation"] | None = Field(
        None, description="Default: rk4, or collocation with algebraic variables or `collocation_points`."
    )
    collocation_points: Annotated[Count, Field(le=9)] | None = Field(
        None, description="Radau points in each substep. Default: 3."
    )
    stage_cost: Expression | None = None
    terminal_cost: Expression | None = None
    terminal_constraints: dict[Label, Expression] = Field(default_factory=dict)
    soft: dict[Label, Positive] = Field(default_factory=dict, description="Penalty weights by name.")

    def guess_fields(self) -> dict[str, str]:
        """The path of each ``initial`` that is an expression, by its variable's name."""
        return {
            name: f"{section}.{name}.initial"
            for section in ("variables", "states", "controls", "algebraic")
            for name, variable in sorted(getattr(self, section).items())
            if isinstance(variable.initial, str)
        }

    @field_validator("name")
    @classmethod
    def _name_is_safe(cls, name: str) -> str:
        if not re.fullmatch(PROBLEM_NAME, name):
            raise ValueError(
                f"{quote(name)} cannot name a problem: use up to 64 ASCII letters, digits, '_' and '-', "
                "starting with a letter or a digit"
            )
        return name

    @field_validator(*_ARRAYS, *_CONSTRAINTS, "constants", "definitions", "functions", "tables", "soft", mode="before")
    @classmethod
    def _allow_bare_keys(cls, section: Any, info: ValidationInfo) -> Any:
        """In YAML, `constraints:` or a variable `x:` with nothing after it reads as null."""
        if isinstance(section, dict) and info.field_name in _ARRAYS:
            return {name: {} if part is None else part for name, part in section.items()}
        return {} if section is None else section


def parse_document(data: Mapping[str, Any] | Document, limits: Limits | None = None) -> Document:
    """Checks a document's fields. Its expressions and shapes are checked by ``build_nlp``."""
    if not isinstance(data, Document):
        if not isinstance(data, Mapping):
            raise InvalidInputError(f"a problem document is an object with named fields, not {quote(data)}")
        _check_counts(data, limits or Limits())
        try:
            data = Document.model_validate(dict(data))
        except ValidationError as error:
            raise mistakes(map(_detail, error.errors(include_url=False)[:MAX_MISTAKES])) from None
    _check_kind(data)
    return data


def dump_document(document: Document) -> dict[str, Any]:
    """Plain JSON data, the same for equal documents whatever the order of their keys."""
    fields = document.model_dump(exclude_defaults=True)
    head = {"format_version": FORMAT_VERSION, "name": document.name, "kind": document.kind}
    return head | {k: dict(sorted(v.items())) if isinstance(v, dict) else v for k, v in fields.items()}


def _check_counts(data: Mapping[str, Any], limits: Limits) -> None:
    for field in ("variables", "states", "controls", "algebraic", *_CONSTRAINTS):
        section = data.get(field)
        if isinstance(section, Mapping) and len(section) > limits.max_unknowns:
            raise LimitError.at(
                field,
                f"{len(section):,} entries are more than the limit of {limits.max_unknowns:,} unknowns "
                "(LISCO_MAX_UNKNOWNS)",
            )
    tables, entries = data.get("tables"), 0
    for name, table in tables.items() if isinstance(tables, Mapping) else ():
        if isinstance(table, Mapping):
            entries += _entries(table.get("values")) + _entries(table.get("coefficients"))
            check_table_entries(printable(name), entries, limits)


def _entries(array: Any) -> int:
    """Counts from the outside, without reading any number."""
    if isinstance(array, np.ndarray):
        return array.size
    if not isinstance(array, list | tuple) or not array:
        return 0
    return len(array) * (len(array[0]) if isinstance(array[0], list | tuple) else np.size(array[0]))


def check_table_entries(name: str, entries: int, limits: Limits) -> None:
    if entries > limits.max_table_entries:
        raise LimitError.at(
            f"tables.{name}",
            f"the tables have at least {entries:,} values together, and the limit is {limits.max_table_entries:,} "
            "(LISCO_MAX_TABLE_ENTRIES); use a coarser grid",
        )


def _detail(fault: Any) -> Detail:
    path = [printable(part) for part in fault["loc"] if part != "[key]"]
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        parts: dict[str, type[_Part]] = {"parameters": Parameter, "functions": Function, "tables": Table}
        owner = Document if len(path) == 1 else parts.get(path[0], Variable)
        message = unknown("field", fault["loc"][-1], owner.model_fields)
    elif fault["type"] == "missing":
        message = "this field is required"
    elif fault["type"] == "model_type":
        sample = _SAMPLES.get(path[0], '{"shape": [2]}')
        message = f"expected an object such as {sample}, but found {quote(fault['input'])}"
    elif path == ["format_version"]:
        message = f"this release reads format {FORMAT_VERSION}, not {quote(fault['input'])}; upgrade LISCO"
    elif fault["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}, but found {quote(fault['input'])}"
    return Detail(".".join(path), message)


def _check_kind(document: Document) -> None:
    other = "mpc" if document.kind == "nlp" else "nlp"
    for field in _ONLY_FOR[other]:
        if getattr(document, field) not in (None, {}):
            raise InvalidInputError.at(
                field, f'this field belongs to "kind": "{other}", but the document\'s kind is {document.kind}'
            )
    for field in ("variables",) if document.kind == "nlp" else ("horizon", "states", "controls", "dynamics"):
        if not getattr(document, field):
            raise InvalidInputError.at(field, f"a document of kind {document.kind} needs this field")
    if document.kind == "mpc":
        _check_time(document)
        return
    if (document.minimize is None) == (document.maximize is None):
        raise InvalidInputError.at("minimize", "give exactly one of minimize and maximize")
    for name, parameter in document.parameters.items():
        if parameter.per_stage:
            raise InvalidInputError.at(f"parameters.{name}.per_stage", "only a document of kind mpc has stages")


def _check_time(document: Document) -> None:
    horizon = document.horizon or 0
    for field in ("substeps", "integrator", "collocation_points"):
        if getattr(document, field) is not None and document.time_step is None:
            raise InvalidInputError.at(field, "this says how to integrate over time_step, which is not given")
    if document.integrator == "rk4":
        for field in ("algebraic", "collocation_points"):
            if getattr(document, field):
                raise InvalidInputError.at(field, "this needs collocation, but the integrator is rk4")
    if isinstance(document.time_step, list) and len(document.time_step) != horizon:
        raise InvalidInputError.at(
            "time_step", f"a list needs a number for each of the {horizon} steps, but has {len(document.time_step)}"
        )
    if (document.control_horizon or 0) > horizon:
        raise InvalidInputError.at("control_horizon", f"cannot be longer than the horizon, which is {horizon}")
