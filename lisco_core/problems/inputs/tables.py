"""Reads parameters from a CSV table: one column for each entry, one row for each instance."""

import csv
import io
import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.messages import listing, quote, shape_text

Shapes = Mapping[str, tuple[int, ...]]

_DELIMITERS = "\t,;|"  # the first wins a tie, so that a single column can have decimal commas
_HEADER_LINES = 50
_BLANKS = " \t\n\u00a0\u2009\u202f\u200b\u200e\u200f\u2060\ufeff"
_LAST_INDEX = re.compile(r"[\[(_.,\s]*([0-9]{1,9})[\])\s]*$")
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class _Entry(NamedTuple):
    name: str
    indices: tuple[int, ...]


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Names:
    """Finds the entries that a column's title may mean."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self.folded: dict[str, list[str]] = {}
        for name in shapes:
            self.folded.setdefault(_fold(name), []).append(name)

    def meanings(self, title: str) -> list[_Entry]:
        if self.shapes.get(title) == ():
            return [_Entry(title, ())]
        if len(title) > 100:
            return []
        # A name may itself end in digits, so each way to split off indices is tried.
        readings: list[_Entry] = [_Entry(title, ())]
        while len(readings) < 3 and (match := _LAST_INDEX.search(readings[-1].name)):
            readings.append(_Entry(readings[-1].name[: match.start()], (int(match[1]), *readings[-1].indices)))
        found = [
            (stem == name, _Entry(name, indices))
            for stem, indices in readings
            for name in self.folded.get(_fold(stem), [])
            if not indices or len(indices) == len(self.shapes[name])
        ]
        return [entry for is_exact, entry in found if is_exact] or [entry for _, entry in found]

    def expected(self) -> str:
        def columns(name: str, shape: tuple[int, ...]) -> str:
            if math.prod(shape) == 1:
                return name
            return f"{name}{shape_text(0 for _ in shape)} to {name}{shape_text(n - 1 for n in shape)}"

        return listing(columns(name, shape) for name, shape in self.shapes.items())


def read_table(text: str, shapes: Shapes) -> list[dict[str, Any]]:
    names, lines = _Names(shapes), text.split("\n")
    first, delimiter = _find_header(lines, names)
    titles = _titles(lines[first], delimiter)
    rows = _rows("\n".join(lines[first + 1 :]), delimiter, first + 1, titles)
    columns = _match_columns(titles, rows, names)
    used = sorted(int(column) for places in columns.values() for column in places.flat)
    table = np.zeros((len(rows), len(titles)))
    table[:, used] = _numbers(rows, used, titles, delimiter)
    values = {name: table[:, places].tolist() for name, places in columns.items()}
    return [{name: values[name][row] for name in shapes if name in values} for row in range(len(rows))]


def _fold(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name).casefold()


def _titles(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"([\[(] ?[0-9]+),( ?[0-9]+ ?[\])])", r"\1 \2", line)  # A[0,1] is one title, even unquoted
    try:
        [cells] = csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return []
    return [cell.strip(_BLANKS) for cell in cells]


def _find_header(lines: list[str], names: _Names) -> tuple[int, str]:
    """The line and the delimiter that give the most known titles. What stands above is a heading."""
    candidates = list(itertools.product(range(min(len(lines), _HEADER_LINES)), _DELIMITERS))
    known = [
        sum(bool(title[:1].isidentifier() and names.meanings(title)) for title in _titles(lines[at], delimiter))
        for at, delimiter in candidates
    ]
    if not max(known):
        raise InvalidInputError(
            "found no header row of parameter names, separated by commas, semicolons or tabs. "
            f"The columns are: {names.expected()}"
        )
    first, delimiter = candidates[known.index(max(known))]
    for at in range(first):
        cells = [cell for cell in _titles(lines[at], delimiter) if cell]
        if len(cells) >= max(known) and all(map(_NUMBER.fullmatch, cells)):
            raise InvalidInputError(f"line {at + 1} holds numbers, but the header is below it, in line {first + 1}")
    return first, delimiter


def _rows(text: str, delimiter: str, lines_above: int, titles: list[str]) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            line, cells = lines_above + reader.line_num, [cell.strip(_BLANKS) for cell in raw]
            if not any(cells) or cells == titles or re.match(r"#(\s|$)", cells[0]):
                continue
            if any(cells[len(titles) :]):
                hint = "; with commas between the columns, write decimals with a point" * (delimiter == ",")
                raise InvalidInputError(f"line {line} has {len(cells)} cells, but the header has {len(titles)}{hint}")
            rows.append(_Row(line, (cells + [""] * len(titles))[: len(titles)]))
    except csv.Error as error:
        raise InvalidInputError(f"line {lines_above + reader.line_num} is not valid CSV: {error}") from None
    if not rows:
        raise InvalidInputError("the table has a header but no rows of values")
    return rows


def _match_columns(titles: list[str], rows: list[_Row], names: _Names) -> dict[str, Any]:
    """For each parameter in the table, an array of its shape that holds its entries' columns."""
    found: dict[str, dict[tuple[int, ...], int]] = {}
    strangers = []
    for column, title in enumerate(titles):
        if not title:
            cells = [row.cells[column] for row in rows]
            counts = ([str(start + n) for n in range(len(rows))] for start in (0, 1))
            if any(cells) and (column > 0 or cells not in counts):  # pandas and R number the rows
                raise InvalidInputError(f"column {column + 1} has values but no title")
            continue
        meanings = names.meanings(title)
        if not meanings:
            strangers.append(column)
            continue
        if len(meanings) > 1:
            raise InvalidInputError(
                f"the column {quote(title)} could belong to {listing(entry.name for entry in meanings)}; "
                "spell the name exactly, with its index in brackets"
            )
        [(name, indices)] = meanings
        if found.setdefault(name, {}).setdefault(indices, column) != column:
            raise InvalidInputError(f"two columns give {name}{shape_text(indices) if indices else ''}")
    for column in strangers:
        # Remarks do no harm, unless the column may be a misspelt parameter that would fall to its default.
        if len(found) < len(names.shapes) or any(_NUMBER.fullmatch(row.cells[column]) for row in rows):
            raise InvalidInputError(f"unknown column {quote(titles[column])}. The columns are: {names.expected()}")
    return {name: _arranged(name, names.shapes[name], columns) for name, columns in found.items()}


