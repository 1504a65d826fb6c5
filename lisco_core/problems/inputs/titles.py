"""Finds the parameters that the titles of a table's columns mean, in a file or in a data frame."""

import difflib
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.messages import listing, quote, shape_text

Shapes = Mapping[str, tuple[int, ...]]

_LAST_INDEX = re.compile(r"[\[(_.,\s]*([0-9]{1,9})[\])\s]*$")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_ALIKE = 0.7  # difflib's ratio, from which a title may be a misspelt name
_EXACT, _OTHER_CASE, _WITH_UNIT = range(3)


class Entry(NamedTuple):
    name: str
    indices: tuple[int, ...]
    distance: int = _EXACT


class Match(NamedTuple):
    columns: dict[str, Any]  # for each parameter in the table, an array of its shape that holds its entries' columns
    notes: list[str]  # what was skipped or interpreted


class Names:
    """Finds the entries that a column's title may mean."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self.folded: dict[str, list[str]] = {}
        for name in shapes:
            self.folded.setdefault(_fold(name), []).append(name)

    def meanings(self, title: str) -> list[Entry]:
        if self.shapes.get(title) == ():
            return [Entry(title, ())]
        if len(title) > 100:
            return []
        found = self._readings(title)
        if not found and (unit := _UNIT.search(title)) and not _LAST_INDEX.fullmatch(unit[0]):
            found = [entry._replace(distance=_WITH_UNIT) for entry in self._readings(title[: unit.start()])]
        return found

    def _readings(self, title: str) -> list[Entry]:
        # A name may itself end in digits, so each way to split off indices is tried.
        readings = [Entry(title, ())]
        while len(readings) < 3 and (match := _LAST_INDEX.search(readings[-1].name)):
            readings.append(Entry(readings[-1].name[: match.start()], (int(match[1]), *readings[-1].indices)))
        found = [
            Entry(name, indices, _EXACT if stem == name else _OTHER_CASE)
            for stem, indices, _ in readings
            for name in self.folded.get(_fold(stem), [])
            if not indices or len(indices) == len(self.shapes[name])
        ]
        return [entry for entry in found if entry.distance == _EXACT] or found

    def narrowed(self, titles: Sequence[str]) -> "Names":
        """Without the first axes that the titles leave out, as for one value of a forecast that holds for all steps.

        Whether a parameter takes such a value is checked with the value.
        """
        shapes = dict(self.shapes)
        for dropped in (2, 1, 0):
            shorter = Names({name: shape[dropped:] for name, shape in self.shapes.items()})
            for name, indices, _ in (entry for title in titles for entry in shorter.meanings(title)):
                if len(indices) == len(shorter.shapes[name]) and math.prod(self.shapes[name]) > 1:
                    shapes[name] = shorter.shapes[name]
        return Names(shapes)

    def expected(self) -> str:
        def columns(name: str, shape: tuple[int, ...]) -> str:
            if math.prod(shape) == 1:
                return name
            return f"{name}{shape_text(0 for _ in shape)} to {name}{shape_text(n - 1 for n in shape)}"

        return listing(columns(name, shape) for name, shape in self.shapes.items())

    def match(self, titles: Sequence[str], whole: bool = False, verb: str = "skipped") -> Match:
        """Columns without a title are left to the caller. With ``whole``, a cell may hold a parameter's array."""
        chosen = self._choose(titles)
        found: dict[str, dict[tuple[int, ...], int]] = {}
        notes = []
        for column, (name, indices, distance) in chosen.items():
            found.setdefault(name, {})[indices] = column
            if distance == _WITH_UNIT or (distance == _OTHER_CASE and len(name) == 1):
                notes.append(f"read the column {quote(titles[column])} as {name}, with its numbers unchanged")
        missing = [name for name in self.shapes if name not in found]
        strangers = [title for column, title in enumerate(titles) if title and column not in chosen]
        for title in strangers:
            # Further columns do no harm, unless one is a misspelt parameter that would fall to its default.
            if meant := _look_alike(title, missing):
                raise InvalidInputError(
                    f"unknown column {quote(title)}, while {meant} is missing; rename the column or remove it. "
                    f"The columns are: {self.expected()}"
                )
        if strangers:
            rest = f"; there is no column for {listing(missing)}" if missing else ""
            notes.append(f"{verb} the column{'s' * (len(strangers) > 1)} {listing(map(quote, strangers))}{rest}")
        return Match({name: _arranged(name, self.shapes[name], found[name], whole) for name in found}, notes)

    def _choose(self, titles: Sequence[str]) -> dict[int, Entry]:
        """The entry of each column. Of `t` and `T`, the one that is spelt like the parameter has it."""
        owners: dict[tuple[str, tuple[int, ...]], int] = {}
        chosen: dict[int, Entry] = {}
        meant = [(found, column) for column, title in enumerate(titles) if title and (found := self.meanings(title))]
        for found, column in sorted(meant, key=lambda pair: pair[0][0].distance):
            if len(found) > 1:
                raise InvalidInputError(
                    f"the column {quote(titles[column])} could belong to {listing(entry.name for entry in found)}; "
                    "spell the name exactly, with its index in brackets"
                )
            [entry] = found
            owner = owners.setdefault((entry.name, entry.indices), column)
            if owner == column:
                chosen[column] = entry
            elif len(entry.name) > 1 or chosen[owner].distance == entry.distance:
                index = shape_text(entry.indices) if entry.indices else ""
                raise InvalidInputError(f"two columns give {entry.name}{index}")
        return chosen


def as_titles(labels: Iterable[Any]) -> tuple[str, ...]:
    """A data frame's labels as titles, with their levels joined. There are none if no label is text."""
    if not any(isinstance(label, str | tuple) for label in labels):
        return ()
    levels = (label if isinstance(label, tuple) else (label,) for label in labels)
    return tuple("_".join(filter(None, map(str, parts))).strip() for parts in levels)


def _fold(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name).casefold()


def _look_alike(title: str, names: Iterable[str]) -> str | None:
    """A name that the title misspells, shortens, or holds among further words."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:100]).casefold())
    text = "".join(words)
    for name in names:
        letters = re.sub(r"[\d_]", "", name.casefold())
        shorter, longer = sorted((text, letters), key=len)
        is_part = letters in words or (len(shorter) >= 3 and shorter in longer)
        if is_part or (shorter and difflib.SequenceMatcher(None, text, letters).ratio() >= _ALIKE):
            return name
    return None


def _arranged(name: str, shape: tuple[int, ...], columns: dict[tuple[int, ...], int], whole: bool) -> Any:
    """A complete set of indices shows by itself whether it counts from 0 or from 1."""
    if list(columns) == [()] and (whole or math.prod(shape) == 1):
        return np.full(() if whole else shape, columns[()])
    for base in (0, 1):
        wanted = list(itertools.product(*(range(base, base + length) for length in shape)))
        if columns.keys() == set(wanted):
            return np.array([columns[indices] for indices in wanted]).reshape(shape)
    missing = [name + shape_text(indices) for indices in np.ndindex(shape) if indices not in columns]
    raise InvalidInputError(
        f"{name} has shape {shape_text(shape)} and needs one column for each entry; "
        + (f"missing: {listing(missing)}" if missing else f"found {len(columns)} columns")
    )
