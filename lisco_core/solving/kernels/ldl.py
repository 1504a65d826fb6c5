"""Factorisation of a sparse symmetric matrix whose pattern never changes, as (D + L) D⁻¹ (D + L)ᵀ.

There is no pivoting, so the pattern of L is worked out once. The caller keeps the diagonal away from zero. L is not
divided by D, which saves a product for each entry. Only this file and generated code know the order of elimination.

The columns are taken in panels of up to four that have the same rows below them, so that a dense block costs one
vector operation for four products. Each entry takes its terms in the order of the columns, as in generated code.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.solving.kernels.jit import entry, inner_kernel, kernel
from lisco_core.solving.kernels.quads import QUAD, less_product, load, store, times, with_lane, zeros
from lisco_core.solving.kernels.tape import Indices, call
from lisco_core.solving.kernels.tiles import TILE_ROWS, add_tile


class Pattern(NamedTuple):
    """The entries of L, by columns and in the order of elimination."""

    column_start: Indices
    row: Indices
    order: Indices  # the unknown that each column belongs to
    unknown: Indices  # and that of each entry's row
    panels: Indices  # (panels + 1, 3): first column, first update, first source
    updates: Indices  # (updates, 3): first and last of some earlier columns, and how many of its last rows count
    sources: Indices  # (entries, 2): an entry of the matrix, and its place in the scratch when its panel is made
    code: Integers  # the addresses of generated code to factorise and to substitute, or zeros
    short_code: Integers  # the same for a matrix whose idle unknowns, which a model names, have an infinite diagonal


class Factor(NamedTuple):
    lower: Array  # L
    inverse: Array  # D⁻¹
    scratch: Array  # four entries for each row, all zero between calls
    weights: Array  # four for each column of a block
    is_short: Integers  # one entry: whether the idle unknowns were left out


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


@kernel
def _tail(pattern: Pattern, column: int, count: int) -> Any:
    """Where the last ``count`` entries of a column begin. Unsigned, which spares the check for negative indices."""
    return np.uint64(pattern.column_start[np.uint64(column + 1)] - count)


@inner_kernel
def _shared_rows(pattern: Pattern, left: int, right: int) -> tuple[Any, ...]:
    """How many rows a panel's columns can take together, and where those begin in each. None if it is narrow."""
    if right - left < QUAD:
        return 0, np.uint64(0), np.uint64(0), np.uint64(0), np.uint64(0)
    count = np.int64(pattern.column_start[right] - pattern.column_start[right - 1])
    a, b = _tail(pattern, left, count), _tail(pattern, left + 1, count)
    return count, a, b, _tail(pattern, left + 2, count), _tail(pattern, left + 3, count)


@inner_kernel
def _update(pattern: Pattern, factor: Factor, first: int, last: int, count: int, left: int, right: int) -> None:
    """Take what the columns from first to last contribute to those from left up to right off the scratch."""
    y, row, lower, d = factor.scratch, pattern.row, factor.lower, factor.inverse
    a, wa, on_a, entries = _tail(pattern, first, count), zeros(), d[np.uint64(first)], range(np.uint64(count))
    if first == last:
        for i in entries:
            if row[a + i] >= right:
                break
            wa = with_lane(wa, row[a + i] - left, lower[a + i] * on_a)
        for i in entries:
            store(y, row[a + i], less_product(load(y, row[a + i]), lower[a + i], wa))
        return
    # A narrower panel repeats its last column, with no weight.
    third, wb, wc, we = min(first + 2, last), wa, wa, wa
    b, c, e = _tail(pattern, first + 1, count), _tail(pattern, third, count), _tail(pattern, last, count)
    on_b, on_c, on_e = d[first + 1], d[third] if third > first + 1 else 0.0, d[last] if last > third else 0.0
    if count >= QUAD and row[a + np.uint64(QUAD - 1)] < right:
        wa, wb, wc, we = times(lower, a, on_a), times(lower, b, on_b), times(lower, c, on_c), times(lower, e, on_e)
    else:
        for i in entries:
            if row[a + i] >= right:
                break
            lane = row[a + i] - left
            wa, wb = with_lane(wa, lane, lower[a + i] * on_a), with_lane(wb, lane, lower[b + i] * on_b)
            wc, we = with_lane(wc, lane, lower[c + i] * on_c), with_lane(we, lane, lower[e + i] * on_e)
    for i in entries:
        total = less_product(less_product(load(y, row[a + i]), lower[a + i], wa), lower[b + i], wb)
        store(y, row[a + i], less_product(less_product(total, lower[c + i], wc), lower[e + i], we))


