"""Products of a few vectors with a constant dense matrix.

These matrices are too small for BLAS to repay its call. They are stored as panels 128 bytes wide, so that a
product reads memory once, in order, and keeps its sums in registers. The vectors take each panel in turn, while it
is in the nearest cache.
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
_PANEL_WIDTH, _CACHE_LINE = PANEL_BYTES // 8, 64


class Matrices(NamedTuple):
    """Several matrices in one array."""

    values: NDArray[Any]
    scales: NDArray[np.float32]  # (matrices, outputs): the unit of each row, where the values are whole numbers
    start: NDArray[np.int64]
    inputs: NDArray[np.int64]
    outputs: NDArray[np.int64]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Zeros that begin on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pack(matrices: Sequence[NDArray[Any]], dtype: Any = np.float64, units: Sequence[NDArray[Any]] = ()) -> Matrices:
    """Lay out matrices of shape (outputs, inputs) as panels."""
    width = PANEL_BYTES // np.dtype(dtype).itemsize
    outputs, inputs = (np.array([m.shape[axis] for m in matrices], np.int64) for axis in range(2))
    scales = np.zeros((len(units), outputs.max(initial=0) + width), np.float32)
    for scale, unit in zip(scales, units, strict=True):
        scale[: len(unit)] = unit
    ends = np.cumsum([0, *((outputs + -outputs % width) * inputs)])
    values = aligned_zeros((ends[-1],), dtype)
    for matrix, start, end in zip(matrices, ends, ends[1:], strict=False):
        rows = np.pad(matrix, ((0, -len(matrix) % width), (0, 0)))
        values[start:end] = rows.reshape(len(rows) // width, width, matrix.shape[1]).transpose(0, 2, 1).ravel()
    return Matrices(values, scales, ends[:-1].copy(), inputs, outputs)


def spread(builder: Any, value: Any, count: int) -> Any:
    """For intrinsics: a vector of copies of the value."""
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def vector_at(builder: Any, data: Any, count: int, position: Any) -> Any:
    """For intrinsics: the address of ``count`` entries, after ``position`` times as many."""
    return builder.gep(builder.bitcast(data, ir.VectorType(data.type.pointee, count).as_pointer()), [position])


@intrinsic
def _add_panel(typing_context: Any, panel: Any, count: Any, x: Any, y: Any) -> Any:
    """Add ``x[:count] @ panel`` to y."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights, source, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 2, 3)
        )
        index, length, vector = cgutils.intp_t, arguments[1], ir.VectorType(ir.DoubleType(), _PANEL_WIDTH)
        name = f"llvm.fmuladd.v{vector.count}f64"
        fma = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        # Even and odd inputs are summed apart, which hides the latency of the addition.
        even, odd = (cgutils.alloca_once_value(builder, vector(None)) for _ in range(2))

        def accumulate(total: Any, k: Any) -> None:
            row = builder.load(vector_at(builder, weights, vector.count, k), align=1)
            factor = spread(builder, builder.load(builder.gep(source, [k])), vector.count)
            builder.store(builder.call(fma, [factor, row, builder.load(total)]), total)

        with cgutils.for_range(builder, builder.lshr(length, index(1))) as loop:
            accumulate(even, builder.shl(loop.index, index(1)))
            accumulate(odd, builder.add(builder.shl(loop.index, index(1)), index(1)))
        with builder.if_then(builder.trunc(length, ir.IntType(1))):
            accumulate(even, builder.sub(length, index(1)))
        place, total = (
            vector_at(builder, target, vector.count, index(0)),
            builder.fadd(builder.load(even), builder.load(odd)),
        )
        builder.store(builder.fadd(builder.load(place, align=1), total), place, align=1)
        return context.get_dummy_value()

    return types.void(panel, types.int64, x, y), generate


@kernel
def add_product(
    matrices: Matrices, which: int, x: Any, x_start: int, y: Any, y_start: int, lanes: NDArray[np.uint32]
) -> None:
    """``y[lane, y_start:] += matrix @ x[lane, x_start:]`` for each of ``lanes``."""
    inputs = matrices.inputs[which]
    for first in range(0, matrices.outputs[which], _PANEL_WIDTH):
        panel = matrices.values[matrices.start[which] + first * inputs :]
        for lane in lanes:
            _add_panel(panel, inputs, x[lane][x_start:], y[lane][y_start + first :])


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
