"""The problem document: its fields, and the checks that need no expression to be read."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
)

from lisco_core.errors import Detail, InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.messages import printable, quote, unknown

FORMAT_VERSION = 1
NO_BOUND = 1e19  # a limit of this magnitude or more stands for "none"
PROBLEM_NAME = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"

_IDENTIFIER = re.compile(r"[^\W\d]\w{0,63}")
_MAX_DETAILS = 10
_ONLY_FOR = {
    "nlp": ("variables", "minimize", "maximize"),
    "mpc": (
        "horizon",
        "states",
        "controls",
        "dynamics",
        "time_step",
        "substeps",
        "stage_cost",
        "terminal_cost",
        "terminal_constraints",
        "soft",
    ),
}


def _number(value: Any, is_bound: bool) -> float | None:
    if value is None and is_bound:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise ValueError(f"expected a number, a list of numbers or a list of rows, but found {quote(value)}")
    value = value.item() if isinstance(value, np.generic) else value
    if value != value:
        raise ValueError("NaN is not a value" + ("; write null for no bound" if is_bound else ""))
    if is_bound and abs(value) >= NO_BOUND:
        return None
    if abs(value) > 1.7976931348623157e308:
        raise ValueError("numbers must be finite; write 1e20 for a limit that stands for none")
    return float(value)


def _row(values: Any, is_bound: bool) -> list[float | None]:
    if not values:
        raise ValueError("a list needs at least one number")
    if set(map(type, values)) <= {float, int} and max(values) < NO_BOUND and min(values) > -NO_BOUND:
        floats: list[Any] = list(map(float, values))
        if not math.isnan(sum(floats)):
            return floats
    return [_number(value, is_bound) for value in values]


def _array(value: Any, is_bound: bool = False) -> Any:
    """Nested lists of floats, in which a missing bound is always None."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _number(value, is_bound)
    if not value or not isinstance(value[0], list | tuple | np.ndarray):
        return _row(value, is_bound)
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in value]
    for number, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) != len(rows[0]):
            raise ValueError(f"rows must be lists of one length, but row {number} differs from row 0")
    return [_row(row, is_bound) for row in rows]


def _array_schema(nullable: bool) -> WithJsonSchema:
    entry = {"type": ["number", "null"] if nullable else "number"}
    item = {"anyOf": [entry, {"type": "array", "items": entry}]}
    return WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "array", "items": item}]})


def _expression(value: Any) -> Any:
    """YAML turns `0` and `[v, -g]` into a number and a list; their author meant the text."""

    def text(item: Any, depth: int) -> str:
        if isinstance(item, list) and depth < 2:
            return "[" + ", ".join(text(entry, depth + 1) for entry in item) + "]"
        if isinstance(item, str):
            return item
        if isinstance(item, bool) or not isinstance(item, int | float):
            raise ValueError(f"expected an expression as text, but found {quote(item)}")
        return repr(_number(item, is_bound=False))

    return _text(text(value, 0))


def _text(value: str) -> str:
    if re.search("[\0\ud800-\udfff]", value):
        raise ValueError("text must be valid Unicode without NUL characters")
    return value


def _identifier(name: str) -> str:
    if not _IDENTIFIER.fullmatch(name) or name == "None":
        raise ValueError(
            f"{quote(name)} cannot be a name: use up to 64 letters, digits and underscores, not starting with a digit"
        )
    return name


def _label(name: str) -> str:
    if not (name.strip() and name.isprintable() and len(name) <= 64):
        raise ValueError(f"{quote(name)} cannot name a constraint: use 1 to 64 printable characters")
    return name


def _whole(value: Any) -> Any:
    is_whole = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if is_whole else value