@kernel
def _update_by_block(
    pattern: Pattern, factor: Factor, first: int, last: int, count: int, left: int, right: int
) -> None:
    """The same for more columns than a panel has."""
    ends, lower, weights = pattern.column_start[first + 1 : last + 2], factor.lower, factor.weights
    rows, inverse = pattern.row[ends[0] - count : ends[0]], factor.inverse[first:]
    for c in range(len(ends)):
        a, quad = np.uint64(ends[c] - count), zeros()
        if rows[QUAD - 1] < right:
            quad = times(lower, a, -inverse[c])
        else:
            for i in range(np.uint64(QUAD)):
                quad = with_lane(quad, rows[i] - left, -lower[a + i] * inverse[c]) if rows[i] < right else quad
        store(weights, c, quad)
    for i in range(0, count, TILE_ROWS):
        add_tile(factor.scratch, rows[i:], lower, ends, weights)


@inner_kernel
def _finish(pattern: Pattern, factor: Factor, left: int, right: int) -> None:
    """Make the panel's columns from the scratch, and clear that."""
    y, row, lower, d = factor.scratch, pattern.row, factor.lower, factor.inverse
    shared, a, b, c, e = _shared_rows(pattern, left, right)
    start = end = np.uint64(0)
    for k in range(left, right):
        start, end = np.uint64(pattern.column_start[k]), _tail(pattern, k, shared)
        d[k] = 1 / y[QUAD * k + k - left]
        store(y, k, zeros())
        for q in range(start, end):
            lower[q] = y[np.uint64(QUAD * row[q] + k - left)]
        for q in range(start, start + np.uint64(right - k - 1)):
            weight, lane = lower[q] * d[k], row[q] - left
            for r in range(q, end):
                place = np.uint64(QUAD * row[r] + lane)
                y[place] = less_product(y[place], lower[r], weight)
    for q in range(start, end):
        store(y, row[q], zeros())
    if shared:  # one pass does the same for all four columns, whose entries in the panel lie just before these
        da, db, dc = d[left], d[left + 1], d[left + 2]
        ab, ac, ae = lower[np.int64(a) - 3] * da, lower[np.int64(a) - 2] * da, lower[np.int64(a) - 1] * da
        bc, be, ce = lower[np.int64(b) - 2] * db, lower[np.int64(b) - 1] * db, lower[np.int64(c) - 1] * dc
        for i in range(np.uint64(shared)):
            at = QUAD * np.int64(row[a + i])
            la = y[at]
            lb = less_product(y[at + 1], la, ab)
            lc = less_product(less_product(y[at + 2], la, ac), lb, bc)
            le = less_product(less_product(less_product(y[at + 3], la, ae), lb, be), lc, ce)
            lower[a + i], lower[b + i], lower[c + i], lower[e + i] = la, lb, lc, le
            store(y, row[a + i], zeros())


@kernel
def _factorise_panels(pattern: Pattern, factor: Factor, entries: Array, added: Array) -> None:
    panels, updates, sources, y = pattern.panels, pattern.updates, pattern.sources, factor.scratch
    for panel in range(len(panels) - 1):
        left, right = np.int64(panels[panel, 0]), np.int64(panels[panel + 1, 0])
        for s in range(np.uint64(panels[panel, 2]), np.uint64(panels[panel + 1, 2])):
            y[sources[s, 1]] = entries[sources[s, 0]]
        for k in range(left, right):
            y[np.uint64(QUAD * k + k - left)] += added[pattern.order[np.uint64(k)]]
        for u in range(np.uint64(panels[panel, 1]), np.uint64(panels[panel + 1, 1])):
            first, last, count = np.int64(updates[u, 0]), np.int64(updates[u, 1]), np.int64(updates[u, 2])
            if last - first < QUAD:
                _update(pattern, factor, first, last, count, left, right)
            else:
                _update_by_block(pattern, factor, first, last, count, left, right)
        _finish(pattern, factor, left, right)


