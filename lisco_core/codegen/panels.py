"""Chooses the columns of a factor that are worth keeping as dense tiles, and groups them into panels."""

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from lisco_core.arrays import Integers

SIDE = 4  # of a tile

_LONGEST_SPARSE = 64  # column, as each product in one needs an entry in a table
_ZEROS = float(os.environ.get("ZEROS", 0.5))  # the share that a column may gain by joining its parent's panel
_FEWEST_PRODUCTS = int(os.environ.get("FEWEST", 10000))  # below, generated code for sparse columns beats tiles
_BIAS = float(os.environ.get("BIAS", 1))


def levels(parent: Integers) -> Integers:
    """The height of each node in a forest whose roots have the number of nodes for a parent."""
    level = [0] * (len(parent) + 1)
    for node, above in enumerate(parent.tolist()):
        level[above] = max(level[above], level[node] + 1)
    return np.array(level[:-1])


def choose_panels(lower: Any, parent: Integers) -> Integers:
    """For each column of L, its panel or −1. Panels are numbered in an order of elimination, after all other columns."""
    size, lengths = len(parent), np.diff(lower.indptr).astype(float)
    if lengths @ (lengths + 1) / 2 < _FEWEST_PRODUCTS:
        return np.full(size, -1)
    tops, group = np.unique(_grouped(parent.tolist(), lengths.tolist()), return_inverse=True)
    above = np.r_[group, len(tops)][parent[tops]]
    of_tops = lower[:, tops].tocoo()
    tiles = np.diff(sp.csr_array((of_tops.data, (of_tops.col, group[of_tops.row])), shape=(len(tops),) * 2).indptr)

    # Clock cycles for a factorisation and two substitutions
    as_columns = np.bincount(group, np.where(lengths > _LONGEST_SPARSE, np.inf, 0.6 * lengths**2 + 5 * lengths + 15))
    gains = [*(_BIAS * as_columns - (4.5 * tiles**2 + 45 * tiles + 200)).tolist(), np.inf]
    for k, further in enumerate(above.tolist()):
        gains[further] += max(gains[k], 0)
    is_tiled = [True] * len(gains)
    for k, further in reversed(list(enumerate(above.tolist()))):
        is_tiled[k] = is_tiled[further] and gains[k] > 0

    chosen = np.flatnonzero(is_tiled[:-1])
    number = np.full(len(tops), -1)
    if os.environ.get("LEVELS", "1") == "1":
        chosen = chosen[np.argsort(levels(above)[chosen], kind="stable")]
    number[chosen] = np.arange(len(chosen))
    return number[group]


def _grouped(parent: list[int], lengths: list[float]) -> list[int]:
    """Cuts the elimination tree into connected groups of up to four columns. Returns the top of each one's group."""
    size = len(parent)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    top, members = list(range(size)), [1] * size
    for node in range(size):
        for child in sorted(children[node], key=lambda child: -lengths[child]):
            if members[node] + members[child] <= SIDE and lengths[child] >= (1 - _ZEROS) * (lengths[node] + 1):
                top[child] = node
                members[node] += members[child]
        children[parent[node]].append(node)
    for node in reversed(range(size)):
        top[node] = top[top[node]]
    return top
