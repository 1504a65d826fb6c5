"""Which entries of an answer to differentiate, and how to read what the core leaves at the end of its row."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.core.layout import Analyse, Analysis, Doubt
from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems.nlp import Nlp
from lisco_core.results.answer import Arrays
from lisco_core.solving.diagnosis import name_rows
from lisco_core.solving.engine import Plan
from lisco_core.solving.kkt import Kkt

_MOST_NUMBERS = 5_000_000
_HEAD = len(Analysis)
_ENTRY = re.compile(r"(\w+)(?:\[([-\d:, ]{1,60})\])?")
_REASONS = {
    Doubt.DEPENDENT: "the active constraints depend on each other",
    Doubt.KINK: "the point lies on a kink of the problem's functions",
    Doubt.NOT_UNIQUE: "the solution is not unique, or has no finite curvature",
}


def entries_of(nlp: Nlp, text: str) -> Integers:
    """The places in w of a variable, or of a part of it such as ``u[0]``, ``x[1, 2]`` or ``x[:4]``."""
    blocks, found = {block.name: block for block in nlp.variables}, isinstance(text, str) and _ENTRY.fullmatch(text)
    if not found or found[1] not in blocks:
        raise InvalidInputError.at(
            "sensitivities", f"{text!r} is not a variable or a part of one. They are {', '.join(blocks)}."
        )
    block = blocks[found[1]]
    try:
        ends = [[int(end) if end.strip() else None for end in part.split(":")] for part in (found[2] or "").split(",")]
        index: Any = tuple(slice(*each) if len(each) > 1 else each[0] + 0 for each in ends) if found[2] else ()  # type: ignore[operator]
        return np.arange(block.start, block.start + block.size).reshape(block.shape)[index]
    except (IndexError, TypeError, ValueError):
        raise InvalidInputError.at(
            "sensitivities", f"{text} is no part of {block.name}, whose shape is {list(block.shape)}."
        ) from None


class Wanted(NamedTuple):
    """Derivatives that a request asks for. ``places`` has, for each name, its rows of them and its shape."""

    entries: Integers
    places: dict[str, tuple[slice, tuple[int, ...]]]
    width: int  # at the end of a row

    @classmethod
    def of(cls, nlp: Nlp, names: Sequence[str]) -> "Wanted":
        parts = {name: entries_of(nlp, name) for name in names}
        ends = np.cumsum([0, *(part.size for part in parts.values())]).tolist()
        width = _HEAD + (1 + ends[-1]) * nlp.p.numel()
        if width > _MOST_NUMBERS:
            raise LimitError.at("sensitivities", f"would take more than {_MOST_NUMBERS:,} numbers. Name fewer outputs.")
        places = {
            name: (slice(1 + ends[k], 1 + ends[k + 1]), part.shape) for k, (name, part) in enumerate(parts.items())
        }
        return cls(np.concatenate([np.zeros(0, int), *map(np.ravel, parts.values())]), places, width)

    def added_to(self, plan: Plan) -> Plan:
        return plan.replace(analysis=Analyse.OUTPUTS, outputs=self.entries, output_count=len(self.entries))

    def _matrix(self, row: Array) -> Array:
        """The objective's gradient, and then each entry's."""
        return row[len(row) - self.width + _HEAD :].reshape(1 + len(self.entries), -1)

    def sensitivities(self, nlp: Nlp, row: Array) -> dict[str, Arrays]:
        matrix = self._matrix(row) if nlp.parameters else row
        return {
            name: {
                q.name: np.ascontiguousarray(matrix[rows, q.span]).reshape(shape + q.shape)[()] for q in nlp.parameters
            }
            for name, (rows, shape) in self.places.items()
        }

    def objective_gradient(self, nlp: Nlp, row: Array) -> Arrays:
        return {q.name: self._matrix(row)[0, q.span].reshape(q.shape)[()] for q in nlp.parameters}


def doubt_of(kkt: Kkt, analysis: Array) -> str | None:
    """Why some derivatives are NaN."""
    doubt = Doubt(int(analysis[Analysis.DOUBT]))
    if doubt == Doubt.WEAK:
        return (
            f"{name_rows(kkt, np.array([int(analysis[Analysis.WEAK_ROW]) - kkt.nw]))} is active with a zero multiplier"
        )
    return "the point is not certified" if doubt == Doubt.NOT_CERTIFIED else _REASONS.get(doubt)
