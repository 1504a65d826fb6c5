"""Reads labels before a request is sent, because JSON has arrays by name and nothing else."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

from lisco_core.problems.blocks import Block
from lisco_core.problems.inputs.instances import checked_columns
from lisco_core.problems.inputs.labels import by_name, in_order, labelled, one_by_name
from lisco_core.problems.inputs.order import LabelOrder
from lisco_core.problems.messages import printable


class Sender:
    """For one request. ``describe`` gives the problem's description, and is called only if labels must be matched.

    What has no form that is known here stays as it is, for the server to refuse.
    """

    def __init__(self, describe: Callable[[], Mapping[str, Any]]) -> None:
        self._describe = cache(describe)
        self._order = LabelOrder()

    def values(self, given: Any, field: str, kind: str = "parameters") -> Any:
        """``kind`` is the list in the description that holds their names."""
        if labelled(given):
            given = one_by_name(self._blocks(kind), given, field, self._order)
        if not isinstance(given, Mapping):
            return given
        return {name: in_order(v, name, f"{field}.{printable(name)}", self._order) for name, v in given.items()}

    def instances(self, given: Any, field: str) -> Any:
        if (table := labelled(given)) and table.is_table:
            given = by_name(self._blocks("parameters"), table, field, self._order)
        if isinstance(given, Mapping):
            columns = checked_columns(given, field, self._order)
            given = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if not isinstance(given, list | tuple | Iterator):
            return given
        return [self.values(row, f"{field}[{number}]") for number, row in enumerate(given)]

    def point(self, given: Any, prefix: str = "") -> Any:
        """Anything that holds ``primal`` and ``dual``."""
        if not isinstance(given, Mapping):
            return given
        point = dict(given)
        if "primal" in point:
            point["primal"] = self.values(point["primal"], f"{prefix}primal", "variables")
        if isinstance(point.get("dual"), Mapping):
            point["dual"] = {
                part: self.values(value, f"{prefix}dual.{part}", "variables" if part == "bounds" else "constraints")
                for part, value in point["dual"].items()
            }
        return point

    def _blocks(self, kind: str) -> list[Block]:
        return [Block(entry["name"], tuple(entry["shape"]), 0) for entry in self._describe()[kind]]
