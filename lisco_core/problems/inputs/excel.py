"""Reads the table in an Excel workbook, through openpyxl. No formula and no macro is run."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from typing import IO, Any

from lisco_core.errors import InvalidInputError
from lisco_core.extras import missing_extra
from lisco_core.problems.inputs.cells import Row, as_cell
from lisco_core.problems.inputs.formats import EXCEL
from lisco_core.problems.inputs.tables import HEADER_ROWS, Body, Part, TableReader
from lisco_core.problems.messages import listing, quote

# Libraries that write formulas store 0 or nothing as their results, and ask Excel to calculate them.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_NO_RESULT = "#formula without a result"  # spelt like Excel's errors, which are never taken for units


def read_excel(file: IO[bytes], reader: TableReader) -> Iterator[Part]:
    """From the visible sheet whose header names the most parameters."""
    if find_spec("openpyxl") is None:
        raise missing_extra(f"Reading {EXCEL}", "tables")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles that it would not save
            sheets = _sheets(file.read())
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise
        raise InvalidInputError(f"this Excel workbook is damaged: {quote(error)}") from None
    tops = {name: [list(map(str, cells)) for cells in rows[:HEADER_ROWS]] for name, rows in sheets.items()}
    name, first = reader.find_header(tops, "row")
    most = reader.known(tops[name][first])
    if len(rivals := [other for other, top in tops.items() if most in map(reader.known, top)]) > 1:
        raise InvalidInputError(
            f"the sheets {listing(map(quote, rivals))} each hold a table of parameters; hide all but one"
        )
    if others := [other for other, top in tops.items() if other != name and any(map(any, top))]:
        reader.notes.append(f"read the sheet {quote(name)}, and skipped {listing(map(quote, others))}")
    width = max(map(len, sheets[name]))
    header, *below = (cells + [""] * (width - len(cells)) for cells in sheets[name][first:])
    body = Body(reader, list(map(str, header)), "row")
    rows = body.with_values(Row(number, cells) for number, cells in enumerate(below, first + 2))
    if any(row.cells[column] == _NO_RESULT for row in rows for column in body.columns.used):
        reader.notes.append("open the workbook in a spreadsheet program and save it, which calculates its formulas")
    if rows:
        yield body.read_rows(rows)
    body.finish()


def _sheets(data: bytes) -> dict[str, list[list[str | float]]]:
    """The cells of each visible sheet, with the results that were saved for its formulas."""
    written = _stored(data, results=False)
    if not any(cell.data_type == "f" for rows in written.values() for row in rows for cell in row):
        return {name: [_trimmed([cell.value for cell in row]) for row in rows] for name, rows in written.items()}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        is_calculated = not _NOT_CALCULATED.search(archive.read("xl/workbook.xml"))

    def value(cell: Any, result: Any) -> Any:
        is_missing = not is_calculated or (result.value is None and result.data_type == "n")
        return _NO_RESULT if cell.data_type == "f" and is_missing else result.value

    return {
        name: [_trimmed(list(map(value, *pair))) for pair in zip(written[name], rows, strict=True)]
        for name, rows in _stored(data, results=True).items()
    }


def _stored(data: bytes, results: bool) -> dict[str, list[Any]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in visible:
        sheet.reset_dimensions()  # some programs state a wrong size, at which reading would stop
    return {sheet.title: list(sheet.rows) for sheet in visible}


def _trimmed(values: list[Any]) -> list[str | float]:
    """Without the empty cells at the end, of which a format can leave thousands."""
    while values and values[-1] is None:
        values.pop()
    return list(map(as_cell, values))
