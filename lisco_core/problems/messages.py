"""Pieces of error messages that several readers share."""

import difflib
from collections.abc import Iterable
from typing import SupportsInt

from lisco_core.errors import Detail, InvalidInputError

MAX_MISTAKES = 10

_MAX_QUOTED = 60
_MAX_LISTED = 20


def quote(value: object) -> str:
    """A short form of a user's value that is safe to print and to encode."""
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, dict):
        return "an object"
    if value is None:
        return "null"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge integer"
    text = repr(value)
    return text if len(text) <= _MAX_QUOTED else text[:_MAX_QUOTED] + "…"


def printable(name: object) -> str:
    """A user's key as part of a field's path."""
    return name if isinstance(name, str) and name.isprintable() and len(name) <= 80 else quote(name)


def listing(names: Iterable[str]) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - _MAX_LISTED} more" if len(ordered) > _MAX_LISTED else ""
    return ", ".join(ordered[:_MAX_LISTED]) + more or "none"


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Says that a name is unknown, which one may have been meant, and which ones exist."""
    names = sorted(known)
    folded = {candidate.lower(): candidate for candidate in names[:2000]}
    close = difflib.get_close_matches(printable(name).lower(), folded, n=1)
    hint = f" Did you mean '{folded[close[0]]}'?" if close else ""
    return f"unknown {kind} {quote(name)}.{hint} Known {kind}s: {listing(names)}"


def shape_text(shape: Iterable[SupportsInt]) -> str:
    """A shape as documents write it."""
    return str([int(length) for length in shape])


def too_deep(max_nesting: int) -> str:
    return f"nested more than {max_nesting} deep, which is the limit (LISCO_MAX_NESTING)"


def mistakes(details: Iterable[Detail]) -> InvalidInputError:
    """One error with a line for each distinct mistake."""
    distinct = list(dict.fromkeys(details))[:MAX_MISTAKES]
    return InvalidInputError("\n".join(f"{field}: {message}" for field, message in distinct), distinct)
