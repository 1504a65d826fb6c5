"""The lists from which the core computes a sparse matrix times the tape's values.

A sum's list is its result, the place of its weights in the numbers, and its values. Lists stand in runs, so that no
branch is mispredicted. A run begins with the number of terms in each sum and the number of sums. If that is negative,
one list stands for so many sums, each with the same weights on the next values for the next result.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.opcodes import LANES, Step


def write_lists(matrix: Any, place_numbers: Callable[[Array], int]) -> Integers:
    """For a matrix in compressed rows, none of which is empty."""
    lengths, runs = np.diff(matrix.indptr), [np.zeros(0, np.int64)]
    for length in np.unique(lengths).tolist():
        results = np.flatnonzero(lengths == length)
        terms = matrix.indptr[results, None] + np.arange(length)
        weights, which = np.unique(matrix.data[terms].view(f"V{8 * length}").ravel(), return_inverse=True)
        lists = np.column_stack([results, place_numbers(weights.view(float)) + length * which, matrix.indices[terms]])
        follows = (np.diff(lists, axis=0) == _advance(length)).all(axis=1)
        is_listed = np.ones(len(lists), bool)
        for first, end in pairwise(np.flatnonzero(np.r_[True, ~follows, True]).tolist()):
            if end - first >= LANES:
                runs += np.array([length, first - end]), lists[first]
                is_listed[first:end] = False
        if is_listed.any():
            runs += np.array([length, is_listed.sum()]), lists[is_listed].ravel()
    return np.concatenate(runs)


def read_terms(step: Any, indices: Any) -> Integers:
    """Three rows, with each term's result, the place of its weight, and its value."""
    place, terms = step[Step.FIRST], [np.zeros((3, 0), np.int64)]
    while place < step[Step.END]:
        length, count = indices[place : place + 2].tolist()
        lists = indices[place + 2 :][: max(count, 1) * (2 + length)].reshape(-1, 2 + length)
        place += 2 + lists.size
        if count < 0:
            lists = lists + np.outer(np.arange(-count), _advance(length))
        columns = lists[:, :1], lists[:, 1:2] + np.arange(length), lists[:, 2:]
        terms.append(np.reshape(np.broadcast_arrays(*columns), (3, -1)))
    return np.hstack(terms)


def _advance(length: int) -> Integers:
    return np.r_[1, 0, np.ones(length, np.int64)]
