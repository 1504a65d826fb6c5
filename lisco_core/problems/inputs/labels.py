"""Values that carry their own labels: data frames, series, named tuples and NumPy's records.

They are known by their attributes, so no data frame library is imported.
"""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.inputs.titles import Match, Names
from lisco_core.problems.nlp import Block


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
            value = value.reset_index(allow_duplicates=True) if _titles(value.columns) else value
        if not (titles := _titles(value.keys())):
            return None
        is_table = value.ndim == 2
        return Labelled(titles, [np.asarray(cell) if is_table else cell for _, cell in value.items()], is_table)
    names = getattr(value, "column_names", None) or getattr(value, "columns", None)  # Arrow, Polars
    if isinstance(names, list) and (titles := _titles(names)):
        return Labelled(titles, [np.asarray(value[title]) for title in titles], True)
    return None


def by_name(blocks: Sequence[Block], given: Labelled, field: str) -> dict[str, Any]:
    """The value of each block that has its labels. From a table, each value has a first axis for the rows."""
    try:
        columns, notes = _match(tuple(blocks), given.titles)
    except InvalidInputError as error:
        raise InvalidInputError.at(field, error.message) from None
    if notes:
        warnings.warn(f"{field}: {'; '.join(notes)}", LiscoWarning, stacklevel=2)

    def gather(places: Any) -> Any:
        if not places.ndim:
            return given.cells[places]
        parts = [gather(part) for part in places]
        if not given.is_table:
            return parts
        is_numeric = all(part.dtype.kind in "fiu" for part in parts)  # or True would become 1
        return np.stack(parts if is_numeric else [part.astype(object) for part in parts], axis=1)

    return {name: gather(places) for name, places in columns.items()}


def _titles(labels: Any) -> tuple[str, ...]:
    if not any(isinstance(label, str | tuple) for label in labels):
        return ()
    levels = (label if isinstance(label, tuple) else (label,) for label in labels)
    return tuple("_".join(filter(None, map(str, parts))).strip() for parts in levels)


@lru_cache(32)
def _match(blocks: tuple[Block, ...], titles: tuple[str, ...]) -> Match:
    names = Names({block.name: block.shape for block in blocks})
    if not blocks or any(map(names.meanings, titles)):
        return names.match(titles, whole=True)
    if len(blocks) == 1 and blocks[0].size == len(titles):  # the labels name the entries of the only array
        return Match({blocks[0].name: np.arange(len(titles)).reshape(blocks[0].shape)}, [])
    raise InvalidInputError(
        f"none of the labels is a known name. Use {names.expected()}, or give a plain array to go by position."
    )
