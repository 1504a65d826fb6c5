"""Cuts CSV text into a table's rows, and refuses a row whose cells may have left their columns."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.cells import BLANKS, Row, is_number
from lisco_core.problems.inputs.tables import HEADER_ROWS, Instances, TableReader

_DELIMITERS = "\t,;|"  # the first wins a tie, so that a single column can have decimal commas


def read_csv(text: str, reader: TableReader) -> Instances:
    lines = text.split("\n")
    tops = {delimiter: [_titles(line, delimiter) for line in lines[:HEADER_ROWS]] for delimiter in _DELIMITERS}
    delimiter, first = reader.find_header(tops, "line")
    titles = tops[delimiter][first]
    columns = reader.match(titles)
    rows = reader.body(titles, columns, _rows(lines, first + 1, delimiter, columns.used), "line")
    _require_whole(rows, titles, len(titles) if columns.is_forecast else columns.used[-1], delimiter)
    return reader.read(titles, columns, rows, "line", decimal="" if delimiter == ";" else ".")


def _titles(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"([\[(] ?[0-9]+),( ?[0-9]+ ?[\])])", r"\1 \2", line)  # A[0,1] is one title, even unquoted
    try:
        [cells] = csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return []
    return [cell.strip(BLANKS) for cell in cells]


def _rows(lines: list[str], start: int, delimiter: str, used: list[int]) -> Iterator[Row]:
    ended = [f"{line}\n" for line in itertools.chain(lines[start:], [""])]  # so any open quote takes a further line
    reader, done = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallows_rows(ended[done : reader.line_num], delimiter, used):
                raise InvalidInputError(
                    f'line {start + done + 1} opens a quote (") and does not close it; close it or remove it'
                )
            yield Row(start + done + 1, [cell.strip(BLANKS) for cell in cells])
            done = reader.line_num
    except csv.Error as error:
        raise InvalidInputError(f"line {start + done + 1} is not valid CSV, or leaves a quote open: {error}") from None


def _swallows_rows(lines: list[str], delimiter: str, used: list[int]) -> bool:
    """A quoted note may have several lines. A stray quote never ends, or ends at another row's stray quote."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    split = ([cell.strip(BLANKS + '"') for cell in line.split(delimiter)] for line in lines)
    return sum(len(cells) > used[-1] and all(is_number(cells[column]) for column in used) for cells in split) > 1


def _require_whole(rows: list[Row], titles: list[str], last_filled: int, delimiter: str) -> None:
    """Delimiters at the end of a row do no harm only if the last column is one that cannot be empty."""
    width = max(column for column, title in enumerate(titles) if title) + 1
    lengths = Counter(len(row.cells) for row in rows)
    usual = len(titles) if len(titles) in lengths else max(lengths, key=lengths.__getitem__, default=0)
    for row in rows:
        count = len(row.cells)
        if count < width or any(row.cells[len(titles) :]) or (count != usual and last_filled != width - 1):
            if count < len(titles):
                hint = "; a cell that is empty still needs its delimiter"
            else:
                hint = "; with commas between the columns, write decimals with a point" * (delimiter == ",")
            raise InvalidInputError(
                f"line {row.number} has {count} cell{'s' * (count > 1)}, but the header has {len(titles)}{hint}"
            )
