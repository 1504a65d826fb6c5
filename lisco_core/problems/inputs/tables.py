"""Reads parameters from a CSV table: one column for each entry, one row for each instance."""

import csv
import io
import itertools
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.titles import Names, Shapes
from lisco_core.problems.messages import quote

_DELIMITERS = "\t,;|"  # the first wins a tie, so that a single column can have decimal commas
_HEADER_LINES = 50
_BLANKS = " \t\n\u00a0\u2009\u202f\u200b\u200e\u200f\u2060\ufeff"
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,'’ \u00a0\u2009\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
_PLAIN_SIGNS = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_NO_UNIT = re.compile(r"(?!1/).*(?<![\w^*])(?<!\^-)\d|#|-?(nan?|n/a|null|none|inf\w*)$", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    text: str, shapes: Shapes, notes: list[str], per_stage: Collection[str] = ()
) -> list[dict[str, Any]] | dict[str, Any]:
    """The values by name in each row, or those of one instance if the rows are a forecast's steps.

    ``notes`` receives what was skipped.
    """
    lines, names = text.split("\n"), Names(shapes)
    stages = Names({name: shape[1:] if name in per_stage else shape for name, shape in shapes.items()})
    first, delimiter = _find_header(lines, [names, stages] if per_stage else [names])
    titles = _titles(lines[first], delimiter)
    rows = _rows("\n".join(lines[first + 1 :]), delimiter, first + 1, titles)
    is_forecast = per_stage and any(entry.name in per_stage for title in titles for entry in stages.meanings(title))
    columns, remarks = (stages if is_forecast else names).match(titles)
    notes += _untitled(titles, rows) + remarks
    used = sorted(int(column) for places in columns.values() for column in places.flat)
    rows = _without_units_and_totals(rows, used, notes)
    fixed = [int(c) for name in columns if is_forecast and name not in per_stage for c in columns[name].flat]
    for row, column in itertools.product(rows, fixed):
        row.cells[column] = row.cells[column] or rows[0].cells[column]
    table = np.zeros((len(rows), len(titles)))
    table[:, used] = _numbers(rows, used, titles, delimiter)
    values = {name: table[:, columns[name]].tolist() for name in shapes if name in columns}
    if is_forecast:
        return _forecast(values, rows, shapes[next(iter(per_stage))][0] - 1, per_stage)
    return [{name: cells[row] for name, cells in values.items()} for row in range(len(rows))]


def _forecast(values: dict[str, Any], rows: list[_Row], horizon: int, per_stage: Collection[str]) -> dict[str, Any]:
    if len(rows) not in (1, horizon, horizon + 1):
        raise InvalidInputError(
            f"a forecast needs a row for each step, which is {horizon} or {horizon + 1} rows, but found {len(rows)}"
        )
    for name in values.keys() - set(per_stage):
        for row, value in zip(rows, values[name], strict=True):
            if value != values[name][0]:
                raise InvalidInputError(
                    f"line {row.line}: {name} changes, but it is not `per_stage`; give it in the first row only"
                )
    return {name: cells if name in per_stage else cells[0] for name, cells in values.items()}


def _titles(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"([\[(] ?[0-9]+),( ?[0-9]+ ?[\])])", r"\1 \2", line)  # A[0,1] is one title, even unquoted
    try:
        [cells] = csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return []
    return [cell.strip(_BLANKS) for cell in cells]


def _find_header(lines: list[str], readings: list[Names]) -> tuple[int, str]:
    """The line and the delimiter that give the most known titles. What stands above is a heading."""
    candidates = list(itertools.product(range(min(len(lines), _HEADER_LINES)), _DELIMITERS))
    known = [
        sum(
            title[:1].isidentifier() and any(names.meanings(title) for names in readings)
            for title in _titles(lines[at], delimiter)
        )
        for at, delimiter in candidates
    ]
    if not max(known):
        raise InvalidInputError(
            "found no header row of parameter names, separated by commas, semicolons or tabs. "
            f"The columns are: {readings[-1].expected()}"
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


def _untitled(titles: list[str], rows: list[_Row]) -> list[str]:
    """pandas and R put their index first, without a title. Anywhere else, a title is missing."""
    first_title = next(column for column, title in enumerate(titles) if title)
    notes = []
    for column in (column for column, title in enumerate(titles) if not title):
        cells = [row.cells[column] for row in rows]
        if not any(cells) or cells in ([str(start + n) for n in range(len(rows))] for start in (0, 1)):
            continue
        if column > first_title:
            raise InvalidInputError(f"column {column + 1} has values but no title")
        notes.append(f"skipped column {column + 1}, which has no title, as an index")
    return notes


def _without_units_and_totals(rows: list[_Row], used: list[int], notes: list[str]) -> list[_Row]:
    cells = [rows[0].cells[column] for column in used]
    if len(rows) > 1 and any(cells) and not any(map(_NO_UNIT.match, cells)):
        notes.append(f"skipped line {rows[0].line} as a row of units, which are not converted")
        rows = rows[1:]
    while len(rows) > 1 and any(map(_TOTAL.fullmatch, rows[-1].cells)):
        notes.append(f"skipped line {rows[-1].line} as a row of totals")
        rows = rows[:-1]
    return rows


def _numbers(rows: list[_Row], used: list[int], titles: list[str], delimiter: str) -> list[list[float]]:
    """The values, provided that the table as a whole leaves no doubt about its decimal mark."""

    def fault(row: _Row, column: int, message: str) -> InvalidInputError:
        return InvalidInputError(f"line {row.line}, column {titles[column]}: {message}")

    certain: dict[str, str] = {}  # for each mark, a cell in which it can only be a decimal mark
    doubtful: dict[str, tuple[_Row, int]] = {}
    values: list[list[float]] = [[] for _ in rows]
    for row, numbers in zip(rows, values, strict=True):
        for column in used:
            cell = row.cells[column]
            cell = cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)
            if not _NUMBER.fullmatch(cell) and (grouped := _GROUPED.fullmatch(cell)):
                cell = cell.replace(grouped[1], "")
                if grouped[1] in ".,":  # which leaves the other one for decimals
                    certain.setdefault(".,".replace(grouped[1], ""), row.cells[column])
            if not _NUMBER.fullmatch(cell):
                problem = f"{quote(cell)} is not a number" if cell else "the cell is empty"
                raise fault(row, column, f"{problem}; write a finite number, without a unit")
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
