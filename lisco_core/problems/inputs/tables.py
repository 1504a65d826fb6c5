"""Reads parameters from a table in any format: one column for each entry, one row for each instance or step."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Vector
from lisco_core.problems.inputs.cells import NumberReader, Row, is_number
from lisco_core.problems.inputs.titles import Names, Shapes

Instances = list[dict[str, Any]] | dict[str, Any]  # values by name: a batch, or the one instance of a forecast

HEADER_ROWS = 50
CHUNK_CELLS = 100_000  # that are read at a time

_NO_UNIT = re.compile(r"(?!1/).*(?<![\w^*])(?<!\^-)\d|#|-?(nan?|n/a|null|none|inf\w*)$", re.IGNORECASE)
_COMMENT = re.compile(r"#(\s|$)")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Chunk(NamedTuple):
    """Some rows of a batch."""

    values: dict[str, Vector]  # by parameter, with a first axis for the rows
    others: list[tuple[str, Any]]  # each further column's title, and its cells as text or as an Arrow array

    def instances(self) -> list[dict[str, Any]]:
        columns = (column.tolist() for column in self.values.values())
        return [dict(zip(self.values, row, strict=True)) for row in zip(*columns, strict=True)]


Part = Chunk | Instances  # JSON and YAML come as they were written


class Columns(NamedTuple):
    of: dict[str, Any]  # for each parameter in the table, an array that holds its entries' columns
    used: list[int]
    is_forecast: bool


class TableReader:
    """Finds a header's columns. ``noun`` is what a format calls a row, and ``notes`` learns what is skipped.

    With ``keeps_others``, the notes do not call the further columns skipped.
    """

    def __init__(
        self, shapes: Shapes, per_stage: Collection[str], notes: list[str], keeps_others: bool = False
    ) -> None:
        self.shapes, self.per_stage, self.notes = shapes, per_stage, notes
        self.verb = "took no parameter from" if keeps_others else "skipped"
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
        is_forecast = any(entry.name in self.per_stage for title in titles for entry in self._stages.meanings(title))
        columns, remarks = (self._stages if is_forecast else self._names.narrowed(titles)).match(titles, verb=self.verb)
        if not columns:
            raise InvalidInputError(f"no column names a parameter. The columns are: {self._stages.expected()}")
        self.notes += remarks
        return Columns(columns, sorted(int(c) for places in columns.values() for c in places.flat), is_forecast)


class Body:
    """Reads what stands under a header, a chunk at a time: by columns where the cells are plain, or else by rows."""

    def __init__(self, reader: TableReader, titles: list[str], noun: str, decimal: str = "") -> None:
        self.titles, self.columns = titles, reader.match(titles)
        self.chunk_rows = None if self.columns.is_forecast else max(CHUNK_CELLS // len(titles), 1)
        self._reader, self._noun = reader, noun
        self._numbers = NumberReader(titles, noun, decimal)
        self._unused = sorted(set(range(len(titles))) - set(self.columns.used))
        self._others: list[int] = []
        self._totals: list[Row] = []  # unless rows of values follow them
        self._count = 0

    def with_values(self, below: Iterable[Row]) -> list[Row]:
        """The next rows without comments, units and totals."""
        rows = self._totals + [
            row
            for row in below
            if any(cell != "" for cell in row.cells)
            and row.cells != self.titles
            and not _COMMENT.match(str(row.cells[0]))
        ]
        if len(rows) > 1 and not self._count:
            cells = [str(cell) for column in self.columns.used for cell in rows[0].cells[column : column + 1]]
            if any(cells) and not any(map(_NO_UNIT.match, cells)):
                self._note(f"skipped {self._noun} {rows.pop(0).number} as a row of units, which are not converted")
        end = len(rows)
        while end and self._count + end > 1 and any(_TOTAL.fullmatch(str(cell)) for cell in rows[end - 1].cells):
            end -= 1
        self._totals = rows[end:]
        return rows[:end]

    def are_all_values(self, columns: list[Any]) -> bool:
        """Whether `with_values` would keep each row of these Arrow columns of text, if its parameters are numbers."""
        import pyarrow.compute as pc

        special = f"(?i)^({_TOTAL.pattern})$|^#"
        found = (pc.any(pc.match_substring_regex(columns[column], special)).as_py() for column in self._unused)
        return self._count > 0 and not self._totals and not any(found)

    def read_columns(self, columns: list[Any]) -> Chunk | None:
        """From an Arrow column for each title. None if that takes `read_rows`."""
        numbers: list[Any] = [self._numbers.read_column(columns[column]) for column in self.columns.used]
        if self.columns.is_forecast or any(column is None for column in numbers):
            return None
        return self._chunk(np.transpose(numbers), {column: columns[column] for column in self._unused})

    def read_rows(self, rows: list[Row], columns: list[Any] | None = None) -> Part:
        """Each row has a cell for each title, unless the last titles are empty. ``columns`` has the further ones."""
        if self.columns.is_forecast:
            per_stage = self._reader.per_stage
            fixed = [int(c) for name, places in self.columns.of.items() if name not in per_stage for c in places.flat]
            for row, column in itertools.product(rows, fixed):
                if row.cells[column] == "":
                    row.cells[column] = rows[0].cells[column]
        others = {c: columns[c] if columns else [_as_text(row.cells[c : c + 1]) for row in rows] for c in self._unused}
        chunk = self._chunk(
            np.array([[self._numbers.read_cell(row, c) for c in self.columns.used] for row in rows]), others
        )
        return self._forecast(chunk, rows) if self.columns.is_forecast else chunk

    def finish(self) -> None:
        if not self._count:
            raise InvalidInputError("the table has a header but no rows of values")
        for row in reversed(self._totals):
            self._note(f"skipped {self._noun} {row.number} as a row of totals")
        self._numbers.finish()

    def _chunk(self, numbers: Vector, others: dict[int, Any]) -> Chunk:
        indexes = [column for column in others if not self.titles[column] and self._is_index(column, others[column])]
        if not self._count:  # every chunk has the columns of the first
            self._others = [column for column in others if self.titles[column] or column in indexes]
        self._count += len(numbers)
        of, used = self.columns.of, self.columns.used
        values = {name: numbers[:, np.searchsorted(used, of[name])] for name in self._reader.shapes if name in of}
        return Chunk(values, [(self.titles[column] or "index", others[column]) for column in self._others])

    def _is_index(self, column: int, cells: Any) -> bool:
        """pandas and R put their index first, without a title. Anywhere else, a title is missing."""
        cells = [str(cell).removesuffix(".0") for cell in (cells if isinstance(cells, list) else cells.to_pylist())]
        if not any(cells):
            return False
        if not any(cells == list(map(str, range(n, n + len(cells)))) for n in (self._count, self._count + 1)):
            if any(self.titles[:column]):
                raise InvalidInputError(f"column {column + 1} has values but no title")
            self._note(f"{self._reader.verb} column {column + 1}, which has no title and may be an index")
        return True

    def _note(self, note: str) -> None:
        if note not in self._reader.notes:
            self._reader.notes.append(note)

    def _forecast(self, chunk: Chunk, rows: list[Row]) -> dict[str, Any]:
        per_stage, values = self._reader.per_stage, {name: cells.tolist() for name, cells in chunk.values.items()}
        horizon = self._reader.shapes[next(iter(per_stage))][0] - 1
        if len(rows) not in (1, horizon, horizon + 1):
            raise InvalidInputError(
                f"a forecast needs a row for each step, which is {horizon} or {horizon + 1} rows, but found {len(rows)}"
            )
        for name in values.keys() - set(per_stage):
            for row, value in zip(rows, values[name], strict=True):
                if value != values[name][0]:
                    raise InvalidInputError(
                        f"{self._noun} {row.number}: {name} changes, but it is not `per_stage`; "
                        "give it in the first row only"
                    )
        return {name: cells if name in per_stage else cells[0] for name, cells in values.items()}


def _as_text(cells: list[Any]) -> str:
    """Of one cell, or of none."""
    return "".join(cell if isinstance(cell, str) else str(cell).removesuffix(".0") for cell in cells)
