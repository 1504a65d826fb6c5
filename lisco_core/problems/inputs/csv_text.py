"""Cuts CSV text into a table's rows, and refuses a row whose cells may have left their columns."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.cells import BLANKS, Row, is_number
from lisco_core.problems.inputs.tables import HEADER_ROWS, Body, Part, TableReader

_DELIMITERS = "\t,;|"  # the first wins a tie, so that a single column can have decimal commas
_FIRST_ROWS = 200  # they may begin with units, and show the decimal mark


def read_csv(lines: Iterator[str], reader: TableReader) -> Iterator[Part]:
    """Arrow reads each chunk of lines that are plain, and Python's `csv` the first and any others."""
    top = list(itertools.islice(lines, HEADER_ROWS))
    tops = {delimiter: [_titles(line, delimiter) for line in top] for delimiter in _DELIMITERS}
    delimiter, first = reader.find_header(tops, "line")
    body = Body(reader, tops[delimiter][first], "line", decimal="" if delimiter == ";" else ".")
    lines, done, usual = itertools.chain(top[first + 1 :], lines), first + 1, 0
    size = body.chunk_rows and min(body.chunk_rows, _FIRST_ROWS)
    while chunk := list(itertools.islice(lines, size)):
        size = body.chunk_rows
        columns = _columns(chunk, delimiter, usual) if usual == len(body.titles) else None
        if columns and body.are_all_values(columns) and (part := body.read_columns(columns)):
            done += len(chunk)
            yield part
            continue
        rows = body.with_values(_rows(chunk, lines, done, delimiter, body.columns.used))
        done += len(chunk)
        if rows:
            usual = usual or _usual_length(rows, body.titles)
            _require_whole(rows, body, usual, delimiter)
            yield body.read_rows(rows)
    body.finish()


def _columns(lines: list[str], delimiter: str, count: int) -> list[Any] | None:
    """The cells as Arrow columns of text, provided that each line is one row of ``count`` cells, as for `_rows`."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    data = "\n".join([*lines, lines[-1]]).encode()  # a quote that the last line leaves open swallows its copy
    if b' "' in data:  # where Arrow would not see a quote begin
        return None
    types = dict.fromkeys(map(str, range(count)), pa.string())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=types),
        )
    except pa.ArrowInvalid:
        return None
    return [pc.utf8_trim(column[:-1], BLANKS) for column in table.columns] if len(table) == len(lines) + 1 else None


def _titles(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"([\[(] ?[0-9]+),( ?[0-9]+ ?[\])])", r"\1 \2", line)  # A[0,1] is one title, even unquoted
    try:
        [cells] = csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return []
    return [cell.strip(BLANKS) for cell in cells]


def _rows(chunk: list[str], rest: Iterator[str], start: int, delimiter: str, used: list[int]) -> Iterator[Row]:
    """If a quoted cell goes on past ``chunk``, its further lines are moved there from ``rest``."""

    def further() -> Iterator[str]:
        for line in itertools.chain(rest, [""]):  # so any open quote takes a further line
            chunk.append(line)
            yield line

    ended = (f"{line}\n" for line in itertools.chain(chunk[:], further()))
    reader, done = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), 0
    try:
        while done < len(chunk):
            cells = next(reader)
            lines = [f"{line}\n" for line in chunk[done : reader.line_num]]
            if len(lines) > 1 and _swallows_rows(lines, delimiter, used):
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


def _usual_length(rows: list[Row], titles: list[str]) -> int:
    lengths = Counter(len(row.cells) for row in rows)
    return len(titles) if len(titles) in lengths else max(lengths, key=lengths.__getitem__)


def _require_whole(rows: list[Row], body: Body, usual: int, delimiter: str) -> None:
    """Delimiters at the end of a row do no harm only if the last column is one that cannot be empty."""
    titles = body.titles
    last_filled = len(titles) if body.columns.is_forecast else body.columns.used[-1]
    width = max(column for column, title in enumerate(titles) if title) + 1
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