@kernel
def factorise(pattern: Pattern, factor: Factor, entries: Array, added: Array, is_short: bool) -> int:
    """Of the matrix with these entries in its lower triangle, and ``added`` to its diagonal.

    An unknown whose diagonal is infinite stays zero, and has no effect on the others. ``is_short`` says that this holds
    for all the idle ones. Returns how many pivots are positive, or −1 if one is unusable.
    """
    address, factor.is_short[0] = pattern.code[0], is_short
    if is_short and pattern.short_code[0] and pattern.short_code[1]:  # only the short substitution can follow it
        address = pattern.short_code[0]
        for k in range(len(factor.inverse)):
            factor.inverse[k] = 0.0
    if address:
        call(address, (factor.lower, factor.inverse, added, entries))
    else:
        _factorise_panels(pattern, factor, entries, added)
    positive = usable = 0
    for k in range(len(factor.inverse)):
        positive += factor.inverse[k] > 0
        usable += abs(factor.inverse[k]) < math.inf
    return positive if usable == len(factor.inverse) else -1


@inner_kernel
def _forward(pattern: Pattern, factor: Factor, x: Array, left: int, right: int) -> None:
    """Take the panel's unknowns out of the equations below them."""
    lower, order, row = factor.lower, pattern.order, pattern.unknown
    shared, a, b, c, e = _shared_rows(pattern, left, right)
    for k in range(np.uint64(left), np.uint64(right)):
        known = x[order[k]] = x[order[k]] * factor.inverse[k]
        for q in range(np.uint64(pattern.column_start[k]), _tail(pattern, np.int64(k), shared)):
            x[row[q]] = less_product(x[row[q]], lower[q], known)
    if shared:
        xa, xb, xc, xe = x[order[left]], x[order[left + 1]], x[order[left + 2]], x[order[left + 3]]
        for i in range(np.uint64(shared)):
            total = less_product(less_product(x[row[a + i]], lower[a + i], xa), lower[b + i], xb)
            x[row[a + i]] = less_product(less_product(total, lower[c + i], xc), lower[e + i], xe)


@inner_kernel
def _backward(pattern: Pattern, factor: Factor, x: Array, left: int, right: int) -> None:
    """Find the panel's unknowns from those below them."""
    lower, row, (shared, a, b, c, e) = factor.lower, pattern.unknown, _shared_rows(pattern, left, right)
    xa = xb = xc = xe = 0.0
    for back in range(shared):
        i = np.uint64(shared - 1 - back)
        known = x[row[a + i]]
        xa, xb = less_product(xa, lower[a + i], known), less_product(xb, lower[b + i], known)
        xc, xe = less_product(xc, lower[c + i], known), less_product(xe, lower[e + i], known)
    for k in range(right - 1, left - 1, -1):
        total, xe, xc, xb = xe, xc, xb, xa
        q, start, own = _tail(pattern, k, shared), pattern.column_start[np.uint64(k)], pattern.order[np.uint64(k)]
        while q > start:
            q -= np.uint64(1)
            total = less_product(total, lower[q], x[row[q]])
        x[own] = less_product(x[own], factor.inverse[np.uint64(k)], -total)


@kernel
def _substitute_panels(pattern: Pattern, factor: Factor, b: Array) -> None:
    panels = pattern.panels
    for panel in range(len(panels) - 1):
        _forward(pattern, factor, b, np.int64(panels[panel, 0]), np.int64(panels[panel + 1, 0]))
    for panel in range(len(panels) - 2, -1, -1):
        _backward(pattern, factor, b, np.int64(panels[panel, 0]), np.int64(panels[panel + 1, 0]))


@kernel
def substitute(pattern: Pattern, factor: Factor, b: Array) -> None:
    """Overwrite b, which is zero for unknowns that stay so, with the system's solution. The factor is only read."""
    address = pattern.short_code[1] if factor.is_short[0] and pattern.short_code[1] else pattern.code[1]
    if address:
        call(address, (factor.lower, factor.inverse, b))
    else:
        _substitute_panels(pattern, factor, b)
