"""Values that carry their own labels: data frames, series, named tuples and NumPy's records.

They are known by their attributes, so no data frame library is imported.
"""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.blocks import Block
from lisco_core.problems.inputs.order import LabelOrder
from lisco_core.problems.inputs.titles import Match, Names, as_titles
from lisco_core.problems.messages import listing, quote

_PLAIN = frozenset((float, int, list))


class Labelled(NamedTuple):
    titles: tuple[str, ...]
    cells: list[Any]  # for each title a value, or in a table an array with an entry for each row
    is_table: bool


def labelled(value: Any) -> Labelled | None:
    """The labels and what stands under them. None if there are none, or if they only count the columns."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return Labelled(tuple(value._fields), list(value), False)
    if isinstance(value, np.ndarray | np.void):
        names = value.dtype.names
        return Labelled(names, [value[name] for name in names], value.ndim > 0) if names else None
    if not hasattr(value, "__array__"):
        return None
    if hasattr(value, "iloc"):  # pandas
        if value.ndim == 2 and any(isinstance(name, str) for name in value.index.names):
            value = value.reset_index(allow_duplicates=True) if as_titles(value.columns) else value
        if not (titles := as_titles(value.keys())):
            return None
        is_table = value.ndim == 2
        return Labelled(titles, [np.asarray(cell) if is_table else cell for _, cell in value.items()], is_table)
    names = getattr(value, "column_names", None) or getattr(value, "columns", None)  # Arrow, Polars
    if isinstance(names, list) and (titles := as_titles(names)):
        return Labelled(titles, [np.asarray(value[title]) for title in titles], True)
    return None


def by_name(blocks: Sequence[Block], given: Labelled, field: str, order: LabelOrder) -> dict[str, Any]:
    """The value of each block that has its labels. From a table, each value has a first axis for the rows."""
    try:
        match = match_labels(tuple(blocks), given.titles)
    except InvalidInputError as error:
        raise InvalidInputError.at(field, error.message) from None
    if match is None:
        order.allow_position(given.titles, field)
        return {blocks[0].name: gather(given, np.arange(blocks[0].size).reshape(blocks[0].shape))}
    if match.notes:
        warnings.warn(f"{field}: {'; '.join(match.notes)}", LiscoWarning, stacklevel=2)
    return {name: gather(given, places) for name, places in match.columns.items()}


def one_by_name(blocks: Sequence[Block], given: Any, field: str, order: LabelOrder) -> dict[str, Any]:
    """``by_name`` for one instance, which may be a table of one row."""
    found = labelled(given)
    if found is None:
        names = listing(block.name for block in blocks)
        raise InvalidInputError.at(field, f"expected values by name ({names}), but found {quote(given)}")
    if found.is_table:
        if len(given) != 1:
            raise InvalidInputError.at(field, f"expected one row, but found {len(given)}; solve_batch takes a table")
        found = found._replace(cells=[column[0] for column in found.cells], is_table=False)
    return by_name(blocks, found, field, order)


def in_order(value: Any, name: str, field: str, order: LabelOrder, is_batch: bool = False) -> Any:
    """The value of ``name`` without labels, with its entries where they put them. In a batch, rows stay as they are."""
    if type(value) in (list, tuple) and not is_batch and not _PLAIN.issuperset(map(type, value)):
        return [row if type(row) in (list, tuple) else in_order(row, name, field, order) for row in value]
    if hasattr(value, "iloc"):
        array = np.asarray(value)
        axes = dict(enumerate(value.axes))
    elif found := labelled(value):
        if not found.is_table:
            places = None if is_batch else order.places(found.titles, name, field)
            return gather(found, np.arange(len(found.cells)) if places is None else places)
        array = gather(found, np.arange(len(found.cells)))
        axes = {1: found.titles}
    else:
        return value
    for axis in sorted(axes, reverse=True):
        if (axis or not is_batch) and (places := order.places(axes[axis], name, field)) is not None:
            array = array.take(places, axis)
    return array


def gather(given: Labelled, places: Any) -> Any:
    if not places.ndim:
        return given.cells[places]
    parts = [gather(given, part) for part in places]
    if not given.is_table:
        return parts
    is_numeric = all(part.dtype.kind in "fiu" for part in parts)  # or True would become 1
    return np.stack(parts if is_numeric else [part.astype(object) for part in parts], axis=1)


@lru_cache(32)
def match_labels(blocks: tuple[Block, ...], titles: tuple[str, ...], verb: str = "skipped") -> Match | None:
    """None if the labels are the user's own names for the entries of the only array."""
    names = Names({block.name: block.shape for block in blocks}).narrowed(titles)
    if not blocks or any(map(names.meanings, titles)):
        return names.match(titles, whole=True, verb=verb)
    if len(blocks) == 1 and blocks[0].size == len(titles):
        return None
    raise InvalidInputError(
        f"none of the labels is a known name. Use {names.expected()}, or give a plain array to go by position."
    )
