"""From a file's bytes to its text, in whichever encoding it was saved, a block at a time."""

import codecs
import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import IO

from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.formats import EXCEL, PARQUET, binary_format

UNREADABLE = "\ufffd"

_BLOCK = 2**18  # characters
_UNDECODED = re.compile("[\udc80-\udcff]")
# Bytes that are not UTF-8, as surrogateescape shows them. Western text has them among plain letters, and never these.
_NOT_WESTERN = re.compile(
    "[\udc80-\udcff]{4}|[\udc81\udc83\udc8d\udc8f\udc90\udc9d]|([\udc80-\udcff]{3}.*){2}"
    "|[\udc80-\udcff][\x80-\ud7ff]|[\x80-\ud7ff][\udc80-\udcff]"  # two-byte code pages are in part UTF-8 by chance
)
_FENCED = re.compile(r"\s*```\w*(\n.*\n)```\s*", re.DOTALL)  # as copied from a Markdown page

codecs.register_error("lisco.mark", lambda error: ("\udcff", getattr(error, "end", 0)))


def decode(data: bytes, notes: list[str] | None = None) -> str:
    """A document's text, with plain line ends. ``notes`` learns of a code page that had to be assumed."""
    if kind := binary_format(data):
        hint = ". A table can hold its parameters or samples" * (kind in (EXCEL, PARQUET))
        raise InvalidInputError(f"this is {kind}, but a problem's document is JSON or YAML text{hint}")
    return "".join(decode_blocks(io.BytesIO(data), [] if notes is None else notes, len(data)))


def decode_blocks(file: IO[bytes], notes: list[str], size: int = _BLOCK) -> Iterator[str]:
    """The same for a file of any size, which it closes. A block ends with a line, unless that is very long."""
    encoding = json.detect_encoding(file.read(4))  # from a byte-order mark, or from where the zero bytes lie
    is_utf8 = encoding.startswith("utf-8")
    file.seek(0)
    line, is_empty, is_legacy = 1, True, False
    with io.TextIOWrapper(file, encoding, "surrogateescape" if is_utf8 else "lisco.mark") as stream:
        while text := stream.read(size) + stream.readline(size):
            if not text.isascii() and (fault := _UNDECODED.search(text)):
                at = line + text.count("\n", 0, fault.start())
                if not is_utf8 or "\0" in text.rstrip("\0"):
                    name = encoding.removesuffix("-sig").upper()
                    raise InvalidInputError(f"line {at} is not valid {name} text; save the file as UTF-8")
                text, note = _legacy_text(text)
                notes += [f"line {at} is not UTF-8{note}"] * (not is_legacy)
                is_legacy = True
            # Joined files keep their byte-order marks, and old tools end a file with Ctrl-Z.
            text = text.replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a\0")
            if line == 1 and (fenced := _FENCED.fullmatch(text)):
                text = fenced[1]
            line += text.count("\n")
            is_empty = is_empty and not text.strip()
            if is_empty and len(text) < size:
                break
            yield text
    if is_empty:
        raise InvalidInputError("the file is empty")


def lines_of(blocks: Iterable[str]) -> Iterator[str]:
    rest = ""
    for block in blocks:
        *lines, rest = (rest + block).split("\n")
        yield from lines
    if rest:
        yield rest


def _legacy_text(text: str) -> tuple[str, str]:
    """The text, and what was assumed. Code pages agree on digits, signs and plain letters."""
    if _NOT_WESTERN.search(text):
        return re.sub(r"[^\0-\x7f]+", UNREADABLE, text), ", and its code page cannot be known: only ASCII was read"
    text = _UNDECODED.sub(lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252"), text)
    return text, " and was read as Windows-1252, which changes no number"
