"""What the labels of one array say about the order of its entries."""

import itertools
import re
import warnings
from collections.abc import Sequence
from datetime import date, time, timedelta
from numbers import Real
from typing import Any

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.inputs.titles import Names, as_titles
from lisco_core.problems.messages import quote

_NUMBERED = re.compile(r"(\D*)([0-9]{1,18})[\])]?")
_ADVICE = "Sort them (sort_index), or give a plain array (to_numpy) to go by position"


class LabelOrder:
    """For the arrays of one request. It remembers labels that name no entry, since those must agree throughout."""

    def __init__(self) -> None:
        self._seen: dict[frozenset[Any], tuple[tuple[Any, ...], str]] = {}

    def places(self, labels: Sequence[Any], name: str, field: str) -> Any:
        """Where each entry of ``name`` stands along an axis, or None if the labels leave that to position."""
        titles = as_titles(labels) if name else ()
        for rank in (1, 2):
            names = Names({name: (1,) * rank})
            meant = {at: e.indices for at, title in enumerate(titles) for e in names.meanings(title) if e.indices}
            if meant and len(meant) == len(titles):
                shape = tuple(len(set(along)) for along in zip(*meant.values(), strict=True))
                try:
                    return Names({name: shape}).match(titles).columns[name]
                except InvalidInputError as error:
                    raise InvalidInputError.at(field, error.message) from None
            if rank == 1 and not any(all(index == (at + base,) for at, index in meant.items()) for base in (0, 1)):
                stranger = next(title for at, title in enumerate(titles) if at not in meant)
                raise InvalidInputError.at(field, f"some labels name entries of {name}, but {quote(stranger)} does not")
        self.allow_position(labels, field)
        return None

    def allow_position(self, labels: Sequence[Any], field: str) -> None:
        """Refuses labels that contradict their positions: either could be meant, as after sorting by a column."""
        labels = tuple(labels)
        first, where = self._seen.setdefault(frozenset(labels), (labels, field))
        if first != labels and len(first) == len(labels):
            raise InvalidInputError.at(field, f"has the labels of {where}, but in another order. {_ADVICE}")
        keys = _sort_keys(labels)
        at = next((at for at, (before, after) in enumerate(itertools.pairwise(keys)) if after < before), None)
        if at is None:
            return
        fault = f"the labels are out of order: {quote(str(labels[at + 1]))} follows {quote(str(labels[at]))}"
        if not isinstance(keys[0], Real) or all(b - a == 1 for a, b in itertools.pairwise(sorted(keys))):
            raise InvalidInputError.at(field, f"{fault}. {_ADVICE}")
        # Numbers with gaps cannot be indices: they may be hours across midnight, or the ids of machines.
        warnings.warn(f"{field}: {fault}; the values were read by position", LiscoWarning, stacklevel=2)


def _sort_keys(labels: tuple[Any, ...]) -> Sequence[Any]:
    """Numbers, times, or the numbers that end one and the same word. Other labels have no order of their own."""
    labels = tuple(label.start_time if hasattr(label, "start_time") else label for label in labels)  # pandas' periods
    if all(isinstance(label, Real) for label in labels):
        return labels
    if len(set(map(type, labels))) == 1 and isinstance(labels[0], date | time | timedelta):
        return labels
    matches = [match for label in labels if (match := _NUMBERED.fullmatch(str(label)))]
    if len(matches) == len(labels) and len({match[1] for match in matches}) == 1:
        return [int(match[2]) for match in matches]
    return ()
