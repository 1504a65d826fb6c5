"""Chooses the columns of a factor that are worth keeping as dense tiles, and groups them into panels."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lisco_core.arrays import Integers

SIDE = 4  # of a tile

_LONGEST_SPARSE = 64  # column, as each product in one needs an entry in a table
_ZEROS = 0.3  # the share that a column may gain by joining its parent's panel
_FEWEST_PRODUCTS = 20_000  # up to which generated code for sparse columns beats tiles
_TRIED = 6  # of the latest bundles, for a group to join


def parents(lower: Any) -> Integers:
    """The elimination tree. A root has the number of nodes for a parent."""
    return np.where(np.diff(lower.indptr) > 0, np.r_[lower.indices, 0][lower.indptr[:-1]], lower.shape[0])


def levels(parent: Integers) -> Integers:
    """The height of each node in a forest whose children come before their parents."""
    level = [0] * (len(parent) + 1)
    for node, above in enumerate(parent.tolist()):
        level[above] = max(level[above], level[node] + 1)
    return np.array(level[:-1])


def _cycles(tiles: Any) -> Any:
    """That a panel with so many tiles below its diagonal costs in a factorisation and two substitutions."""
    return 3.5 * tiles**2 + 30 * tiles + 200


def choose_panels(lower: Any, parent: Integers) -> Integers:
    """For each column of L, its panel or −1. Panels are eliminated in their order, after all other columns."""
    size, lengths = len(parent), np.diff(lower.indptr).astype(float)
    if lengths @ (lengths + 1) / 2 < _FEWEST_PRODUCTS:
        return np.full(size, -1)
    tops, group = np.unique(_chains(parent.tolist(), lengths.tolist()), return_inverse=True)
    above, rows = _tree_of_groups(lower, tops, group)
    bundles, bundle = np.unique(_siblings(above, rows, np.bincount(group).tolist(), lengths[tops]), return_inverse=True)
    group = bundle[group]
    above, rows = _tree_of_groups(lower, tops, group)

    # A panel can only follow sparse columns, so each decides for all that hang below it.
    as_columns = np.bincount(group, np.where(lengths > _LONGEST_SPARSE, np.inf, 0.6 * lengths**2 + 5 * lengths + 15))
    gains = [*(as_columns - _cycles(np.diff(rows.indptr))).tolist(), np.inf]
    for k, further in enumerate(above.tolist()):
        gains[further] += max(gains[k], 0)
    is_tiled = [True] * len(gains)
    for k, further in reversed(list(enumerate(above.tolist()))):
        is_tiled[k] = is_tiled[further] and gains[k] > 0

    chosen = np.flatnonzero(is_tiled[:-1])
    number = np.full(len(bundles), -1)
    number[chosen] = np.arange(len(chosen))
    return number[group]


def _chains(parent: list[int], lengths: list[float]) -> list[int]:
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


def _tree_of_groups(lower: Any, tops: Integers, group: Integers) -> tuple[Integers, Any]:
    """Each group's parent, and the groups in whose rows it has entries. The columns in ``tops`` show them all."""
    entries, count = lower[:, tops].tocoo(), group.max() + 1
    rows = sp.csr_array((entries.data, (group[tops][entries.col], group[entries.row])), shape=(count, count))
    return parents(rows.T), rows


def _siblings(above: Integers, rows: Any, members: list[int], lengths: Any) -> list[int]:
    """Fills up groups with others that have the same parent and like rows. Returns the last that each is with."""
    children: list[list[int]] = [[] for _ in range(len(above))]
    for k in np.flatnonzero(lengths >= SIDE).tolist():
        children[above[k]].append(k)
    last, starts = list(range(len(above))), rows.indptr.tolist()
    for siblings in reversed(children):
        tiles = {
            k: {last[i] for i in rows.indices[starts[k] : starts[k + 1]].tolist()}
            for k in siblings
            if members[k] < SIDE
        }
        bundles: list[tuple[list[int], set[int]]] = []
        for k in sorted(tiles, key=lambda k: (-len(tiles[k]), sorted(tiles[k]))):
            best, least = None, _cycles(len(tiles[k]))
            for bundle in bundles[-_TRIED:]:
                added = _cycles(len(bundle[1] | tiles[k])) - _cycles(len(bundle[1]))
                if added < least and members[k] + sum(members[each] for each in bundle[0]) <= SIDE:
                    best, least = bundle, added
            if best is None:
                bundles.append(best := ([], set()))
            best[0].append(k)
            best[1].update(tiles[k])
        for together, _ in bundles:
            for k in together:
                last[k] = max(together)
                if k != last[k]:
                    children[last[k]] += children[k]
                    children[k].clear()
    return last
