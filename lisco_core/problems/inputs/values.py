"""Between named arrays, as users give and get them, and the flat vectors of the solver."""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.messages import listing, printable, quote, shape_text, unknown
from lisco_core.problems.nlp import Block, Vector

_NUMBERS = frozenset((float, int))


def flatten(blocks: Sequence[Block], given: Mapping[str, Any], field: str, default: Vector | None = None) -> Vector:
    """Checks names, shapes and numbers. A missing block comes from ``default``, unless that is NaN there."""
    flat = np.empty(_length(blocks))
    _fill(flat, blocks, given, field, default)
    return flat


def flatten_many(
    blocks: Sequence[Block], rows: Sequence[Mapping[str, Any]], field: str, default: Vector | None = None
) -> Vector:
    """One row of the result for each mapping. Errors name the row, as in ``parameters[3].x_init``."""
    flat = np.empty((len(rows), _length(blocks)))
    for number, given in enumerate(rows):
        _fill(flat[number], blocks, given, f"{field}[{number}]", default)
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


def _length(blocks: Sequence[Block]) -> int:
    return blocks[-1].span.stop if blocks else 0


def _fill(flat: Vector, blocks: Sequence[Block], given: Mapping[str, Any], field: str, default: Vector | None) -> None:
    if type(given) is not dict and not isinstance(given, Mapping):
        names = listing(block.name for block in blocks)
        raise InvalidInputError.at(field, f"expected values by name ({names}), but found {quote(given)}")
    found = 0
    for block in blocks:
        name, shape, start = block[:3]
        if name in given:
            found += 1
            value = given[name]
            if type(value) is list and shape == (len(value),) and _are_finite_numbers(value):
                flat[start : start + len(value)] = value
            else:
                flat[block.span] = _checked(block, value, f"{field}.{name}")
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


def _checked(block: Block, value: Any, field: str) -> Vector:
    if hasattr(value, "__array__"):
        value = np.asarray(value)
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "fiu"):
        _check_numbers(value, field, max(len(block.shape), 2))
    try:
        array = np.asarray(value, dtype=float)
    except OverflowError:
        raise InvalidInputError.at(field, "a number is too large for floating point") from None
    except ValueError:
        raise InvalidInputError.at(
            field, f"expected shape {shape_text(block.shape)}, but the rows differ in length"
        ) from None
    if array.shape != block.shape and not array.size == block.size == 1:
        raise InvalidInputError.at(
            field, f"expected shape {shape_text(block.shape)}, but found {shape_text(array.shape)}"
        )
    flat = array.ravel()
    if not np.isfinite(flat).all():
        index = int(np.argmin(np.isfinite(flat)))
        entry = entry_name([block], block.start + index)
        raise InvalidInputError.at(field, f"numbers must be finite, but {entry} is {flat[index]}")
    return flat


def _check_numbers(value: Any, field: str, depth: int) -> None:
    """NumPy would read True, "1" and None as numbers."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        if depth == 0:
            raise InvalidInputError.at(field, "the lists are nested deeper than the shape has axes")
        if not _NUMBERS.issuperset(map(type, value)):
            for entry in value:
                _check_numbers(entry, field, depth - 1)
    elif isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InvalidInputError.at(field, f"expected numbers, but found {quote(value)}")
