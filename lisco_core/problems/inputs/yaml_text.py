"""Reads YAML as plain data.

PyYAML parses, and we assemble its events. Its loaders follow YAML 1.1, where `1e-3` is text and `on`, `no`
and `010` are not what they seem; they also drop duplicate keys, recurse, and let aliases multiply a file.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.messages import quote, too_deep

_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|nan)", re.IGNORECASE)
_TAGS = {None, "!"} | {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "seq", "map")}
_LAYOUT = re.compile("^[- \u00a0]+|:\u00a0+", re.MULTILINE)  # where text from a web page has no-break spaces
_NODE_BYTES = 8  # what a node counts for, beside its text, when an alias repeats it


@dataclass
class _Collection:
    """A list or a mapping that is still open. A mapping's items are keys and values in turn."""

    start: Any
    size_before: int
    items: list[Any] = field(default_factory=list)
    keys: set[str] = field(default_factory=set)

    @property
    def wants_key(self) -> bool:
        return isinstance(self.start, yaml.MappingStartEvent) and len(self.items) % 2 == 0

    def add(self, value: Any) -> None:
        if self.wants_key:
            if not isinstance(value, str):
                raise InvalidInputError(f"a key must be text, not {quote(value)}")
            if value in self.keys:
                raise InvalidInputError(f"the key {quote(value)} appears twice in one mapping")
            self.keys.add(value)
        self.items.append(value)

    def close(self) -> Any:
        if isinstance(self.start, yaml.SequenceStartEvent):
            return self.items
        mapping = dict(zip(self.items[::2], self.items[1::2], strict=True))
        merged = mapping.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise InvalidInputError(f"<< merges mappings, not {quote(other)}")
            for key, value in other.items():
                mapping.setdefault(key, value)
        return mapping


class _Assembler:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.open = [_Collection(None, 0)]  # the outermost holds the file's documents
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = self.repeated = 0

    def take(self, event: Any) -> None:
        if getattr(event, "tag", None) not in _TAGS:
            raise InvalidInputError(f"the tag {quote(event.tag)} is not supported; write plain data")
        if isinstance(event, yaml.ScalarEvent):
            is_text = self.open[-1].wants_key or (event.tag.endswith("str") if event.tag else event.style)
            self.size += _NODE_BYTES + len(event.value)
            self.add(event.value if is_text else _scalar(event.value), event.anchor, _NODE_BYTES + len(event.value))
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(self.open) > self.limits.max_nesting:
                raise LimitError(too_deep(self.limits.max_nesting))
            self.open.append(_Collection(event, self.size))
            self.size += _NODE_BYTES
        elif isinstance(event, yaml.CollectionEndEvent):
            done = self.open.pop()
            self.add(done.close(), done.start.anchor, self.size - done.size_before)
        elif isinstance(event, yaml.AliasEvent):
            self.repeat(str(event.anchor))

    def add(self, value: Any, anchor: str | None, size: int) -> None:
        if anchor:
            self.anchors[anchor] = value, size
        self.open[-1].add(value)

    def repeat(self, anchor: str) -> None:
        if anchor not in self.anchors:
            raise InvalidInputError(f"the alias {quote(anchor)} refers to no finished anchor before it")
        value, size = self.anchors[anchor]
        self.size += size
        self.repeated += size
        if self.repeated > self.limits.max_body_bytes:
            raise LimitError(f"aliases repeat more than {self.limits.max_body_bytes:,} bytes (LISCO_MAX_BODY_BYTES)")
        self.open[-1].add(value)


def read_yaml(text: str, limits: Limits) -> Any:
    assembler, line = _Assembler(limits), 0
    if "\u00a0" in text:
        text = _LAYOUT.sub(lambda blanks: blanks[0].replace("\u00a0", " "), text)
    try:
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            line = event.start_mark.line if event.start_mark else line
            assembler.take(event)
    except InvalidInputError as error:
        raise type(error)(f"line {line + 1}: {error.message}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else line
        if "nesting depth" in str(error.problem):  # the parser reads ahead, and may meet its own limit first
            raise LimitError(f"line {line + 1}: {too_deep(limits.max_nesting)}") from None
        raise InvalidInputError(
            f"line {line + 1}: not valid YAML: {error.problem}. Indent with spaces, not tabs, and put an "
            "expression in quotes if it starts with a bracket or holds ': '."
        ) from None
    except yaml.YAMLError as error:
        raise InvalidInputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    documents = [document for document in assembler.open[0].items if document is not None]
    if len(documents) != 1:
        raise InvalidInputError(f"expected one YAML document, but found {len(documents)}")
    return documents[0]


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return _WORDS.get(text, text)
