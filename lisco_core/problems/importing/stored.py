"""The numbers inside CasADi's interpolants and integrators, which it shows only when it serialises them."""

from typing import Any

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError

_TYPES = {ord("d"): "<f8", ord("J"): "<i8"}


class Stored:
    """In CasADi's debug format each field is its name, and then values that each follow a letter for their type."""

    def __init__(self, function: ca.Function) -> None:
        halves = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._data = (halves[0::2] | halves[1::2] << 4).tobytes()

    def __getitem__(self, name: str) -> Any:
        """A number or a vector. An object writes its own fields after those of the objects that it holds."""
        label = len(name).to_bytes(4, "little") + name.encode()
        place = self._data.rfind(label)
        if place < 0:
            raise InvalidInputError(f"cannot read {name} from CasADi {ca.__version__}")
        place += len(label)
        if self._data[place] != ord("V"):
            return self._values(place, 1)[0].item()
        count = self._values(place + 1, 1)[0]
        return self._values(place + 10, count) if count else np.empty(0)

    def _values(self, place: int, count: int) -> Any:
        record = np.dtype([("letter", "u1"), ("value", _TYPES[self._data[place]])])
        return np.frombuffer(self._data, record, count, place)["value"].copy()
