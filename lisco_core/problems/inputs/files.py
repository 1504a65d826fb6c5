"""Reads documents and parameters from files, as people save them."""

import codecs
import json
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lisco_core.errors import InvalidInputError, LimitError, LiscoWarning
from lisco_core.limits import Limits
from lisco_core.problems.inputs.csv_text import read_csv
from lisco_core.problems.inputs.excel import read_excel
from lisco_core.problems.inputs.formats import EXCEL, PARQUET, binary_format
from lisco_core.problems.inputs.parquet import read_parquet
from lisco_core.problems.inputs.tables import Instances, TableReader
from lisco_core.problems.inputs.yaml_text import read_yaml
from lisco_core.problems.messages import quote

_YAML = (".yaml", ".yml")
_TABLES = {EXCEL: read_excel, PARQUET: read_parquet}
# Bytes that are not UTF-8, as surrogateescape shows them. Western text has them among plain letters, and never these.
_NOT_WESTERN = re.compile(
    "[\udc80-\udcff]{4}|[\udc81\udc83\udc8d\udc8f\udc90\udc9d]|([\udc80-\udcff]{3}.*){2}"
    "|[\udc80-\udcff][\x80-\ud7ff]|[\x80-\ud7ff][\udc80-\udcff]"  # two-byte code pages are in part UTF-8 by chance
)
_UNREADABLE = "\ufffd"
_FENCED = re.compile(r"\s*```\w*(\n.*\n)```\s*", re.DOTALL)  # as copied from a Markdown page


def read_document(path: str | Path, limits: Limits | None = None) -> dict[str, Any]:
    """The data of a JSON or YAML file. ``parse_document`` checks its fields."""
    path, limits = Path(path), limits or Limits()
    with _naming(path) as notes:
        content = _read_bytes(path, limits.max_body_bytes + 1)
        if len(content) > limits.max_body_bytes and not binary_format(content):
            raise LimitError(
                f"the file is larger than the limit of {limits.max_body_bytes:,} bytes (LISCO_MAX_BODY_BYTES)"
            )
        text = decode(content, notes)
        suffix = path.suffix.lower()
        is_json = suffix == ".json" or (suffix not in _YAML and _looks_like_json(text))
        data = _read_json(text) if is_json else read_yaml(text, limits)
        if not isinstance(data, dict):
            raise InvalidInputError(f"a problem document is an object with named fields, not {quote(data)}")
        if notes and _UNREADABLE in text and _UNREADABLE in repr(data):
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
    if isinstance(source, str) and _looks_like_json(source):
        with _naming("parameters"):
            return _one_or_many(_read_json(source))
    path = Path(source)
    with _naming(path) as notes:
        content = _read_bytes(path)
        reader = TableReader(shapes, per_stage, notes)
        if kind := binary_format(content):
            if kind not in _TABLES:
                raise InvalidInputError(f"this is {kind}; save it as CSV, Parquet or .xlsx")
            return _TABLES[kind](content, reader)
        text = decode(content, notes)
        suffix = path.suffix.lower()
        if suffix in _YAML:
            return _one_or_many(read_yaml(text, Limits()))
        if suffix == ".json" or (suffix not in (".csv", ".tsv") and _looks_like_json(text)):
            return _one_or_many(_read_json(text))
        return read_csv(text, reader)


@contextmanager
def _naming(source: str | Path) -> Iterator[list[str]]:
    """Puts the file's name before an error, and before the notes that its readers leave."""
    notes: list[str] = []
    try:
        yield notes
    except InvalidInputError as error:
        raise type(error).at(str(source), error.message + "".join(f" ({note})" for note in notes)) from None
    if notes:
        warnings.warn(f"{source}: {'; '.join(notes)}", LiscoWarning, stacklevel=4)


def _one_or_many(data: Any) -> Any:
    if data == []:
        raise InvalidInputError("the list is empty")
    for item in data if isinstance(data, list) else [data]:
        if not isinstance(item, dict):
            raise InvalidInputError(
                f'expected values by name, as in {{"a": [3, 1]}}, or a list of such; found {quote(item)}'
            )
    return data


def _read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"cannot read this file: {getattr(error, 'strerror', error)}") from None


def decode(data: bytes, notes: list[str] | None = None) -> str:
    """A file's text, with plain line ends. ``notes`` learns of a code page that had to be assumed."""
    if kind := binary_format(data):
        hint = ". A table can hold its parameters or samples" * (kind in _TABLES)
        raise InvalidInputError(f"this is {kind}, but a problem's document is JSON or YAML text{hint}")
    encoding = json.detect_encoding(data)  # from a byte-order mark, or from where the zero bytes lie
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if not encoding.startswith("utf-8") or b"\0" in data.rstrip(b"\0"):
            name = encoding.removesuffix("-sig").upper()
            raise InvalidInputError(f"line {line} is not valid {name} text; save the file as UTF-8") from None
        text, note = _legacy_text(data)
        if notes is not None:
            notes.append(f"line {line} is not UTF-8{note}")
    # Joined files keep their byte-order marks, and old tools end a file with Ctrl-Z.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1]
    if not text.strip():
        raise InvalidInputError("the file is empty")
    return text


def _legacy_text(data: bytes) -> tuple[str, str]:
    """The text, and what was assumed. Code pages agree on digits, signs and plain letters."""
    text = data.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")
    if _NOT_WESTERN.search(text):
        return re.sub(r"[^\0-\x7f]+", _UNREADABLE, text), ", and its code page cannot be known: only ASCII was read"
    text = re.sub("[\udc80-\udcff]", lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252"), text)
    return text, " and was read as Windows-1252, which changes no number"


def _looks_like_json(text: str) -> bool:
    return text.lstrip().startswith(("{", "["))


def _read_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        rest, before = text[error.pos : error.pos + 30], text[: error.pos].rstrip()
        if rest.startswith(("//", "/*", "#")):
            cause = "JSON has no comments; remove them, or use YAML"
        elif rest.startswith(("'", "“", "”", "„", "‘")):
            cause = 'JSON needs straight double quotes (")'
        elif rest.startswith(("}", "]")) and before.endswith(","):
            cause = "JSON allows no comma before a closing bracket"
        elif error.msg == "Extra data":
            cause = "more follows the end of the value; put several values in one list"
        else:
            cause = f"not valid JSON: {error.msg.removesuffix(' at')}, at {quote(rest) if rest else 'the end'}"
        raise InvalidInputError(f"line {error.lineno}, column {error.colno}: {cause}") from None
    except RecursionError:
        raise LimitError("the JSON is nested too deep") from None
    except InvalidInputError:
        raise
    except ValueError:
        raise InvalidInputError("a number has too many digits") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = {}
    for key, value in pairs:
        if key in result:
            raise InvalidInputError(f"the key {quote(key)} appears twice in one object")
        result[key] = value
    return result
