"""Plans the factorisation of a symmetric matrix: the order of its pivots, and the tables that core/ldl.c runs."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from lisco_core.arrays import Array, Integers, Mask
from lisco_core.codegen.panels import SIDE, choose_panels, levels, parents
from lisco_core.core.library import core
from lisco_core.core.packing import aligned
from lisco_core.core.structs import Struct
from lisco_core.errors import LimitError

_MAX_FACTOR_ENTRIES = 20_000_000
_DENSE_COLUMN = 24  # entries on average, from which another order is tried


class Elimination(NamedTuple):
    """The lower triangle of a matrix, and its unknowns in the order of their pivots."""

    row: Integers
    column: Integers
    order: Integers

    @staticmethod
    def of(size: int, row: Integers, column: Integers) -> "Elimination":
        lower = sp.csc_array((np.ones(len(row)), (row, column)), shape=(size, size))
        whole = sp.csc_array(lower + lower.T + sp.eye_array(size))
        whole.sort_indices()
        sparsity = ca.Sparsity(size, size, whole.indptr.tolist(), whole.indices.tolist())
        by_fill = Elimination(row, column, np.array(sparsity.amd()))
        best, entries = by_fill, by_fill._fill()[0]
        if entries > _DENSE_COLUMN * size:
            # Minimum degree can fill everything, as with dense constraints on a separable cost.
            by_degree = by_fill._replace(order=np.argsort(np.diff(whole.indptr), kind="stable"))
            if (fewer := by_degree._fill()[0]) < entries:
                best, entries = by_degree, fewer
        if entries > _MAX_FACTOR_ENTRIES:
            raise LimitError(
                f"The problem couples too many unknowns: its KKT matrix has a factor of more than "
                f"{_MAX_FACTOR_ENTRIES:,} entries."
            )
        return best

    def keeping(self, kept: Mask) -> "Elimination":
        """Without the other unknowns."""
        return self._replace(order=self.order[kept[self.order]])

    def _entries(self) -> tuple[Integers, Integers, Integers]:
        """The numbers of the matrix's entries that count, and their rows and columns in the order of the pivots."""
        position = np.full(max(self.row.max(initial=0), self.order.max()) + 1, -1)
        position[self.order] = np.arange(len(self.order))
        i, j = position[self.row], position[self.column]
        counting = np.flatnonzero(np.minimum(i, j) >= 0)
        return counting, np.maximum(i, j)[counting], np.minimum(i, j)[counting]

    def _fill(self, room: int = 0) -> tuple[int, Any, Any]:
        """The number of entries in L, where each of its rows starts, and the columns of the first so many."""
        size, (_, row, column) = len(self.order), self._entries()
        upper = sp.csc_array((np.ones(len(row)), (column, row)), shape=(size, size))
        parent, seen, row_start = np.zeros((3, size + 1), np.int32)
        given, columns = (upper.indptr.astype(np.int32), upper.indices.astype(np.int32)), np.empty(room, np.int32)
        count = core.lisco_rows_of_factor(size, *given, _MAX_FACTOR_ENTRIES, parent, seen, row_start, columns, room)
        return count, row_start, columns

    def plan(self) -> Struct:
        """The core's ``lisco_ldl``."""
        count, row_start, columns = self._fill(self._fill()[0])
        lower = sp.csr_array((np.ones(count, bool), columns, row_start), shape=(len(self.order),) * 2).tocsc()
        layout, (number, row, column) = _Layout(lower), self._entries()
        sparse, places = layout.sparse, layout.places(row, column)
        unknown = np.full(layout.pivots, -1)
        unknown[layout.rank] = self.order
        lengths = np.diff(lower.indptr).astype(float)
        ldl = Struct(
            "ldl",
            size=layout.first_tile + SIDE**2 * len(layout.tiles),
            pivot_count=layout.pivots,
            unknown=unknown,
            source_count=len(number),
            sources=np.column_stack([number, places])[np.argsort(places)],
            sparse_count=len(sparse),
            row=self.order[layout.sparse_rows],
            factorise=np.zeros(1),
            substitute=np.zeros(1),
            **layout.sparse_tables(),
            **layout.tile_tables(),
        )
        ldl.entries, ldl.products = count, lengths @ (lengths + 1) / 2
        ldl.postorder = layout.rank  # of the pivots: each follows closely on those that it waits for
        return ldl


