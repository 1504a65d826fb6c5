"""Plans the factorisation of a symmetric matrix: the order of its pivots, the pattern of L, and its panels."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from lisco_core.arrays import Array, Integers
from lisco_core.core.library import core
from lisco_core.core.structs import Struct
from lisco_core.errors import LimitError

QUAD, TILE_ROWS = 4, 12
_MAX_FACTOR_ENTRIES = 20_000_000
_DENSE_COLUMN = 24  # entries on average, from which another order is tried
_WORTH_FILLING = 16  # entries in a column, from which it joins a panel even if that adds zeros to L
_FEWEST_PANELS, _WIDEST_BLOCK = 3, 128


def plan_elimination(n: int, entry_row: Integers, entry_column: Integers) -> Struct:
    """For the matrix with these entries in its lower triangle."""
    lower = sp.csc_array((np.ones(len(entry_row)), (entry_row, entry_column)), shape=(n, n))
    whole = sp.csc_array(lower + lower.T + sp.eye_array(n))
    whole.sort_indices()
    by_fill = ca.Sparsity(n, n, whole.indptr.tolist(), whole.indices.tolist()).amd()
    position, row_start, columns = plan = _filled(by_fill, entry_row, entry_column)
    if len(columns) > _DENSE_COLUMN * n:
        # Minimum degree can fill everything where many rows are dense, as with dense constraints on a separable cost.
        other = _filled(np.argsort(np.diff(whole.indptr), kind="stable"), entry_row, entry_column, len(columns))
        position, row_start, columns = min(plan, other, key=lambda each: len(each[2]))
    i, j = position[entry_row], position[entry_column]
    row, column = np.maximum(i, j), np.minimum(i, j)
    if len(columns) > _MAX_FACTOR_ENTRIES:
        raise LimitError(
            f"The problem couples too many unknowns: its KKT matrix has a factor of more than "
            f"{_MAX_FACTOR_ENTRIES:,} entries."
        )
    # An entry is known by its column times n plus its row.
    entries = np.sort(columns.astype(np.int64) * n + np.repeat(np.arange(n), np.diff(row_start)))
    run_start = _runs(n, entries)
    first_columns = np.r_[np.flatnonzero((np.arange(n) - run_start) % QUAD == 0), n]
    panel_of = np.repeat(np.arange(len(first_columns) - 1), np.diff(first_columns))
    for gap in range(1, QUAD):
        inside = np.flatnonzero(panel_of[gap:] == panel_of[:-gap]) * (n + 1) + gap
        at = np.searchsorted(entries, inside)
        missing = entries.take(at, mode="clip") != inside
        entries = np.insert(entries, at[missing], inside[missing])
    column_start = np.searchsorted(entries, np.arange(n + 1) * n)
    first_updates, updates = _updates(column_start, entries // n, entries % n, first_columns, panel_of, run_start)
    order, panel, by_panel = np.argsort(position), panel_of[column], np.argsort(column * n + row)
    sources = np.column_stack([by_panel, (QUAD * row + column - first_columns[panel])[by_panel]])
    first_sources = np.searchsorted(panel[by_panel], np.arange(len(first_columns)))
    panels = np.column_stack([first_columns, first_updates, first_sources])
    code = {name: np.zeros(1) for name in ("factorise", "substitute", "factorise_reduced", "substitute_reduced")}
    return Struct(
        "ldl",
        size=n,
        column_start=column_start,
        row=entries % n,
        order=order,
        unknown=order[entries % n],
        panel_count=len(panels) - 1,
        panels=panels,
        updates=updates,
        sources=sources,
        **code,
    )


def with_own_code(ldl: Struct) -> Struct:
    """The same, with places of its own for the addresses of reduced code."""
    return ldl.replace(factorise_reduced=np.zeros(1), substitute_reduced=np.zeros(1))


def new_factor(ldl: Struct) -> tuple[Array, Array, Array]:
    """Memory for L, for the inverse of D, and to work in."""
    return np.zeros(core.lisco_factor_entries(ldl)), np.zeros(ldl.size), np.zeros(core.lisco_factor_scratch(ldl))


def _filled(order: Any, row: Integers, column: Integers, limit: int = _MAX_FACTOR_ENTRIES) -> tuple[Any, ...]:
    """The position of each row in this order, and the columns in each row of L, as far as the limit."""
    position = np.argsort(order)
    i, j = position[row], position[column]
    upper = sp.csc_array((np.ones(len(i)), (np.minimum(i, j), np.maximum(i, j))), shape=(len(position),) * 2)
    n, given = len(position), (upper.indptr.astype(np.int32), upper.indices.astype(np.int32), limit)
    parent, seen, row_start = np.zeros((3, n + 1), np.int32)
    columns = np.empty(core.lisco_rows_of_factor(n, *given, parent, seen, row_start, seen, 0), np.int32)
    core.lisco_rows_of_factor(n, *given, parent, seen, row_start, columns, len(columns))
    return position, row_start, columns


def _runs(n: int, entries: Integers) -> Integers:
    """For each column, the first of its run. A column joins the one before it if they agree below both."""
    column, row = np.divmod(entries, n)
    lengths, is_next = np.bincount(column, minlength=n), row == column + 1
    has_next = np.bincount(column[is_next], minlength=n)
    # If the lengths match, each other entry lies as far before its twin in the next column as that is long.
    twin = row.take(np.arange(len(row)) + np.r_[lengths[1:], 0][column], mode="clip")
    differs = np.bincount(column[~is_next & (row != twin)], minlength=n)
    joins = (
        (np.diff(lengths) == -has_next[:-1]) & (differs[:-1] == 0) & ((has_next > 0) | (lengths >= _WORTH_FILLING))[:-1]
    )
    return np.maximum.accumulate(np.where(np.r_[False, joins], 0, np.arange(n)))


def _updates(
    column_start: Integers,
    column: Integers,
    row: Integers,
    first_columns: Integers,
    panel_of: Integers,
    run_start: Integers,
) -> tuple[Integers, Integers]:
    """For each panel, the earlier panels and blocks that have rows in it, as ``Pattern`` lists them."""
    places = np.flatnonzero(column == first_columns[panel_of + 1][column] - 1)
    last, target = column[places], panel_of[row[places]]
    is_first = (np.diff(last, prepend=-1) != 0) | (np.diff(target, prepend=-1) != 0)
    order = np.argsort(target[is_first], kind="stable")
    places, last, target = (each[is_first][order] for each in (places, last, target))
    first, count = first_columns[panel_of[last]], column_start[last + 1] - places
    # The panels of one run act as a block, where that has enough columns and rows to fill registers.
    block = first - (first - run_start[first]) % _WIDEST_BLOCK
    begins = (np.diff(block, prepend=-1) != 0) | (np.diff(target, prepend=-1) != 0)
    group = np.cumsum(begins) - 1
    begins |= (np.bincount(group)[group] < _FEWEST_PANELS) | (count < TILE_ROWS)
    updates = np.column_stack([first[begins], last[np.roll(begins, -1)], count[begins]])
    return np.searchsorted(target[begins], np.arange(len(first_columns))), updates
