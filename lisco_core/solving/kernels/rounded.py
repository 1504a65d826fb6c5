"""The networks' products, in 16-bit integers.

A product with one vector waits for the cache, and a processor multiplies twice as many such integers at a time as
floats. Each row of a matrix, and the vector, are scaled to a length at which no sum can leave 32 bits. The result is
good to about 1e-4 of its terms, and does not depend on the order in which they are added.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from lisco_core.solving.kernels.dense import PADDING, Matrices, pack, spread, vector_at
from lisco_core.solving.kernels.jit import kernel, vector_kernel

_VECTOR_LENGTH, _ROW_LENGTH, _LARGEST = 32_000, 66_000, 32_767
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in a float's lowest bits
_SUMS = 8  # in one register


class Rounded(NamedTuple):
    """Room for each lane's vector."""

    entries: NDArray[np.int16]
    unit: NDArray[np.float32]


def pack_rounded(matrices: Sequence[NDArray[Any]]) -> Matrices:
    """Lay out matrices of shape (outputs, inputs) as panels in which two inputs lie side by side."""
    units, wholes = [], []
    for matrix in matrices:
        by_length, by_entry = (
            np.linalg.norm(matrix, axis=1) / _ROW_LENGTH,
            abs(matrix).max(axis=1, initial=0) / _LARGEST,
        )
        units.append(np.maximum(by_length, by_entry).clip(min=1e-25))
        whole = np.rint(matrix / units[-1][:, None]).astype(np.int16)
        wholes.append(np.ascontiguousarray(np.pad(whole, ((0, 0), (0, whole.shape[1] % 2)))).view(np.int32))
    inputs = np.array([matrix.shape[1] for matrix in matrices], np.int64)
    return pack(wholes, np.int32, units)._replace(inputs=inputs)


@intrinsic
def _add_panel(typing_context: Any, panel: Any, scales: Any, pairs: Any, x: Any, unit: Any, y: Any) -> Any:
    """Add ``unit * scales * (x[: 2 * pairs] @ panel)`` to y."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights, factors, source, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1, 3, 5)
        )
        index, sums, floats = cgutils.intp_t, ir.VectorType(ir.IntType(32), _SUMS), ir.VectorType(ir.FloatType(), _SUMS)
        totals = [cgutils.alloca_once_value(builder, sums(None)) for _ in range(PADDING // _SUMS)]
        multiply = _pairwise_product(context, builder)
        with cgutils.for_range(builder, arguments[2]) as loop:
            pair = builder.gep(builder.bitcast(source, ir.IntType(32).as_pointer()), [loop.index])
            factor, first = (
                spread(builder, builder.load(pair, align=2), _SUMS),
                builder.mul(loop.index, index(len(totals))),
            )
            for k, total in enumerate(totals):
                row = builder.load(vector_at(builder, weights, _SUMS, builder.add(first, index(k))), align=1)
                builder.store(builder.add(builder.load(total), multiply(row, factor)), total)
        for k, total in enumerate(totals):
            scale, place = (vector_at(builder, array, _SUMS, index(k)) for array in (factors, target))
            scale = builder.fmul(builder.load(scale, align=1), spread(builder, arguments[4], _SUMS))
            term = builder.fmul(builder.sitofp(builder.load(total), floats), scale)
            builder.store(builder.fadd(builder.load(place, align=1), term), place, align=1)
        return context.get_dummy_value()

    return types.void(panel, scales, types.int64, x, types.float32, y), generate


def _pairwise_product(context: Any, builder: Any) -> Any:
    """A function of two vectors of words: the product of their low halves plus that of their high halves."""
    words, halves = ir.VectorType(ir.IntType(32), _SUMS), ir.VectorType(ir.IntType(16), 2 * _SUMS)

    def half(vector: Any, which: int) -> Any:
        chosen = builder.shuffle_vector(
            builder.bitcast(vector, halves), halves(None), words(list(range(which, 2 * _SUMS, 2)))
        )
        return builder.sext(chosen, words)

    _, processor, features = context.codegen().magic_tuple()
    if "+avx2" not in features.split(",") and processor != "x86-64-v3":
        return lambda a, b: builder.add(*(builder.mul(half(a, k), half(b, k)) for k in range(2)))
    native = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(words, [halves] * 2), "llvm.x86.avx2.pmadd.wd"
    )
    return lambda a, b: builder.call(native, [builder.bitcast(a, halves), builder.bitcast(b, halves)])


@vector_kernel
def _length(x: NDArray[np.float32]) -> Any:
    total = np.float32(1e-30)
    for i in range(len(x)):
        total += x[i] * x[i]
    return np.float32(math.sqrt(total))


@kernel
def add_rounded_product(
    matrices: Matrices, which: int, x: Any, y: Any, room: Rounded, lanes: NDArray[np.uint32]
) -> None:
    """``y[lane] += matrix @ x[lane]`` for each of ``lanes``. They take each panel in turn, while it is in the cache."""
    inputs = matrices.inputs[which]
    for lane in lanes:
        source, whole = x[lane][:inputs], room.entries[lane]
        room.unit[lane] = _length(source) * np.float32(1 / _VECTOR_LENGTH)
        gain = np.float32(1) / room.unit[lane]
        for i in range(len(source)):
            whole[i] = np.float32(source[i] * gain + np.float32(_ROUNDER)).view(np.int32)
    pairs = (inputs + 1) >> 1
    for first in range(0, matrices.outputs[which], PADDING):
        panel, scales = matrices.values[matrices.start[which] + first * pairs :], matrices.scales[which][first:]
        for lane in lanes:
            _add_panel(panel, scales, pairs, room.entries[lane], room.unit[lane], y[lane][first:])
