"""Reads parameters from a table in any format: one column for each entry, one row for each instance or step."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.cells import Row, is_number, read_numbers
from lisco_core.problems.inputs.titles import Names, Shapes

Instances = list[dict[str, Any]] | dict[str, Any]  # values by name: a batch, or the one instance of a forecast

HEADER_ROWS = 50

_NO_UNIT = re.compile(r"(?!1/).*(?<![\w^*])(?<!\^-)\d|#|-?(nan?|n/a|null|none|inf\w*)$", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Columns(NamedTuple):
    of: dict[str, Any]  # for each parameter in the table, an array that holds its entries' columns
    used: list[int]
    is_forecast: bool


class TableReader:
    """The steps that all formats share. ``noun`` is what a format calls a row, and ``notes`` learns what is skipped."""

    def __init__(self, shapes: Shapes, per_stage: Collection[str], notes: list[str]) -> None:
        self.notes = notes
        self._per_stage = per_stage
        self._names = Names(shapes)
        self._stages = Names({name: shape[1:] if name in per_stage else shape for name, shape in shapes.items()})

    def known(self, titles: Sequence[str]) -> int:
        """How many of these name a parameter."""
        titles = [title for title in titles if title[:1].isidentifier()]
        names = self._names.narrowed(titles)
        return sum(bool(names.meanings(title) or self._stages.meanings(title)) for title in titles)

    def find_header(self, tops: Mapping[str, list[list[str]]], noun: str) -> tuple[str, int]:
        """Of the ways to read a table's first rows, the one and the row with the most known titles.

        What stands above is a heading.
        """
        known = {(way, at): self.known(top[at]) for at in range(HEADER_ROWS) for way, top in tops.items() if top[at:]}
        if not any(known.values()):
            delimiters = ", separated by commas, semicolons or tabs" * (noun == "line")
            raise InvalidInputError(
                f"found no header row of parameter names{delimiters}. The columns are: {self._stages.expected()}"
            )
        way, first = max(known, key=known.__getitem__)
        for at in range(first):
            cells = [cell for cell in tops[way][at] if cell]
            if len(cells) >= known[way, first] and all(map(is_number, cells)):
                raise InvalidInputError(
                    f"{noun} {at + 1} holds numbers, but the header is below it, in {noun} {first + 1}"
                )
        return way, first

    def match(self, titles: Sequence[str]) -> Columns:
        """The rows are a forecast's steps if a title names one step of a ``per_stage`` parameter."""
        is_forecast = any(entry.name in self._per_stage for title in titles for entry in self._stages.meanings(title))
        columns, remarks = (self._stages if is_forecast else self._names.narrowed(titles)).match(titles)
        if not columns:
            raise InvalidInputError(f"no column names a parameter. The columns are: {self._stages.expected()}")
        self.notes += remarks
        return Columns(columns, sorted(int(c) for places in columns.values() for c in places.flat), is_forecast)

    def body(self, titles: list[str], columns: Columns, below: Iterable[Row], noun: str) -> list[Row]:
        """The rows under a header that hold values, without comments, units and totals."""
        rows = [
            row
            for row in below
            if any(cell != "" for cell in row.cells)
            and row.cells != titles
            and not re.match(r"#(\s|$)", str(row.cells[0]))
        ]
        if len(rows) > 1:
            cells = [str(cell) for column in columns.used for cell in rows[0].cells[column : column + 1]]
            if any(cells) and not any(map(_NO_UNIT.match, cells)):
                self.notes.append(f"skipped {noun} {rows.pop(0).number} as a row of units, which are not converted")
        while len(rows) > 1 and any(_TOTAL.fullmatch(str(cell)) for cell in rows[-1].cells):
            self.notes.append(f"skipped {noun} {rows.pop().number} as a row of totals")
        return rows

    def read(self, titles: list[str], columns: Columns, rows: list[Row], noun: str, decimal: str = "") -> Instances:
        """Each row has a cell for each title, unless the last titles are empty."""
        if not rows:
            raise InvalidInputError("the table has a header but no rows of values")
        self.notes += _untitled(titles, rows)
        if columns.is_forecast:
            fixed = [int(c) for name, places in columns.of.items() if name not in self._per_stage for c in places.flat]
            for row, column in itertools.product(rows, fixed):
                if row.cells[column] == "":
                    row.cells[column] = rows[0].cells[column]
        table = np.zeros((len(rows), len(titles)))
        table[:, columns.used] = read_numbers(rows, columns.used, titles, noun, decimal)
        values = {name: table[:, columns.of[name]].tolist() for name in self._names.shapes if name in columns.of}
        if columns.is_forecast:
            return self._forecast(values, rows, noun)
        return [{name: cells[row] for name, cells in values.items()} for row in range(len(rows))]

    def _forecast(self, values: dict[str, Any], rows: list[Row], noun: str) -> dict[str, Any]:
        horizon = self._names.shapes[next(iter(self._per_stage))][0] - 1
        if len(rows) not in (1, horizon, horizon + 1):
            raise InvalidInputError(
                f"a forecast needs a row for each step, which is {horizon} or {horizon + 1} rows, but found {len(rows)}"
            )
        for name in values.keys() - set(self._per_stage):
            for row, value in zip(rows, values[name], strict=True):
                if value != values[name][0]:
                    raise InvalidInputError(
                        f"{noun} {row.number}: {name} changes, but it is not `per_stage`; give it in the first row only"
                    )
        return {name: cells if name in self._per_stage else cells[0] for name, cells in values.items()}


def _untitled(titles: list[str], rows: list[Row]) -> list[str]:
    """pandas and R put their index first, without a title. Anywhere else, a title is missing."""
    first_title = next(column for column, title in enumerate(titles) if title)
    notes = []
    for column in (column for column, title in enumerate(titles) if not title):
        cells = [str(cell).removesuffix(".0") for row in rows for cell in row.cells[column : column + 1]]
        if not any(cells) or cells in ([str(start + n) for n in range(len(rows))] for start in (0, 1)):
            continue
        if column > first_title:
            raise InvalidInputError(f"column {column + 1} has values but no title")
        notes.append(f"skipped column {column + 1}, which has no title, as an index")
    return notes
