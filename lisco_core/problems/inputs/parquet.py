"""Reads the table in a Parquet file, through pyarrow."""

import re
from collections.abc import Iterator
from typing import Any

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.cells import BLANKS, Row, as_cell
from lisco_core.problems.inputs.formats import PARQUET, require_library
from lisco_core.problems.inputs.tables import Instances, TableReader
from lisco_core.problems.messages import printable, quote

_UNNAMED_INDEX = re.compile(r"(__index_level_[0-9]+__)?")  # as pandas stores it


def read_parquet(data: bytes, reader: TableReader) -> Instances:
    require_library("pyarrow", PARQUET)
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read()
        stored = [*zip(table.column_names, table.columns, strict=True), *_range_indexes(table)]
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InvalidInputError(f"this Parquet file is damaged or was not finished: {quote(str(error))}") from None
    entries = [
        entry
        for title, column in stored
        if not _UNNAMED_INDEX.fullmatch(title.strip(BLANKS))
        for entry in _entries(title.strip(BLANKS), column, reader)
    ]
    titles = [title for title, _ in entries]
    columns = reader.match(titles)
    cells: list[Any] = [[""] * len(table)] * len(titles)
    for column in columns.used:
        cells[column] = _cells(*entries[column])
    rows = [Row(number, list(row)) for number, row in enumerate(zip(*cells, strict=True), 1)]
    return reader.read(titles, columns, rows, "row")


def _range_indexes(table: Any) -> Iterator[tuple[str, Any]]:
    """Of an index of evenly spaced integers, pandas stores only a description."""
    import pyarrow as pa

    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in table.column_names:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == len(table):  # or another program has since dropped rows
                yield str(index["name"]), pa.chunked_array([values], pa.int64())


def _entries(title: str, column: Any, reader: TableReader) -> Iterator[tuple[str, Any]]:
    """A parameter's column of lists or of structs, as a column for each entry."""
    import pyarrow as pa
    import pyarrow.compute as pc

    parts = []
    if pa.types.is_struct(column.type):
        parts = [(f"{title}.{field.name}", part) for field, part in zip(column.type, column.flatten(), strict=True)]
    elif isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType) and reader.known([title]):
        lengths = pc.list_value_length(column).to_pylist()
        for number, length in enumerate(lengths, 1):
            if not length or length != lengths[0]:
                problem = f"the list has length {length}, but {lengths[0]} in row 1" if length else "the cell is empty"
                raise InvalidInputError(f"row {number}, column {printable(title)}: {problem}")
        parts = [(f"{title}[{at}]", pc.list_element(column, at)) for at in range(max(lengths, default=0))]
    if not parts:
        yield title, column
    for part in parts:
        yield from _entries(*part, reader)


def _cells(title: str, column: Any) -> list[str | float]:
    import pyarrow as pa

    if pa.types.is_temporal(column.type):
        raise InvalidInputError(f"column {title} holds times ({column.type}); store them as numbers")
    return list(map(as_cell, column.to_pylist()))
