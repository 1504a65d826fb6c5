"""Named arrays in a flat vector. Free of CasADi, as a client needs them too."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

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


class HasParameters(Protocol):
    """What reading parameters needs of a problem. An ``Nlp`` has it."""

    @property
    def parameters(self) -> tuple[Block, ...]: ...
    @property
    def parameter_default(self) -> Vector: ...


class Parameters(NamedTuple):
    """The same for a problem on a server."""

    parameters: tuple[Block, ...]
    parameter_default: Vector  # NaN where there is none


def blocks_of(listed: Iterable[Mapping[str, Any]]) -> list[Block]:
    """From one of the lists in a server's description of a problem."""
    blocks: list[Block] = []
    for entry in listed:
        start = blocks[-1].span.stop if blocks else 0
        blocks.append(Block(entry["name"], tuple(entry["shape"]), start, entry.get("per_stage", False)))
    return blocks


# A name; the index of a scalar or the slice of an array; a matrix's shape.
Place = tuple[str, int | slice, tuple[int, ...] | None]


def places_of(blocks: Sequence[Block], offset: int) -> list[Place]:
    return [
        (
            b.name,
            slice(offset + b.start, offset + b.start + b.size) if b.shape else offset + b.start,
            b.shape if len(b.shape) > 1 else None,
        )
        for b in blocks
    ]


def read_places(row: Vector, places: list[Place]) -> dict[str, Any]:
    return {name: row[where].reshape(shape) if shape else row[where] for name, where, shape in places}