def _arranged(name: str, shape: tuple[int, ...], columns: dict[tuple[int, ...], int]) -> Any:
    """A complete set of indices shows by itself whether it counts from 0 or from 1."""
    if list(columns) == [()] and math.prod(shape) == 1:
        return np.full(shape, columns[()])
    for base in (0, 1):
        wanted = list(itertools.product(*(range(base, base + length) for length in shape)))
        if columns.keys() == set(wanted):
            return np.array([columns[indices] for indices in wanted]).reshape(shape)
    missing = [name + shape_text(indices) for indices in np.ndindex(shape) if indices not in columns]
    raise InvalidInputError(
        f"{name} has shape {shape_text(shape)} and needs one column for each entry; "
        + (f"missing: {listing(missing)}" if missing else f"found {len(columns)} columns")
    )


def _numbers(rows: list[_Row], used: list[int], titles: list[str], delimiter: str) -> list[list[float]]:
    """The values, provided that the table as a whole leaves no doubt about its decimal mark."""

    def fault(row: _Row, column: int, message: str) -> InvalidInputError:
        return InvalidInputError(f"line {row.line}, column {titles[column]}: {message}")

    certain: dict[str, str] = {}  # for each mark, a cell in which it can only be a decimal mark
    doubtful: dict[str, tuple[_Row, int]] = {}
    values: list[list[float]] = [[] for _ in rows]
    for row, numbers in zip(rows, values, strict=True):
        for column in used:
            cell = row.cells[column].replace("−", "-")
            if not _NUMBER.fullmatch(cell):
                problem = f"{quote(cell)} is not a number" if cell else "the cell is empty"
                raise fault(row, column, f"{problem}; write digits without units or thousands separators")
            numbers.append(float(cell.replace(",", ".")))
            if math.isinf(numbers[-1]):
                raise fault(row, column, f"{quote(cell)} is too large for floating point")
            mark = "," if "," in cell else "." if "." in cell else ""
            if _MAYBE_THOUSANDS.fullmatch(cell):
                doubtful.setdefault(mark, (row, column))
            elif mark:
                certain.setdefault(mark, cell)
                if len(certain) > 1:
                    raise fault(row, column, f"the table mixes decimal marks: {' and '.join(certain.values())}")
    decimal = next(iter(certain), "" if delimiter == ";" else ".")
    for mark, (row, column) in doubtful.items():
        if mark != decimal:
            cell = row.cells[column]
            advice = f"write {cell}0 for a decimal or {cell.replace(mark, '')} for thousands"
            raise fault(row, column, f"{cell} is ambiguous; {advice}")
    return values
