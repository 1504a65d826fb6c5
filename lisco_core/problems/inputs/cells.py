"""The numbers in a table's cells, however people write them."""

import math
import re
from decimal import Decimal
from typing import Any, NamedTuple

from lisco_core.errors import InvalidInputError
from lisco_core.problems.messages import quote

BLANKS = " \t\n\u00a0\u2009\u202f\u200b\u200e\u200f\u2060\ufeff"

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,'’ \u00a0\u2009\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
_PLAIN_SIGNS = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")


class Row(NamedTuple):
    number: int  # from 1, as an editor shows it
    cells: list[Any]  # text, or a finite float where the format stores numbers as such


def as_cell(value: Any) -> str | float:
    """What a workbook or a Parquet file stores. Dates, booleans and NaN become text that is no number."""
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return "" if value is None else str(value).strip(BLANKS)


def is_number(cell: str | float) -> bool:
    if isinstance(cell, float):
        return True
    cell = cell.translate(_PLAIN_SIGNS)
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def read_numbers(rows: list[Row], used: list[int], titles: list[str], noun: str, decimal: str) -> list[list[float]]:
    """The values, provided that the table as a whole leaves no doubt about its decimal mark.

    ``decimal`` is the mark to assume if no cell settles it, and ``noun`` is what an error calls a row.
    """

    def fault(row: Row, column: int, message: str) -> InvalidInputError:
        return InvalidInputError(f"{noun} {row.number}, column {titles[column]}: {message}")

    certain: dict[str, str] = {}  # for each mark, a cell in which it can only be a decimal mark
    doubtful: dict[str, tuple[Row, int]] = {}
    values: list[list[float]] = [[] for _ in rows]
    for row, numbers in zip(rows, values, strict=True):
        for column in used:
            cell = row.cells[column]
            if isinstance(cell, float):
                numbers.append(cell)
                continue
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
    decimal = next(iter(certain), decimal)
    for mark, (row, column) in doubtful.items():
        if mark != decimal:
            cell = row.cells[column]
            advice = f"write {cell}0 for a decimal or {cell.replace(mark, '')} for thousands"
            raise fault(row, column, f"{cell} is ambiguous; {advice}")
    return values
