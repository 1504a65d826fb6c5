"""The kinds of value that a document's fields hold, each with its checks."""

import math
import re
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from lisco_core.problems.messages import quote

NO_BOUND = 1e19  # a limit of this magnitude or more stands for "none"

_IDENTIFIER = re.compile(r"[^\W\d]\w{0,63}")
_LISTS = (list, tuple, np.ndarray)


def _number(value: Any, side: int) -> float | None:
    """``side`` is −1 for a lower bound, 1 for an upper one, and 0 for any other number."""
    if value is None and side:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise ValueError(f"expected a number, a list of numbers or a list of rows, but found {quote(value)}")
    value = value.item() if isinstance(value, np.generic) else value
    if value != value:
        raise ValueError("NaN is not a value" + ("; write null for no bound" if side else ""))
    if side and value == -side * math.inf:
        raise ValueError(f"no number lies {'above' if side < 0 else 'below'} {value}; for no bound, leave it out")
    if side and abs(value) >= NO_BOUND:
        return None
    if abs(value) > 1.7976931348623157e308:
        raise ValueError("numbers must be finite; write 1e20 for a limit that stands for none")
    return float(value)


def _row(values: Any, side: int) -> list[float | None]:
    if not values:
        raise ValueError("a list needs at least one number")
    if set(map(type, values)) <= {float, int} and max(values) < NO_BOUND and min(values) > -NO_BOUND:
        floats: list[Any] = list(map(float, values))
        if not math.isnan(sum(floats)):
            return floats
    return [_number(value, side) for value in values]


def _array(value: Any, side: int = 0) -> Any:
    """Nested lists of floats, in which a missing bound is always None."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _number(value, side)
    if not value or not isinstance(value[0], list | tuple | np.ndarray):
        return _row(value, side)
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in value]
    for number, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) != len(rows[0]):
            raise ValueError(f"rows must be lists of one length, but row {number} differs from row 0")
    return [_row(row, side) for row in rows]


def _array_schema(nullable: bool, *others: dict[str, Any]) -> WithJsonSchema:
    entry = {"type": ["number", "null"] if nullable else "number"}
    item = {"anyOf": [entry, {"type": "array", "items": entry}]}
    return WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "array", "items": item}, *others]})


def _expression(value: Any) -> Any:
    """YAML turns `0` and `[v, -g]` into a number and a list; their author meant the text."""

    def text(item: Any, depth: int) -> str:
        if isinstance(item, list) and depth < 2:
            return "[" + ", ".join(text(entry, depth + 1) for entry in item) + "]"
        if isinstance(item, str):
            return item
        if isinstance(item, bool) or not isinstance(item, int | float):
            raise ValueError(f"expected an expression as text, but found {quote(item)}")
        return repr(_number(item, side=0))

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


def _axes(value: Any) -> list[Any]:
    """A list of numbers for each axis of a table. A single axis needs no outer list."""
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        raise ValueError(f"expected a list of numbers, or one for each axis, but found {quote(value)}")
    axes = [_array(axis) for axis in (value if len(value) and isinstance(value[0], _LISTS) else [value])]
    if len(axes) > 2 or any(np.ndim(axis) != 1 for axis in axes):
        raise ValueError("a table has one or two axes, each a list of numbers")
    return axes


def _time_step(value: Any) -> Any:
    if isinstance(value, str):
        return _text(value)
    steps = _array(value)
    if np.ndim(steps) > 1 or np.min(steps) <= 0:
        raise ValueError("expected a number greater than 0, a list of such numbers, or an expression")
    return steps


Array = Annotated[Any, PlainValidator(lambda value: _array(value)), _array_schema(nullable=False)]
Lower = Annotated[Any, PlainValidator(lambda value: _array(value, -1)), _array_schema(nullable=True)]
Upper = Annotated[Any, PlainValidator(lambda value: _array(value, 1)), _array_schema(nullable=True)]
Guess = Annotated[
    Any,
    PlainValidator(lambda value: _text(value) if isinstance(value, str) else _array(value)),
    _array_schema(False, {"type": "string"}),
]
Expression = Annotated[str, BeforeValidator(_expression)]
Identifier = Annotated[str, AfterValidator(_identifier)]
Label = Annotated[str, AfterValidator(_label)]
Count = Annotated[int, Field(strict=True, ge=1, le=10**15), BeforeValidator(_whole)]
Positive = Annotated[float, Field(strict=True, gt=0, allow_inf_nan=False)]
Shape = Annotated[list[Count], Field(max_length=2), BeforeValidator(_shape)]
Description = Annotated[str, Field(max_length=10_000), AfterValidator(_text)]
Axes = Annotated[Any, PlainValidator(_axes), _array_schema(nullable=False)]
TimeStep = Annotated[
    Any,
    PlainValidator(_time_step),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "array", "items": {"type": "number"}}, {"type": "string"}]}),
]
