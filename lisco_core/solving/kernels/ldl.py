"""LDLᵀ factorisation of a sparse symmetric matrix whose pattern never changes.

There is no pivoting, so the pattern of L is worked out once. The caller keeps the diagonal away from zero.
"""

import math
from typing import NamedTuple

import numpy as np

from lisco_core.solving.kernels.jit import entry, kernel, vector_kernel
from lisco_core.solving.kernels.tape import Array, Indices, Integers

_LONG_RUN = 12  # from this many consecutive rows on, a vector loop is quicker than an indexed one


class Pattern(NamedTuple):
    """The entries of L below the diagonal, by columns, and the same entries by rows."""

    column_start: Indices
    row: Indices
    row_start: Indices
    column: Indices
    place: Indices  # for each entry in row order, its position in column order


class Factor(NamedTuple):
    lower: Array  # the matrix below its diagonal before factorising, L after
    diagonal: Array  # likewise the diagonal, then D
    scratch: Array  # all zero between calls


@entry
def rows_of_factor(start: Integers, above: Integers, limit: int) -> tuple[Indices, Indices]:
    """The columns in each row of L, from the upper triangle by columns. Stops early past ``limit`` entries.

    Row k of L is what the elimination tree reaches from the entries in column k of the upper triangle.
    """
    n = len(start) - 1
    parent, seen = np.full(n, -1), np.full(n, -1)
    row_start, columns, count = np.zeros(n + 1, np.uint32), np.empty(len(above) + n, np.uint32), 0
    for k in range(n):
        if count > limit:
            break
        if count + n > len(columns):
            grown = np.empty(2 * len(columns), np.uint32)
            for i in range(count):
                grown[i] = columns[i]
            columns = grown
        seen[k] = k
        for j in above[start[k] : start[k + 1]]:
            while seen[j] != k:
                seen[j], columns[count] = k, j
                count += 1
                if parent[j] < 0:
                    parent[j] = k
                j = parent[j]
        row_start[k + 1] = count
    return row_start, columns[:count]


@vector_kernel
def _subtract_multiple(y: Array, x: Array, factor: float) -> None:
    for i in range(len(x)):
        y[i] -= factor * x[i]


@kernel
def factorise(pattern: Pattern, factor: Factor) -> int:
    """Factorise in place, column by column. Returns how many pivots are positive, or −1 if one is unusable."""
    lower, diagonal, y, row = factor.lower, factor.diagonal, factor.scratch, pattern.row
    one, positive = np.uint64(1), 0
    for k in range(len(diagonal)):
        entries = range(np.uint64(pattern.column_start[k]), np.uint64(pattern.column_start[k + 1]))
        pivot = diagonal[k]
        for t in range(np.uint64(pattern.row_start[k]), np.uint64(pattern.row_start[k + 1])):
            j, place = np.uint64(pattern.column[t]), np.uint64(pattern.place[t])
            weight = lower[place] * diagonal[j]
            pivot -= weight * lower[place]
            first, end = place + one, np.uint64(pattern.column_start[j + one])
            if end - first >= _LONG_RUN and row[end - one] - row[first] == end - one - first:
                _subtract_multiple(y[row[first] :], lower[first:end], weight)
            else:
                for q in range(first, end):
                    y[row[q]] -= weight * lower[q]
        inverse = 1 / pivot
        for q in entries:
            lower[q] = (lower[q] + y[row[q]]) * inverse
            y[row[q]] = 0.0
        diagonal[k] = pivot
        if not (math.isfinite(inverse) and math.isfinite(pivot)):
            return -1
        positive += pivot > 0
    return positive


@kernel
def substitute(pattern: Pattern, factor: Factor, b: Array) -> None:
    """Overwrite b with the solution of L D Lᵀ x = b."""
    lower, row, column, place = factor.lower, pattern.row, pattern.column, pattern.place
    for k in range(len(b)):
        total = b[k]
        for t in range(np.uint64(pattern.row_start[k]), np.uint64(pattern.row_start[k + 1])):
            total -= lower[place[t]] * b[column[t]]
        b[k] = total
    for k in range(len(b)):
        b[k] /= factor.diagonal[k]
    for k in range(len(b) - 1, -1, -1):
        total = b[k]
        for q in range(np.uint64(pattern.column_start[k]), np.uint64(pattern.column_start[k + 1])):
            total -= lower[q] * b[row[q]]
        b[k] = total
