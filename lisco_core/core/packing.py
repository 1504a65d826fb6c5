"""Lays out dense matrices as dense.c and network.c read them."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array
from lisco_core.core.structs import Struct

_CACHE_LINE, _PANEL_BYTES = 64, 128
_ROW_LENGTH, _LARGEST = 66_000, 32_767  # of a row of whole numbers, and of one of them

DenseBlock = tuple[int, int, Array]  # first output, first input, matrix


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that begins on a cache line."""
    raw = np.zeros(array.nbytes + _CACHE_LINE, np.uint8)
    copy = raw[-raw.ctypes.data % _CACHE_LINE :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _panels(matrix: NDArray[Any]) -> NDArray[Any]:
    """Groups of rows, each by columns."""
    height = _PANEL_BYTES // matrix.itemsize
    rows = np.pad(matrix, ((0, -len(matrix) % height), (0, 0)))
    return aligned(rows.reshape(len(rows) // height, height, matrix.shape[1]).transpose(0, 2, 1))


def pack_blocks(blocks: Sequence[DenseBlock]) -> list[Struct]:
    """A block and its transpose become one."""
    mirrored = {
        (top, left)
        for (top, left, matrix), other in permutations(blocks, 2)
        if other[:2] == (left, top) and np.array_equal(matrix, other[2].T)
    }
    packed = []
    for top, left, matrix in blocks:
        (rows, columns), is_mirrored = matrix.shape, (top, left) in mirrored
        if top > left or not is_mirrored:
            entries = aligned(np.pad(matrix, ((0, -rows % 4), (0, -columns % 8)))) if is_mirrored else _panels(matrix)
            packed.append(
                Struct(
                    "block", entries=entries, top=top, left=left, rows=rows, columns=columns, is_mirrored=is_mirrored
                )
            )
    return packed


def pack_layer(matrix: NDArray[Any], biases: NDArray[Any] | None = None) -> Struct:
    """In whole numbers, with two inputs side by side."""
    matrix, (outputs, inputs) = np.asarray(matrix, float), matrix.shape
    by_length, by_entry = np.linalg.norm(matrix, axis=1) / _ROW_LENGTH, abs(matrix).max(axis=1, initial=0) / _LARGEST
    units = np.maximum(by_length, by_entry).clip(min=1e-25)
    whole = np.pad(np.rint(matrix / units[:, None]).astype(np.int16), ((0, 0), (0, inputs % 2)))
    return Struct(
        "layer",
        weights=_panels(np.ascontiguousarray(whole).view(np.int32)).view(np.int16),
        scales=np.pad(units, (0, _PANEL_BYTES // 4)),
        biases=np.zeros(outputs) if biases is None else biases,
        inputs=inputs,
        outputs=outputs,
    )
