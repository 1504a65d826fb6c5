"""The numbers in a table's cells, however people write them."""

import math
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Vector
from lisco_core.problems.messages import quote

BLANKS = " \t\n\u00a0\u2009\u202f\u200b\u200e\u200f\u2060\ufeff"

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_WHOLE = re.compile(r"[-+]?[0-9]+([eE][-+]?[0-9]+)?")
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


class NumberReader:
    """For the rows of one table, which as a whole must leave no doubt about its decimal mark.

    ``decimal`` is the mark to assume if no cell settles it, and ``noun`` is what an error calls a row.
    """

    def __init__(self, titles: list[str], noun: str, decimal: str) -> None:
        self._titles, self._noun, self._decimal = titles, noun, decimal
        self._certain: dict[str, str] = {}  # for each mark, a cell in which it can only be a decimal mark
        self._doubtful: dict[str, tuple[Row, int]] = {}

    def read_cell(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        if isinstance(cell, float):
            return cell
        cell = cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)
        if not _NUMBER.fullmatch(cell) and (grouped := _GROUPED.fullmatch(cell)):
            cell = cell.replace(grouped[1], "")
            if grouped[1] in ".,":  # which leaves the other one for decimals
                self._certain.setdefault(".,".replace(grouped[1], ""), row.cells[column])
        if not _NUMBER.fullmatch(cell):
            problem = f"{quote(cell)} is not a number" if cell else "the cell is empty"
            raise self._fault(row, column, f"{problem}; write a finite number, without a unit")
        number = float(cell.replace(",", "."))
        if math.isinf(number):
            raise self._fault(row, column, f"{quote(cell)} is too large for floating point")
        mark = "," if "," in cell else "." if "." in cell else ""
        if _MAYBE_THOUSANDS.fullmatch(cell):
            self._doubtful.setdefault(mark, (row, column))
        elif mark:
            self._certain.setdefault(mark, cell)
        if len(self._certain) > 1:
            raise self._fault(row, column, f"the table mixes decimal marks: {' and '.join(self._certain.values())}")
        return number

    def read_column(self, column: Any) -> Vector | None:
        """An Arrow column at once. None if any cell needs `read_cell`: it is odd, or says more of the decimal mark."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if pa.types.is_string(column.type) and not column.null_count:
            plain = [_NUMBER.pattern.replace("[.,]", f"[{mark}]") for mark in self._certain] or [_WHOLE.pattern]
            plain += [_MAYBE_THOUSANDS.pattern.replace("[.,]", f"[{mark}]") for mark in self._doubtful]
            if not pc.all(pc.match_substring_regex(column, f"^({'|'.join(plain)})$")).as_py():
                return None
            column = pc.replace_substring(column, ",", ".")
        elif not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            return None
        numbers = np.asarray(column.cast(pa.float64(), safe=False))
        return numbers if np.isfinite(numbers).all() else None

    def finish(self) -> None:
        decimal = next(iter(self._certain), self._decimal)
        for mark, (row, column) in self._doubtful.items():
            if mark != decimal:
                cell = row.cells[column]
                advice = f"write {cell}0 for a decimal or {cell.replace(mark, '')} for thousands"
                raise self._fault(row, column, f"{cell} is ambiguous; {advice}")

    def _fault(self, row: Row, column: int, message: str) -> InvalidInputError:
        return InvalidInputError(f"{self._noun} {row.number}, column {self._titles[column]}: {message}")