def _shape(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) <= 2:
        return list(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return [value]
    raise ValueError("a shape is [] for a scalar, [n] for a vector or [rows, columns] for a matrix")


Array = Annotated[Any, PlainValidator(lambda value: _array(value)), _array_schema(nullable=False)]
Bound = Annotated[Any, PlainValidator(lambda value: _array(value, True)), _array_schema(nullable=True)]
Expression = Annotated[str, BeforeValidator(_expression)]
Identifier = Annotated[str, AfterValidator(_identifier)]
Label = Annotated[str, AfterValidator(_label)]
Count = Annotated[int, Field(strict=True, ge=1, le=10**15), BeforeValidator(_whole)]
Positive = Annotated[float, Field(strict=True, gt=0, allow_inf_nan=False)]
Shape = Annotated[list[Count], Field(max_length=2), BeforeValidator(_shape)]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Variable(_Part):
    """An unknown array; also a state or a control."""

    shape: Shape = Field(default_factory=list, description="[], [n] or [rows, columns].")
    lower: Bound | None = Field(None, description="Broadcasts to the shape. null means no bound.")
    upper: Bound | None = Field(None, description="Broadcasts to the shape. null means no bound.")
    initial: Array | None = Field(None, description="The starting guess. Default: 0, moved into the bounds.")


class Parameter(_Part):
    """An array whose value comes with each request."""

    shape: Shape = Field(default_factory=list, description="[], [n] or [rows, columns].")
    lower: Bound | None = Field(None, description="The low end of the range that training samples from.")
    upper: Bound | None = Field(None, description="The high end of the range that training samples from.")
    default: Array | None = Field(None, description="The value when a request gives none.")
    per_stage: bool = Field(False, strict=True, description="MPC only: one row for each of horizon + 1 steps.")


class Document(_Part):
    """An optimisation problem as data: a general program (`nlp`) or model predictive control (`mpc`)."""

    format_version: Literal[1] = 1
    name: str = Field(json_schema_extra={"pattern": PROBLEM_NAME})
    kind: Literal["nlp", "mpc"] = "nlp"
    description: Annotated[str, Field(max_length=10_000), AfterValidator(_text)] | None = None
    parameters: dict[Identifier, Parameter] = Field(default_factory=dict)
    constants: dict[Identifier, Array] = Field(default_factory=dict)
    definitions: dict[Identifier, Expression] = Field(default_factory=dict)
    constraints: dict[Label, Expression] = Field(default_factory=dict)

    variables: dict[Identifier, Variable] = Field(default_factory=dict)
    minimize: Expression | None = None
    maximize: Expression | None = None

    horizon: Count | None = None
    states: dict[Identifier, Variable] = Field(default_factory=dict)
    controls: dict[Identifier, Variable] = Field(default_factory=dict)
    dynamics: dict[Identifier, Expression] = Field(default_factory=dict)
    time_step: Positive | None = Field(None, description="If set, `dynamics` are time derivatives.")
    substeps: Count | None = Field(None, description="RK4 steps in each time step. Default: 1.")
    stage_cost: Expression | None = None
    terminal_cost: Expression | None = None
    terminal_constraints: dict[Label, Expression] = Field(default_factory=dict)
    soft: dict[Label, Positive] = Field(default_factory=dict, description="Penalty weights by name.")

    @field_validator("name")
    @classmethod
    def _name_is_safe(cls, name: str) -> str:
        if not re.fullmatch(PROBLEM_NAME, name):
            raise ValueError(
                f"{quote(name)} cannot name a problem: use up to 64 ASCII letters, digits, '_' and '-', "
                "starting with a letter or a digit"
            )
        return name

    @field_validator(
        *("variables", "parameters", "states", "controls", "constants", "definitions"),
        *("constraints", "terminal_constraints", "soft"),
        mode="before",
    )
    @classmethod
    def _allow_bare_keys(cls, section: Any, info: ValidationInfo) -> Any:
        """In YAML, `constraints:` or a variable `x:` with nothing after it reads as null."""
        if isinstance(section, dict) and info.field_name in ("variables", "parameters", "states", "controls"):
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
            details = [_detail(fault) for fault in error.errors(include_url=False)[:_MAX_DETAILS]]
            raise InvalidInputError("; ".join(f"{d.field}: {d.message}" for d in details), details) from None
    _check_kind(data)
    return data


def dump_document(document: Document) -> dict[str, Any]:
    """Plain JSON data, the same for equal documents whatever the order of their keys."""
    fields = document.model_dump(exclude_defaults=True)
    head = {"format_version": FORMAT_VERSION, "name": document.name, "kind": document.kind}
    return head | {k: dict(sorted(v.items())) if isinstance(v, dict) else v for k, v in fields.items()}


def _check_counts(data: Mapping[str, Any], limits: Limits) -> None:
    for field in ("variables", "states", "controls", "constraints", "terminal_constraints"):
        section = data.get(field)
        if isinstance(section, Mapping) and len(section) > limits.max_unknowns:
            raise LimitError.at(
                field,
                f"{len(section):,} entries are more than the limit of {limits.max_unknowns:,} unknowns "
                "(LISCO_MAX_UNKNOWNS)",
            )


def _detail(fault: Any) -> Detail:
    path = [printable(part) for part in fault["loc"] if part != "[key]"]
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        owner = Document if len(path) == 1 else Parameter if path[0] == "parameters" else Variable
        message = unknown("field", fault["loc"][-1], owner.model_fields)
    elif fault["type"] == "missing":
        message = "this field is required"
    elif fault["type"] == "model_type":
        message = f'expected an object such as {{"shape": [2]}}, but found {quote(fault["input"])}'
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
        if document.substeps is not None and document.time_step is None:
            raise InvalidInputError.at("substeps", "this divides time_step, which is not given")
        return
    if (document.minimize is None) == (document.maximize is None):
        raise InvalidInputError.at("minimize", "give exactly one of minimize and maximize")
    for name, parameter in document.parameters.items():
        if parameter.per_stage:
            raise InvalidInputError.at(f"parameters.{name}.per_stage", "only a document of kind mpc has stages")
