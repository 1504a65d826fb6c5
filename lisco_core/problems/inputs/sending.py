"""Turns whatever the local solver takes into what a request can hold: arrays by name, in JSON."""

import json
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Parameters, blocks_of
from lisco_core.problems.inputs.instances import checked_columns, read_instance, read_instances
from lisco_core.problems.inputs.labels import by_name, in_order, labelled, one_by_name
from lisco_core.problems.inputs.order import LabelOrder
from lisco_core.problems.inputs.values import as_array, unflatten
from lisco_core.problems.messages import printable


def described_parameters(description: Mapping[str, Any]) -> Parameters:
    listed = description["parameters"]
    defaults = [np.array(entry["default"], float).ravel() for entry in listed]
    return Parameters(tuple(blocks_of(listed)), np.concatenate([[], *defaults]))


def encode(body: Any) -> str:
    return json.dumps(body, default=_plain)


class Sender:
    """For one request. ``describe`` gives the problem's description, and is called only for labels and flat vectors.

    Values by name are left for the server to check.
    """

    def __init__(self, describe: Callable[[], Mapping[str, Any]]) -> None:
        self._describe = cache(describe)
        self._order = LabelOrder()

    def parameters(self) -> Parameters:
        return described_parameters(self._describe())

    def instance(self, given: Any, field: str) -> Any:
        if given is None or isinstance(given, Mapping) or labelled(given):
            return self.values({} if given is None else given, field)
        known = self.parameters()
        return unflatten(known.parameters, read_instance(known, given, field, self._order))

    def values(self, given: Any, field: str, kind: str = "parameters") -> Any:
        """``kind`` is the list in the description that holds their names."""
        if labelled(given):
            given = one_by_name(blocks_of(self._describe()[kind]), given, field, self._order)
        if not isinstance(given, Mapping):
            return given
        return {name: in_order(v, name, f"{field}.{printable(name)}", self._order) for name, v in given.items()}

    def instances(self, given: Any, field: str) -> list[Any]:
        if (table := labelled(given)) and table.is_table:
            given = by_name(self.parameters().parameters, table, field, self._order)
        if isinstance(given, Mapping):
            columns = checked_columns(given, field, self._order)
            given = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if isinstance(given, Iterable) and not (isinstance(given, str | bytes) or hasattr(given, "__array__")):
            given = list(given)
            if all(isinstance(row, Mapping) or labelled(row) for row in given):
                return [self.values(row, f"{field}[{number}]") for number, row in enumerate(given)]
        known = self.parameters()
        return [unflatten(known.parameters, row) for row in read_instances(known, given, field)]

    def point(self, given: Any, prefix: str = "") -> Any:
        """Anything that holds ``primal`` and ``dual``, an answer included."""
        if hasattr(given, "certificate"):
            return {"primal": given.primal, "dual": given.dual}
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


def _plain(value: Any) -> Any:
    """What `json` should write for a value that it does not know."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(array := as_array(value), np.ndarray) and array.dtype.kind not in "mM":
        return array.tolist()
    if isinstance(value, range):
        return list(value)
    if isinstance(value, Real | Decimal):
        return float(value)
    raise InvalidInputError(f"A {type(value).__name__} cannot be sent. Use numbers, lists, dicts or arrays.")
