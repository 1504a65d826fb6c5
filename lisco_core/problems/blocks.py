"""Named arrays in a flat vector. Free of CasADi, as a client needs them too."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


class Block(NamedTuple):
    """A named array that lies row by row in a flat vector, from ``start`` on."""

    name: str
    shape: tuple[int, ...]
    start: int
    per_stage: bool = False  # a forecast: a row for each step, 0 to horizon

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)