class _Layout:
    """Where a factor holds each entry of L. Rows and columns are numbered in the order of the pivots."""

    def __init__(self, lower: Any) -> None:
        size, self._lengths = lower.shape[0], np.diff(lower.indptr)
        parent = parents(lower)
        panel, self._level = choose_panels(lower, parent), levels(parent)
        self.sparse = np.flatnonzero(panel < 0)
        self.sparse = self.sparse[np.lexsort((self._lengths[self.sparse], self._level[self.sparse]))]
        self._panels = panel.max() + 1
        self.pivots = len(self.sparse) + SIDE * self._panels

        tiled = np.argsort(panel, kind="stable")[len(self.sparse) :]
        self.rank = np.empty(size, np.int64)  # the place of each pivot
        self.rank[self.sparse] = np.arange(len(self.sparse))
        lane = np.arange(len(tiled)) - np.searchsorted(panel[tiled], panel[tiled])
        self.rank[tiled] = len(self.sparse) + SIDE * panel[tiled] + lane

        chosen = lower[:, self.sparse]
        self._starts, self.sparse_rows = chosen.indptr.astype(np.int64), chosen.indices.astype(np.int64)
        self._keys = np.repeat(np.arange(len(self.sparse)), np.diff(self._starts)) * size + self.sparse_rows
        self.first_tile = -((self.pivots + len(self._keys)) // -(SIDE**2)) * SIDE**2
        # A tile is known by its panel times their number plus its row.
        in_tiles = lower[:, tiled].tocoo()
        pairs = np.r_[panel[tiled], panel[tiled][in_tiles.col]], np.r_[panel[tiled], panel[in_tiles.row]]
        tiles = sp.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(self._panels, self._panels)).tocoo()
        self.tiles = tiles.row.astype(np.int64) * self._panels + tiles.col

    def places(self, row: Integers, column: Integers) -> Integers:
        places, is_sparse = self.rank[column], self.rank[column] < len(self.sparse)
        below = is_sparse & (row != column)
        places[below] = self.pivots + np.searchsorted(self._keys, places[below] * len(self.rank) + row[below])
        i, j = (self.rank[each[~is_sparse]] - len(self.sparse) for each in (row, column))
        tile = np.searchsorted(self.tiles, j // SIDE * self._panels + i // SIDE)
        places[~is_sparse] = self.first_tile + SIDE**2 * tile + SIDE * (j % SIDE) + i % SIDE
        return places

    def sparse_tables(self) -> dict[str, Any]:
        lengths, level = self._lengths[self.sparse], self._level[self.sparse]
        first_targets = np.r_[0, np.cumsum(lengths * (lengths + 1) // 2)]
        targets = np.empty(first_targets[-1], np.int32)
        for length in np.unique(lengths).tolist():
            chosen, (j, i) = np.flatnonzero(lengths == length)[:, None], np.triu_indices(length)
            row, column = (self.sparse_rows[self._starts[chosen] + each].ravel() for each in (i, j))
            targets[(first_targets[chosen] + np.arange(len(i))).ravel()] = self.places(row, column)
        begins = np.flatnonzero(np.diff(lengths, prepend=-1, append=-1) | np.diff(level, prepend=-1, append=-1))
        runs = np.column_stack([np.r_[lengths, 0][begins], begins, self._starts[begins], first_targets[begins]])
        return {"run_count": max(len(runs) - 1, 0), "runs": runs, "targets": targets}

    def tile_tables(self) -> dict[str, Any]:
        panel, row = np.divmod(self.tiles, max(self._panels, 1))
        below = np.flatnonzero(row != panel)
        below = below[np.argsort(row[below], kind="stable")]
        return {
            "first_tile": self.first_tile,
            "panel_count": self._panels,
            "panel_start": np.searchsorted(panel, np.arange(self._panels + 1)),
            "tile_row": row,
            "update_start": np.searchsorted(row[below], np.arange(self._panels + 1)),
            "updates": np.column_stack([panel[below], below]),
        }


def new_factor(ldl: Struct) -> tuple[Array, Array]:
    """Memory for a factor, and to work in."""
    return aligned(np.zeros(ldl.size)), np.zeros(core.lisco_ldl_scratch(ldl))
