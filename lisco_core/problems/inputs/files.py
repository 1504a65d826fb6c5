"""Reads documents and parameters from files, as people save them."""

import itertools
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from lisco_core.errors import InvalidInputError, LimitError, LiscoWarning
from lisco_core.grid.files import document as grid_document
from lisco_core.grid.files import is_case, parse_case
from lisco_core.limits import Limits
from lisco_core.problems.inputs.csv_text import read_csv
from lisco_core.problems.inputs.excel import read_excel
from lisco_core.problems.inputs.formats import EXCEL, PARQUET, ZIP, binary_format
from lisco_core.problems.inputs.json_text import looks_like_json, read_json, read_json_parts
from lisco_core.problems.inputs.parquet import read_parquet
from lisco_core.problems.inputs.tables import Chunk, Instances, Part, TableReader
from lisco_core.problems.inputs.text import UNREADABLE, decode, decode_blocks, lines_of
from lisco_core.problems.inputs.yaml_text import read_yaml
from lisco_core.problems.messages import quote

_YAML = (".yaml", ".yml")
_TABLES = {EXCEL: read_excel, PARQUET: read_parquet}


def read_document(path: str | Path, limits: Limits | None = None) -> dict[str, Any]:
    """The data of a JSON or YAML file, or the document for a grid's case file. ``parse_document`` checks its fields."""
    path, limits = Path(path), limits or Limits()
    notes: list[str] = []
    with naming(path, notes), _opened(path) as file:
        content = file.read(limits.max_body_bytes + 1)
        if len(content) > limits.max_body_bytes and not binary_format(content):
            raise LimitError(
                f"the file is larger than the limit of {limits.max_body_bytes:,} bytes (LISCO_MAX_BODY_BYTES)"
            )
        if path.suffix.lower() == ".m" or is_case(content):
            return grid_document(parse_case(content + file.read(), path.stem))
        text = decode(content, notes)
        suffix = path.suffix.lower()
        is_json = suffix == ".json" or (suffix not in _YAML and looks_like_json(text))
        data = read_json(text) if is_json else read_yaml(text, limits)
        if not isinstance(data, dict):
            raise InvalidInputError(f"a problem document is an object with named fields, not {quote(data)}")
        if notes and UNREADABLE in text and UNREADABLE in repr(data):
            raise InvalidInputError("some of its text would be lost; save the file as UTF-8")
        return data


def read_parameters(
    source: str | Path, shapes: Mapping[str, tuple[int, ...]], per_stage: Collection[str] = ()
) -> Instances:
    """Values by name from JSON text, or from a JSON, YAML, CSV, Parquet or Excel file. A list or a table is a batch.

    ``shapes`` tells which columns a table may have. The values' shapes are checked by their user.
    A table whose titles name one step of a ``per_stage`` parameter is one instance, with a row for each step.
    Without ``per_stage``, every row is an instance.
    """
    notes: list[str] = []
    with naming(source, notes):
        parts: list[Any] = list(read_parts(source, TableReader(shapes, per_stage, notes)))
    if isinstance(parts[0], dict):
        return parts[0]
    return [row for part in parts for row in (part.instances() if isinstance(part, Chunk) else part)]


def read_parts(source: str | Path | IO[bytes], reader: TableReader) -> Iterator[Part]:
    """The same a part at a time, so that memory does not grow. Trust none before the last has come."""
    if isinstance(source, str) and looks_like_json(source):
        yield _one_or_many(read_json(source))
        return
    suffix = Path(source).suffix.lower() if isinstance(source, str | Path) else ""
    with _opened(Path(source)) if isinstance(source, str | Path) else source as file:
        if (kind := binary_format(head := file.read(16))) == ZIP:
            kind = binary_format(head + file.read())
        file.seek(0)
        if kind and kind not in _TABLES:
            raise InvalidInputError(f"this is {kind}; save it as CSV, Parquet or .xlsx")
        if kind:
            yield from _TABLES[kind](file, reader)
            return
        blocks = decode_blocks(file, reader.notes)
        blocks = itertools.chain([first := next(blocks)], blocks)
        if suffix in _YAML:
            yield _one_or_many(read_yaml("".join(blocks), Limits()))
        elif suffix == ".json" or (suffix not in (".csv", ".tsv") and looks_like_json(first)):
            yield from map(_one_or_many, read_json_parts(blocks))
        else:
            yield from read_csv(lines_of(blocks), reader)


@contextmanager
def naming(source: str | Path, notes: list[str], warn: bool = True) -> Iterator[None]:
    """Puts the file's name before an error, and before the notes that its readers leave."""
    name = "parameters" if isinstance(source, str) and looks_like_json(source) else str(source)
    try:
        yield
    except InvalidInputError as error:
        raise type(error).at(name, error.message + "".join(f" ({note})" for note in notes)) from None
    if notes and warn:
        warnings.warn(f"{name}: {'; '.join(notes)}", LiscoWarning, stacklevel=4)


def _one_or_many(data: Any) -> Any:
    if data == []:
        raise InvalidInputError("the list is empty")
    for item in data if isinstance(data, list) else [data]:
        if not isinstance(item, dict):
            raise InvalidInputError(
                f'expected values by name, as in {{"a": [3, 1]}}, or a list of such; found {quote(item)}'
            )
    return data


def _opened(path: Path) -> IO[bytes]:
    """A pipe is copied, since the readers go back to the start."""
    try:
        file = path.open("rb")
        if file.seekable():
            return file
        with file:
            shutil.copyfileobj(file, copy := tempfile.TemporaryFile())  # noqa: SIM115
        copy.seek(0)
        return copy
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"cannot read this file: {getattr(error, 'strerror', error)}") from None
