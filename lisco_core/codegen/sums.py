"""The lists from which the core computes a sparse matrix times the tape's values.

Sums of one length stand together in runs, so that no branch is mispredicted. A run begins with that length and the
number of its sums. Then each sum has its result, the place of its weights in the numbers, and its values.

A negative number stands for so many adjacent results, which are computed as vectors. The first result follows, and
for each term the place of its weights, its first value, and whether the next result takes the next value or the same.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.opcodes import LANES, Step


def write_lists(matrix: Any, place_numbers: Callable[[Array], int]) -> Integers:
    """For a matrix in compressed rows, none of which is empty."""
    lengths = np.diff(matrix.indptr)
    runs: list[Any] = [np.zeros(0, np.int64)]
    for length in np.unique(lengths).tolist():
        results = np.flatnonzero(lengths == length)
        terms = matrix.indptr[results, None] + np.arange(length)
        weights, values, is_left = matrix.data[terms], matrix.indices[terms], np.ones(len(results), bool)
        for run in _adjacent(results, values):
            first, second = values[run][:2]
            places = [place_numbers(column) for column in weights[run].T]
            runs += [length, run.start - run.stop, results[run.start]], np.c_[places, first, second - first].ravel()
            is_left[run] = False
        if is_left.any():
            distinct, which = np.unique(weights[is_left].view(f"V{8 * length}").ravel(), return_inverse=True)
            places = place_numbers(distinct.view(float)) + length * which
            runs += [length, len(which)], np.c_[results[is_left], places, values[is_left]].ravel()
    return np.concatenate(runs)


def _adjacent(results: Integers, values: Integers) -> Iterator[slice]:
    if len(results) < LANES:
        return
    strides = np.diff(values, axis=0)
    follows = (np.diff(results) == 1) & ((strides == 0) | (strides == 1)).all(axis=1)
    follows[1:] &= ~follows[:-1] | (strides[1:] == strides[:-1]).all(axis=1)
    for first, end in pairwise(np.flatnonzero(np.r_[True, ~follows, True]).tolist()):
        if end - first >= LANES:
            yield slice(first, end)


def read_terms(step: Any, indices: Any) -> Integers:
    """Three rows, with each term's result, the place of its weight, and its value."""
    rest, terms = indices[step[Step.FIRST] : step[Step.END]], [np.zeros((3, 0), np.int64)]
    while len(rest):
        length, count = rest[:2].tolist()
        run, rest = np.split(rest[2:], [1 + 3 * length if count < 0 else count * (2 + length)])
        if count < 0:
            k = np.arange(-count)[:, None]
            columns = run[0] + k, run[1::3] + k, run[2::3] + run[3::3] * k
        else:
            lists = run.reshape(count, -1)
            columns = lists[:, :1], lists[:, 1:2] + np.arange(length), lists[:, 2:]
        terms.append(np.reshape(np.broadcast_arrays(*columns), (3, -1)))
    return np.hstack(terms)
