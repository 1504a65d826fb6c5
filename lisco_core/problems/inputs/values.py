"""Between named arrays, as users give and get them, and the flat vectors of the solver."""

import bisect
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Block, Vector
from lisco_core.problems.inputs.labels import in_order, one_by_name
from lisco_core.problems.inputs.order import LabelOrder
from lisco_core.problems.messages import listing, printable, quote, shape_text, unknown

_NUMBERS = frozenset((float, int))
_ARRAY, _FLOAT = np.ndarray, np.dtype(float)
_SHORT = 32  # up to this length, Python checks numbers sooner than NumPy does


def flatten(
    blocks: Sequence[Block],
    given: Mapping[str, Any],
    field: str,
    default: Vector | None = None,
    order: LabelOrder | None = None,
) -> Vector:
    """Checks names, shapes and numbers. A missing block comes from ``default``, unless that is NaN there."""
    flat = np.empty(_length(blocks))
    _fill(flat, blocks, given, field, default, order or LabelOrder())
    return flat


def flatten_many(
    blocks: Sequence[Block], rows: Sequence[Mapping[str, Any]], field: str, default: Vector | None = None
) -> Vector:
    """One row of the result for each mapping. Errors name the row, as in ``parameters[3].x_init``."""
    flat = np.empty((len(rows), _length(blocks)))
    order = LabelOrder()
    for number, given in enumerate(rows):
        _fill(flat[number], blocks, given, f"{field}[{number}]", default, order)
    return flat


def unflatten(blocks: Sequence[Block], flat: Vector) -> dict[str, Vector]:
    """Views of ``flat`` by name."""
    return {block.name: flat[block.span].reshape(block.shape) for block in blocks}


def entry_name(blocks: Sequence[Block], index: int) -> str:
    """The name of one entry of the flat vector, such as ``x[3, 1]``."""
    block = blocks[bisect.bisect_right(blocks, index, key=lambda block: block.start) - 1]
    if not block.shape:
        return block.name
    return block.name + shape_text(map(int, np.unravel_index(index - block.start, block.shape)))


def as_array(value: Any) -> Any:
    """The NumPy array for any kind of array, with NaN where it is masked. Anything else stays as it is."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "__DM__"):  # CasADi's structures
        value = value.__DM__()
    return np.asarray(value) if hasattr(value, "__array__") else value


def _length(blocks: Sequence[Block]) -> int:
    return blocks[-1].start + math.prod(blocks[-1].shape) if blocks else 0


def _fill(
    flat: Vector,
    blocks: Sequence[Block],
    given: Mapping[str, Any],
    field: str,
    default: Vector | None,
    order: LabelOrder,
) -> None:
    if type(given) is not dict and not isinstance(given, Mapping):
        given = one_by_name(blocks, given, field, order)
    found = 0
    for block in blocks:
        name, shape, start = block[0], block[1], block[2]
        if name in given:
            found += 1
            value = given[name]
            if type(value) is _ARRAY and value.ndim == 1 and len(value) <= _SHORT and value.dtype is _FLOAT:
                value = value.tolist()
            if not shape and isinstance(value, float) and math.isfinite(value):
                flat[start] = value
            elif type(value) is list and shape == (len(value),) and _are_finite_numbers(value):
                flat[start : start + len(value)] = value
            else:
                flat[block.span] = _checked(block, value, f"{field}.{name}", order)
        elif default is not None and not np.isnan(default[block.span]).any():
            flat[block.span] = default[block.span]
        else:
            _check_names(blocks, given, field)  # a misspelling explains more than the gap it leaves
            names = listing(block.name for block in blocks)
            raise InvalidInputError.at(
                f"{field}.{name}",
                f"is missing; give a value of shape {shape_text(shape)}. Known names: {names}",
            )
    if found != len(given):
        _check_names(blocks, given, field)


def _check_names(blocks: Sequence[Block], given: Mapping[str, Any], field: str) -> None:
    names = {block.name for block in blocks}
    for name in given:
        if name not in names:
            raise InvalidInputError.at(f"{field}.{printable(name)}", unknown("name", name, names))


def _are_finite_numbers(values: list[Any]) -> bool:
    """The common case, decided without NumPy. False only means that a closer look is needed."""
    try:
        return _NUMBERS.issuperset(map(type, values)) and math.isfinite(sum(values, 0.0))
    except OverflowError:
        return False


def _checked(block: Block, value: Any, field: str, order: LabelOrder) -> Vector:
    value = as_array(in_order(value, block.name, field, order))
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "fiu"):
        value = _plain_numbers(value, field, max(len(block.shape), 2))
    try:
        array = np.asarray(value, dtype=float)
    except OverflowError:
        raise InvalidInputError.at(field, "a number is too large for floating point") from None
    except ValueError:
        raise InvalidInputError.at(
            field, f"expected shape {shape_text(block.shape)}, but the rows differ in length"
        ) from None
    flat = (array if array.shape == block.shape else _fitted(block, array, field)).ravel()
    if not np.isfinite(flat).all():
        index = int(np.argmin(np.isfinite(flat)))
        entry = entry_name([block], block.start + index)
        raise InvalidInputError.at(field, f"numbers must be finite, but {entry} is {flat[index]}")
    return flat


def _fitted(block: Block, array: Vector, field: str) -> Vector:
    """A vector may lie as a row or as a column. A forecast may lack its last step, or be one value for all."""
    if _fits(array, block.shape):
        return array
    expected = shape_text(block.shape)
    if block.per_stage:
        steps, stage = block.shape[0], block.shape[1:]
        if _fits(array, stage) or array.size == 1:
            return np.broadcast_to(array.reshape(stage if array.size > 1 else ()), block.shape)
        if _fits(array, (steps - 1, *stage)):
            rows = array.reshape(steps - 1, *stage)
            return np.concatenate([rows, rows[-1:]])
        expected += f", or {shape_text((steps - 1, *stage))} without the last step, or one value for all steps"
    raise InvalidInputError.at(field, f"expected shape {expected}, but found {shape_text(array.shape)}")


def _fits(array: Vector, shape: tuple[int, ...]) -> bool:
    return array.squeeze().shape == tuple(length for length in shape if length != 1)


def _plain_numbers(value: Any, field: str, depth: int) -> Any:
    """Nested lists of numbers. NumPy would also read True, "1" and None as numbers."""
    value = as_array(value)
    if isinstance(value, np.ndarray) and value.dtype.kind not in "mM":  # a date would become an integer
        value = _plain_numbers(value.item(), field, depth) if value.size == 1 else value.tolist()
    if isinstance(value, list | tuple | range):
        if depth == 0:
            raise InvalidInputError.at(field, "the lists are nested deeper than the shape has axes")
        if _NUMBERS.issuperset(map(type, value)):
            return value
        return [_plain_numbers(entry, field, depth - 1) for entry in value]
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InvalidInputError.at(field, f"expected numbers, but found {quote(value)}")
    return value
