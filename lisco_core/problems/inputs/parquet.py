"""Reads the table in a Parquet file, or in Arrow's columns, through pyarrow."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.cells import BLANKS, Row, as_cell
from lisco_core.problems.inputs.tables import CHUNK_CELLS, Body, Part, TableReader
from lisco_core.problems.messages import printable, quote

_UNNAMED_INDEX = re.compile(r"(__index_level_[0-9]+__)?")  # as pandas stores it

Stored = list[tuple[str, Any]]  # the titles and the Arrow columns of some rows


def read_parquet(file: IO[bytes], reader: TableReader) -> Iterator[Part]:
    return read_arrow(_batches(file, rows_at_a_time(reader)), reader)


def rows_at_a_time(reader: TableReader) -> int:
    """A forecast's steps must come together."""
    steps = [reader.shapes[name][0] + 1 for name in reader.per_stage]
    return max([CHUNK_CELLS // (1 + sum(map(math.prod, reader.shapes.values()))), 1, *steps])


def read_arrow(batches: Iterable[Stored], reader: TableReader) -> Iterator[Part]:
    body, done = None, 0
    lengths: dict[str, int] = {}
    for stored in batches:
        entries = [
            entry
            for title, column in stored
            if not _UNNAMED_INDEX.fullmatch(title.strip(BLANKS))
            for entry in _entries(title.strip(BLANKS), column, reader, lengths, done)
        ]
        body = body or Body(reader, [title for title, _ in entries], "row")
        columns = [column for _, column in entries]
        if count := len(columns[0]):
            yield body.read_columns(columns) or body.read_rows(_rows(body, columns, done), columns)
        done += count
    assert body is not None
    body.finish()


def _batches(file: IO[bytes], rows: int) -> Iterator[Stored]:
    """At least one, which may be empty."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False, buffer_size=2**16)
        schema, count, done = parquet.schema_arrow, parquet.metadata.num_rows, 0
        for batch in parquet.iter_batches(rows, use_threads=False) if count else [schema.empty_table()]:
            indexes = [
                (name, pa.array(index[done : done + len(batch)], pa.int64()))
                for name, index in _range_indexes(schema, count)
            ]
            yield [*zip(schema.names, batch.columns, strict=True), *indexes]
            done += len(batch)
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InvalidInputError(f"this Parquet file is damaged or was not finished: {quote(str(error))}") from None


def _range_indexes(schema: Any, count: int) -> Iterator[tuple[str, range]]:
    """Of an index of evenly spaced integers, pandas stores only a description."""
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in schema.names:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == count:  # or another program has since dropped rows
                yield str(index["name"]), values


def _entries(
    title: str, column: Any, reader: TableReader, lengths: dict[str, int], done: int
) -> Iterator[tuple[str, Any]]:
    """A parameter's column of lists or of structs, as a column for each entry. ``lengths`` are those in row 1."""
    import pyarrow as pa
    import pyarrow.compute as pc

    parts = []
    if pa.types.is_struct(column.type):
        parts = [(f"{title}.{field.name}", part) for field, part in zip(column.type, column.flatten(), strict=True)]
    elif isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType) and reader.known([title]):
        for number, length in enumerate(pc.list_value_length(column).to_pylist(), done + 1):
            if not length or length != (first := lengths.setdefault(title, length)):
                problem = f"the list has length {length}, but {first} in row 1" if length else "the cell is empty"
                raise InvalidInputError(f"row {number}, column {printable(title)}: {problem}")
        parts = [(f"{title}[{at}]", pc.list_element(column, at)) for at in range(lengths.get(title, 0))]
    if not parts:
        yield title, column
    for part in parts:
        yield from _entries(*part, reader, lengths, done)


def _rows(body: Body, columns: list[Any], done: int) -> list[Row]:
    cells: list[Any] = [[""] * len(columns[0])] * len(columns)
    for column in body.columns.used:
        cells[column] = _cells(body.titles[column], columns[column])
    return [Row(number, list(row)) for number, row in enumerate(zip(*cells, strict=True), done + 1)]


def _cells(title: str, column: Any) -> list[str | float]:
    import pyarrow as pa

    if pa.types.is_temporal(column.type):
        raise InvalidInputError(f"column {title} holds times ({column.type}); store them as numbers")
    return list(map(as_cell, column.to_pylist()))
