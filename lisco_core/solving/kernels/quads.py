"""Four doubles in one vector register, as a type for kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from lisco_core.solving.kernels.dense import spread, vector_at

QUAD = 4
_VECTOR = ir.VectorType(ir.DoubleType(), QUAD)


class _Quad(types.Type):
    def __init__(self) -> None:
        super().__init__("quad")


@register_model(_Quad)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Quad) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, number: Any) -> Any:
    return vector_at(builder, context.make_array(kind)(context, builder, array).data, QUAD, number)


@intrinsic
def load(typing_context: Any, array: Any, number: Any) -> Any:
    """Entries 4 × number and on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=8)

    return _Quad()(array, types.uint64), generate


@intrinsic
def store(typing_context: Any, array: Any, number: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.uint64, quad), generate


@intrinsic
def times(typing_context: Any, array: Any, start: Any, factor: Any) -> Any:
    """The entries from ``start`` on, times a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        quad = builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=8)
        return builder.fmul(quad, spread(builder, arguments[2], QUAD))

    return _Quad()(array, types.uint64, types.float64), generate


@intrinsic
def zeros(typing_context: Any) -> Any:
    return _Quad()(), lambda context, builder, signature, arguments: _VECTOR(None)


@intrinsic
def with_lane(typing_context: Any, quad: Any, lane: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = spread(builder, builder.sitofp(arguments[1], ir.DoubleType()), QUAD)
        chosen = builder.fcmp_ordered("==", place, _VECTOR([float(k) for k in range(QUAD)]))
        return builder.select(chosen, spread(builder, arguments[2], QUAD), arguments[0])

    return quad(quad, types.int64, types.float64), generate


@intrinsic
def less_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """total − a·b, rounded as generated code rounds it. a is a number; the others are both numbers or both quads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, factor = arguments[0].type, builder.fneg(arguments[1])
        name, factor = ("v4f64", spread(builder, factor, QUAD)) if kind == _VECTOR else ("f64", factor)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.{name}"
        )
        return builder.call(fused, [factor, arguments[2], arguments[0]])

    return total(total, types.float64, total), generate
