"""Reads and checks a whole table before any of it is solved, and keeps it in a temporary file meanwhile."""

import io
import itertools
import json
import math
import os
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems.blocks import HasParameters, Vector
from lisco_core.problems.inputs.files import naming, read_parts
from lisco_core.problems.inputs.instances import read_instance, read_instances
from lisco_core.problems.inputs.labels import Labelled, gather, labelled, match_labels
from lisco_core.problems.inputs.tables import CHUNK_CELLS, Chunk, TableReader
from lisco_core.problems.inputs.titles import Match
from lisco_core.sweeps.chunks import as_table


class Spool:
    """A context manager. ``rows`` is their number."""

    def __init__(self, chunks: Iterable[Chunk], known: HasParameters, most_rows: float = math.inf) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.rows, writer = 0, None
        try:
            for chunk in chunks:
                table = as_table(chunk)
                if writer is None:  # no later row can lack a parameter or have another shape
                    read_instances(known, {name: values[:1] for name, values in chunk.values.items()})
                    writer = pa.ipc.new_stream(self._file, table.schema)
                self.rows += len(table)
                if self.rows > most_rows:
                    advice = "Choose fewer `outputs`, or split it"
                    raise LimitError(f"has over {most_rows:,} rows, whose answers pass LISCO_MAX_SWEEP_BYTES. {advice}")
                writer.write_table(table)
            if not self.rows:
                raise InvalidInputError("the table has no rows of values")
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def chunks(self, rows: int) -> Iterator[pa.Table]:
        """Each has that many rows, but for the last."""
        self._file.seek(0)
        batches = pa.ipc.open_stream(self._file)
        left = batches.schema.empty_table()
        for batch in batches:
            left = pa.concat_tables([left, pa.Table.from_batches([batch])])
            while len(left) >= rows:
                yield left[:rows]
                left = left[rows:]
        if len(left):
            yield left


def spool_table(table: Any, known: HasParameters) -> Spool:
    """A file, or anything that ``solve_batch`` takes. Every row is an instance."""
    if not isinstance(table, str | os.PathLike):
        return Spool([_from_memory(table, known)], known)
    return spool_file(Path(table).expanduser(), known)


def spool_file(
    source: Path | io.IOBase, known: HasParameters, notes: list[str] | None = None, most_rows: float = math.inf
) -> Spool:
    found = read_file(source, known, (), notes, most_rows)
    return found if isinstance(found, Spool) else spool_table([found], known)


def read_file(
    source: str | Path | io.IOBase,
    known: HasParameters,
    per_stage: Collection[str] = (),
    notes: list[str] | None = None,
    most_rows: float = math.inf,
) -> Spool | dict[str, Any]:
    """As ``read_parameters``, but a batch is a spool. Given a list of ``notes``, it adds to that and does not warn."""
    shapes = {block.name: block.shape for block in known.parameters}
    reader = TableReader(shapes, per_stage, [] if notes is None else notes, keeps_others=True)
    with naming(source if isinstance(source, str | Path) else "table", reader.notes, warn=notes is None):
        parts: Iterator[Any] = read_parts(source, reader)  # type: ignore[arg-type]
        first = next(parts)
        if isinstance(first, dict):
            return [first, *parts][0]
        parts = itertools.chain([first], parts)
        return Spool(parts if isinstance(first, Chunk) else _from_records(parts, known, reader), known, most_rows)


def _from_memory(given: Any, known: HasParameters) -> Chunk:
    table, names = labelled(given), given if isinstance(given, Mapping) else None
    others = []
    if table and table.is_table and (match := match_labels(known.parameters, table.titles)):
        others = [(table.titles[at], _as_arrow(table.cells[at])) for at in _unused(table.titles, match)]
        given = names = {name: gather(table, places) for name, places in match.columns.items()}
    return Chunk(_by_name(read_instances(known, given), known, names), others)


def _from_records(parts: Iterator[list[dict[str, Any]]], known: HasParameters, reader: TableReader) -> Iterator[Chunk]:
    """The keys of the first part are read as titles. Any record may leave a parameter to its default."""
    first = next(parts)
    titles = tuple(dict.fromkeys(str(key) for record in first for key in record))
    match = Match({}, [])
    if not reader.shapes.keys() >= set(titles) and reader.known(titles):
        match = match_labels(known.parameters, titles, reader.verb) or match
        reader.notes += match.notes
    others = [titles[at] for at in _unused(titles, match)] if match.columns else []

    def flat(number: int, record: dict[str, Any]) -> Vector:
        if match.columns:
            row = Labelled(titles, [record.get(title) for title in titles], False)
            given = {name: at for name, at in match.columns.items() if any(titles[i] in record for i in at.flat)}
            late = {key: value for key, value in record.items() if key not in titles}
            record = {name: gather(row, places) for name, places in given.items()} | late
        return read_instance(known, record, f"parameters[{number}]")

    numbered = enumerate(itertools.chain(first, itertools.chain.from_iterable(parts)))
    while some := list(itertools.islice(numbered, CHUNK_CELLS // (10 + len(known.parameter_default)) + 1)):
        cells = [(title, [_as_text(record.get(title)) for _, record in some]) for title in others]
        yield Chunk(_by_name(np.array([flat(*each) for each in some]), known), cells)


def _unused(titles: tuple[str, ...], match: Match) -> list[int]:
    return sorted(set(range(len(titles))).difference(*(places.flat for places in match.columns.values())))


def _by_name(rows: Vector, known: HasParameters, names: Collection[str] | None = None) -> dict[str, Vector]:
    if not known.parameters:
        raise InvalidInputError("the problem has no parameters, so a table has nothing to vary")
    blocks = (block for block in known.parameters if names is None or block.name in names)
    return {block.name: rows[:, block.span].reshape(len(rows), *block.shape) for block in blocks}


def _as_text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value, default=str)


def _as_arrow(cells: Any) -> pa.Array:
    try:
        return pa.array(cells, from_pandas=True)
    except pa.ArrowException:  # of several types, or of one that Arrow lacks
        return pa.array(list(map(str, cells)))
