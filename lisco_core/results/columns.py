"""Writes Arrow tables as CSV or Parquet, one after the other, so that memory does not grow with their number."""

import codecs
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = r"^[-=+@\t\r]"
_NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?$"


def to_arrow(columns: Mapping[str, Any]) -> pa.Table:
    """NaN becomes null, and a column that holds nothing else is text unless it is an array of numbers."""
    arrays = [
        c if isinstance(c, pa.Array | pa.ChunkedArray) else pa.array(c, from_pandas=True) for c in columns.values()
    ]
    return pa.Table.from_arrays([a.cast(pa.string()) if pa.types.is_null(a.type) else a for a in arrays], list(columns))


def file_parts(tables: Iterable[pa.Table], form: str) -> Iterator[bytes]:
    """The bytes of one file, in the form `csv` or `parquet`."""
    if form == "parquet":
        yield from _parquet_parts(tables)
        return
    parts = csv_parts(tables)
    start = b"".join(itertools.islice(parts, 2))
    # Without the mark, Excel reads other characters than ASCII in the local code page.
    yield start if start.isascii() else codecs.BOM_UTF8 + start
    yield from parts


def csv_parts(tables: Iterable[pa.Table]) -> Iterator[bytes]:
    """Arrow's own writer would put every word in quotes and write 3.0 as an integer, in twice the time."""
    for number, table in enumerate(tables):
        if not number:
            yield ",".join(_as_text(pa.array(table.column_names)).to_pylist()).encode() + b"\n"
        if len(table):
            cells = []
            for are_floats, group in itertools.groupby(table.columns, lambda column: column.type == pa.float64()):
                columns = list(group)
                cells += [_as_numbers(columns)] if are_floats else [_as_text(c.combine_chunks()) for c in columns]
            lines = _joined([*cells[:-1], _joined([cells[-1], "\n"], "")], ",")
            _, offsets, text = lines.buffers()
            yield text[: np.frombuffer(offsets, np.int32)[len(lines)]].to_pybytes()


def _as_numbers(columns: Iterable[pa.ChunkedArray]) -> pa.Array:
    """For each row, its cells with commas between them. orjson writes a double five times as fast as Arrow."""
    rows = np.stack([column.to_numpy() for column in columns], axis=1)
    text = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)
    if not np.isfinite(rows).all():
        text = text.replace(b"null", b"")
    return pa.array([row[2:] for row in text.split(b"]")[:-2]], pa.string())  # each begins with `[[` or `,[`


def _as_text(column: pa.Array) -> pa.Array:
    try:
        text = column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structs and bytes
        text = pa.array([None if c is None else json.dumps(c, default=str) for c in column.to_pylist()], pa.string())
    if not pc.any(pc.match_substring_regex(pc.unique(text), _FORMULA + r'|[",\r\n]')).as_py():
        return text
    is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER))
    text = pc.if_else(is_formula, _joined(["'", text], ""), text)  # or a spreadsheet would run it
    quoted = _joined(['"', pc.replace_substring(text, '"', '""'), '"'], "")
    return pc.if_else(pc.match_substring_regex(text, r'[",\r\n]'), quoted, text)


def _joined(columns: list[Any], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, separator, null_handling="replace")


class _Sink(list[bytes]):
    closed = False
    write = list.append

    def take(self) -> bytes:
        taken = b"".join(self)
        self.clear()
        return taken


def _parquet_parts(tables: Iterable[pa.Table]) -> Iterator[bytes]:
    import pyarrow.parquet as pq

    sink, writer = _Sink(), None
    for table in tables:
        if writer is None:
            words = [field.name for field in table.schema if pa.types.is_string(field.type)]
            writer = pq.ParquetWriter(sink, table.schema, use_dictionary=words, write_statistics=False)
        writer.write_table(table)
        yield sink.take()
    if writer is not None:
        writer.close()
    yield sink.take()


def to_parquet(table: pa.Table) -> bytes:
    return b"".join(_parquet_parts([table]))


def from_parquet(data: bytes, columns: list[str] | None = None) -> pa.Table:
    import pyarrow.parquet as pq

    return pq.ParquetFile(pa.BufferReader(data)).read(columns, use_threads=False)
