"""Reads JSON text, explains its common faults, and takes a long list in parts."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems.messages import quote

_OPENING, _COMMA = re.compile(r"\s*\[\s*"), re.compile(r"[ \t\n]*,[ \t\n]*(?=\{)")


def read_json_parts(blocks: Iterator[str]) -> Iterator[Any]:
    """The value, or a list that spans several blocks as several lists."""
    text, lines_before = next(blocks), 0
    for block in blocks:
        items, end = _leading_items(text)
        if items:
            yield items
            text, lines_before = "[" + text[end:], lines_before + text.count("\n", 0, end)
        text += block
    yield read_json(text, lines_before)


def _leading_items(text: str) -> tuple[list[Any], int]:
    """Those that another object follows, and where that begins. A fault is left for `read_json` to explain."""
    decoder, before = json.JSONDecoder(object_pairs_hook=_without_duplicates), _OPENING.match(text)
    items, start = [], 0
    with contextlib.suppress(ValueError, RecursionError):
        while before:
            item, end = decoder.raw_decode(text, before.end())
            if before := _COMMA.match(text, end):
                items.append(item)
                start = before.end()
    return items, start


def looks_like_json(text: str) -> bool:
    return text.lstrip().startswith(("{", "["))


def read_json(text: str, lines_before: int = 0) -> Any:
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
        raise InvalidInputError(f"line {lines_before + error.lineno}, column {error.colno}: {cause}") from None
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
