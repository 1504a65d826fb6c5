"""Further points to start from, when the first one leads nowhere."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from lisco_core.arrays import Array
from lisco_core.solving.kkt import Kkt

_RADII = 1.0, 3.0, 2.0, 10.0, 1.5, 4.0, 0.5, 2.5, 100.0  # of each pair of starts, relative to the size of a variable


@lru_cache(64)
def _direction(length: int, turn: int) -> Array:
    """Entries up to 1 in size, all positive at first. They are the same in every run, and so are the answers."""
    return np.random.default_rng(turn).uniform(-1 if turn else 0.3, 1, length)


def scattered(kkt: Kkt, z: Array, count: int) -> Iterator[Array]:
    """Points on opposite sides of z, at several distances and well inside the bounds. Multipliers are zero."""
    nlp, w = kkt.nlp, z[: kkt.nw]
    w = np.where(np.isfinite(w), w, nlp.initial).clip(nlp.lower, nlp.upper)
    for k in range(count):
        direction = (-1) ** k * _direction(kkt.nw, k // 2)
        room = 0.9 * np.where(direction > 0, nlp.upper - w, w - nlp.lower)
        start = np.zeros(kkt.nz)
        start[: kkt.nw] = w + direction * np.minimum(_RADII[k // 2 % len(_RADII)] * np.maximum(abs(w), 1), room)
        yield start


def held(kkt: Kkt, z: Array, p: Array) -> list[Array]:
    """For an `mpc` document, z with each state held at its measured value: a guess cannot know where the plant is."""
    nlp, start = kkt.nlp, np.r_[z[: kkt.nw], np.zeros(kkt.nz - kkt.nw)]
    if getattr(nlp.document, "kind", None) != "mpc":
        return []
    measured = {block.name: p[block.span] for block in nlp.parameters}
    for block in nlp.variables:
        if (state := block.name.removesuffix("_collocation")) in nlp.document.states:
            start[block.span] = np.resize(measured[f"{state}_init"], block.size)
    return [] if nlp.start is not None and np.array_equal(start, z) else [start]


def nudged(kkt: Kkt, z: Array) -> Iterator[Array]:
    """Points ever further from z, for a problem that is undefined there, as log(x) is at 0."""
    nlp, w, spread = kkt.nlp, np.nan_to_num(z[: kkt.nw]), np.linspace(1, 0.5, kkt.nw)
    margin = 0.01 * spread * np.minimum(nlp.upper - nlp.lower, 1)
    for size in (0.01, -0.01, 1.5, -1.5, 100):
        moved = (w + size * spread * np.maximum(abs(w), 1)).clip(nlp.lower + margin, nlp.upper - margin)
        yield np.r_[moved, np.zeros(kkt.nz - kkt.nw)]
