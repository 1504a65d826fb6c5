"""Products of a few vectors with a constant dense matrix, in float32 or float64.

These matrices are too small for BLAS to repay its call. They are stored as panels 128 bytes wide, so that a
product reads memory once, in order, and keeps its sums in registers. One vector and four vectors add their
terms in the same order, so an answer does not depend on its neighbours in a batch.

A product with one vector waits for the cache, not for arithmetic, so 16-bit entries nearly halve its time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from lisco_core.solving.kernels.jit import kernel, vector_kernel

PANEL_BYTES = 128
PADDING = PANEL_BYTES // 4  # a product may add zeros to this many entries past its last output
_VECTOR_BYTES = 64


class Matrices(NamedTuple):
    """Several matrices in one array."""

    values: NDArray[Any]
    scales: NDArray[Any]  # (matrices, outputs): a factor on each output
    start: NDArray[np.int64]
    inputs: NDArray[np.int64]
    outputs: NDArray[np.int64]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Zeros that begin on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _VECTOR_BYTES, np.uint8)
    skip = -raw.ctypes.data % _VECTOR_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pack(matrices: Sequence[NDArray[Any]], dtype: Any, compact: bool = False) -> Matrices:
    """Lay out matrices of shape (outputs, inputs) as panels, for products in ``dtype``.

    If ``compact``, each row is rounded to 16-bit multiples of its largest entry's 32,767th part.
    """
    width = PANEL_BYTES // np.dtype(dtype).itemsize
    outputs, inputs = (np.array([m.shape[axis] for m in matrices], np.int64) for axis in range(2))
    scales, panels = np.ones((len(matrices), outputs.max(initial=0) + width), dtype), []
    for matrix, scale in zip(matrices, scales, strict=True):
        rows = np.pad(matrix, ((0, -len(matrix) % width), (0, 0)))
        if compact:
            scale[: len(rows)] = np.maximum(abs(rows).max(axis=1, initial=0), 1e-20) / 32_767
            rows = np.rint(rows / scale[: len(rows), None])
        panels.append(rows.reshape(len(rows) // width, width, matrix.shape[1]).transpose(0, 2, 1).ravel())
    ends = np.cumsum([0, *map(len, panels)])
    values = aligned_zeros((ends[-1],), np.int16 if compact else dtype)
    values[:] = np.concatenate([np.zeros(0), *panels])
    return Matrices(values, scales, ends[:-1].copy(), inputs, outputs)


@intrinsic
def _add_panel(typing_context: Any, panel: Any, scales: Any, count: Any, xs: Any, ys: Any) -> Any:
    """Add ``scales * (x[:count] @ panel)`` to y, for each array x in the tuple ``xs`` and its y in ``ys``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar, bits, index = context.get_value_type(scales.dtype), scales.dtype.bitwidth, cgutils.intp_t
        vector = ir.VectorType(scalar, _VECTOR_BYTES * 8 // bits)
        halves = range(PANEL_BYTES // _VECTOR_BYTES)
        name = f"llvm.fmuladd.v{vector.count}f{bits}"
        fma = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)

        def data(kind: Any, value: Any) -> Any:
            return context.make_array(kind)(context, builder, value).data

        def vector_at(pointer: Any, position: Any) -> Any:
            kind = ir.VectorType(pointer.type.pointee, vector.count)
            return builder.gep(builder.bitcast(pointer, kind.as_pointer()), [position])

        def load(pointer: Any, position: Any) -> Any:
            value = builder.load(vector_at(pointer, position), align=1)
            return value if value.type == vector else builder.sitofp(value, vector)

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))

        weights, factors, length = data(panel, arguments[0]), data(scales, arguments[1]), arguments[2]
        x, y = (
            [data(kind.dtype, item) for item in cgutils.unpack_tuple(builder, value)]
            for kind, value in ((xs, arguments[3]), (ys, arguments[4]))
        )
        # Even and odd inputs are summed apart, which hides the latency of the addition.
        even, odd = ([[cgutils.alloca_once_value(builder, vector(None)) for _ in halves] for _ in x] for _ in range(2))

        def accumulate(sums: Any, k: Any) -> None:
            first = builder.mul(k, index(len(halves)))
            row = [load(weights, builder.add(first, index(h))) for h in halves]
            for source, totals in zip(x, sums, strict=True):
                factor = spread(builder.load(builder.gep(source, [k])))
                for weight, total in zip(row, totals, strict=True):
                    builder.store(builder.call(fma, [factor, weight, builder.load(total)]), total)

        with cgutils.for_range(builder, builder.lshr(length, index(1))) as loop:
            accumulate(even, builder.shl(loop.index, index(1)))
            accumulate(odd, builder.add(builder.shl(loop.index, index(1)), index(1)))
        with builder.if_then(builder.trunc(length, ir.IntType(1))):
            accumulate(even, builder.sub(length, index(1)))
        for i, target in enumerate(y):
            for h in halves:
                total = builder.fadd(builder.load(even[i][h]), builder.load(odd[i][h]))
                total = builder.call(fma, [total, load(factors, index(h)), load(target, index(h))])
                builder.store(total, vector_at(target, index(h)), align=1)
        return context.get_dummy_value()

    return types.void(panel, scales, types.int64, xs, ys), generate


@kernel
def add_product(
    matrices: Matrices, which: int, x: Any, x_start: int, y: Any, y_start: int, lanes: NDArray[np.int64]
) -> None:
    """``y[lane, y_start:] += matrix @ x[lane, x_start:]`` for each of ``lanes``."""
    width = PANEL_BYTES // matrices.scales.itemsize
    inputs = matrices.inputs[which]
    in_fours = len(lanes) - len(lanes) % 4
    for first in range(0, matrices.outputs[which], width):
        panel = matrices.values[matrices.start[which] + first * inputs :]
        scales, i, j = matrices.scales[which][first:], x_start, y_start + first
        for k in range(0, in_fours, 4):
            a, b, c, d = lanes[k], lanes[k + 1], lanes[k + 2], lanes[k + 3]
            _add_panel(
                panel,
                scales,
                inputs,
                (x[a][i:], x[b][i:], x[c][i:], x[d][i:]),
                (y[a][j:], y[b][j:], y[c][j:], y[d][j:]),
            )
        for k in range(in_fours, len(lanes)):
            _add_panel(panel, scales, inputs, (x[lanes[k]][i:],), (y[lanes[k]][j:],))


@vector_kernel
def add_both_ways(matrix: Any, x: Any, y: Any, into_rows: Any, into_columns: Any) -> None:
    """``into_rows += M x`` and ``into_columns += Mᵀ y``, reading M once, four rows at a time.

    M has as many columns as x has entries, and zero rows after those of y up to a multiple of four.
    """
    last = len(y) - 1
    for i in range(0, len(y), 4):
        a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        ya, yb, yc, yd = y[i], y[min(i + 1, last)], y[min(i + 2, last)], y[min(i + 3, last)]
        sa = sb = sc = sd = 0.0
        for j in range(len(x)):
            sa, sb, sc, sd = sa + a[j] * x[j], sb + b[j] * x[j], sc + c[j] * x[j], sd + d[j] * x[j]
            into_columns[j] += ya * a[j] + yb * b[j] + yc * c[j] + yd * d[j]
        into_rows[i] += sa
        into_rows[i + 1] += sb
        into_rows[i + 2] += sc
        into_rows[i + 3] += sd


@kernel
def copy(source: Any, target: Any, count: int) -> None:
    """Slice assignment would allocate, in case the two overlap."""
    for i in range(count):
        target[i] = source[i]
