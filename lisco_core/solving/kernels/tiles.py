"""The factorisation's dense blocks: twelve rows of a panel stay in registers while many earlier columns go by."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lisco_core.solving.kernels.dense import spread, vector_at
from lisco_core.solving.kernels.quads import QUAD

TILE_ROWS = 3 * QUAD
_QUAD = ir.VectorType(ir.DoubleType(), QUAD)


def _transposed(builder: Any, quads: list[Any]) -> list[Any]:
    def shuffle(a: Any, b: Any, places: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), QUAD)(places))

    a, b, c, d = (shuffle(quads[k], quads[k + 1], [i, 4 + i, 2 + i, 6 + i]) for k in (0, 2) for i in (0, 1))
    return [shuffle(x, y, [i, i + 1, 4 + i, 5 + i]) for i in (0, 2) for x, y in ((a, c), (b, d))]


@intrinsic
def add_tile(typing_context: Any, y: Any, rows: Any, lower: Any, ends: Any, weights: Any) -> Any:
    """To the quads of y at the first twelve of ``rows``, add each column's entries times its quad of weights.

    Column c has ``rows`` as its last rows, and ends before ``lower[ends[c]]``. If they are fewer than twelve, this
    reads on past that end, and drops what comes of it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        y, rows, lower, ends, weights = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args, arguments, strict=True)
        )
        index = cgutils.intp_t
        fma = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_QUAD, [_QUAD] * 3), "llvm.fmuladd.v4f64")

        def entry(array: Any, place: Any) -> Any:
            return builder.load(builder.gep(array.data, [place]))

        places, last = [], builder.sub(rows.nitems, index(1))
        for i in map(index, range(TILE_ROWS)):
            row = entry(rows, builder.select(builder.icmp_signed("<", i, last), i, last))
            places.append(vector_at(builder, y.data, QUAD, builder.zext(row, index)))
        groups = [places[first : first + QUAD] for first in range(0, TILE_ROWS, QUAD)]
        loaded = [_transposed(builder, [builder.load(place, align=8) for place in group]) for group in groups]
        sums = [[cgutils.alloca_once_value(builder, quad) for quad in quads] for quads in loaded]
        with cgutils.for_range(builder, ends.nitems) as loop:
            column = builder.gep(lower.data, [builder.sub(builder.zext(entry(ends, loop.index), index), rows.nitems)])
            parts = [builder.load(vector_at(builder, column, QUAD, index(k)), align=8) for k in range(len(sums))]
            for lane in range(QUAD):
                weight = spread(
                    builder, entry(weights, builder.add(builder.mul(loop.index, index(QUAD)), index(lane))), QUAD
                )
                for part, totals in zip(parts, sums, strict=True):
                    builder.store(builder.call(fma, [part, weight, builder.load(totals[lane])]), totals[lane])
        results = [quad for totals in sums for quad in _transposed(builder, [builder.load(total) for total in totals])]
        for quad, place in reversed(list(zip(results, places, strict=True))):  # the last row overwrites its repeats
            builder.store(quad, place, align=8)
        return context.get_dummy_value()

    return types.void(y, rows, lower, ends, weights), generate
