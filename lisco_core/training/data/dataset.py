"""The certified answers that a run has found so far."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array, Integers
from lisco_core.solving.engine import Engine
from lisco_core.solving.kkt import Kkt

_MOST_NUMBERS, _MOST_ANSWERS = 120_000_000, 200_000
_MOST_SEARCHED = 4096  # for the nearest


class Dataset:
    """Rows of p and of z in the user's units. When they are full, new ones replace the oldest.

    In place of each λ a row of ``values`` holds λ where the inequality binds and g where it does not. That says
    both, and is continuous across a change of the active set. ``values`` leaves out ``origin``, so that float32
    keeps the digits that vary.
    """

    def __init__(self, kkt: Kkt, origin: Array, gain: Array) -> None:
        self.kkt, self._gain, self.found = kkt, gain, 0
        self.origin = np.r_[origin[: kkt.first_lam], np.zeros(kkt.nz - kkt.first_lam)]
        self.room = min(_MOST_NUMBERS // (kkt.nz + 2 * kkt.np), _MOST_ANSWERS)
        self._p, self._values = np.empty((self.room, kkt.np)), np.empty((self.room, kkt.nz), np.float32)

    def __len__(self) -> int:
        return min(self.found, self.room)

    @property
    def p(self) -> Array:
        return self._p[: len(self)]

    @property
    def values(self) -> NDArray[np.float32]:
        return self._values[: len(self)]

    def add(self, p: Array, z: Array, units: Engine) -> None:
        """``units`` decide whether a small λ or a small slack is the one that counts."""
        first, model = self.kkt.first_lam, units.model
        values, g = z - self.origin, self.kkt.conditions_at(z, p)[:, first:]
        binds = z[:, first:] / model.z_unit[first:] > abs(g) * model.r_factor[first:]
        values[:, first:] = np.where(binds, z[:, first:], np.minimum(g, 0))
        places = (self.found + np.arange(len(p))) % self.room
        self._p[places], self._values[places] = p, values
        self.found += len(p)

    def z(self, rows: Integers | slice) -> Array:
        z = self.values[rows] + self.origin
        z[:, self.kkt.first_lam :].clip(min=0, out=z[:, self.kkt.first_lam :])
        return z

    def spread(self, count: int) -> Integers:
        """At most ``count`` rows, taken evenly from all."""
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(np.int64)

    def nearest(self, p: Array) -> Array:
        """For each row of p, z of an answer with near parameters."""
        rows = self.spread(_MOST_SEARCHED)
        known, asked = (((points - self._p[0]) * self._gain).astype(np.float32) for points in (self._p[rows], p))
        return self.z(rows[nearest_rows(known, asked)])


def nearest_rows(known: Any, asked: Any) -> Any:
    """For each row of ``asked``, the index of the nearest row of ``known``. For arrays or tensors."""
    return ((known * known).sum(1) - 2 * asked @ known.T).argmin(1)
