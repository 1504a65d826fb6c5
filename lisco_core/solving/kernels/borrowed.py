"""NumPy arrays that Python lends to compiled code for one call.

Numba would allocate a record for each, to count references that no kernel keeps. That is a tenth of a small solve.
Nothing is checked: the arrays hold float64, and the entries of a table's rows lie side by side.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numba.np.arrayobj import populate_array

# The fields that follow the header of any Python object, as NumPy's C interface has them.
_DATA, _DIMENSIONS, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + k for k in range(4))


class _Borrowed(types.Type):
    def __init__(self) -> None:
        super().__init__("borrowed")


BORROWED = _Borrowed()
register_model(_Borrowed)(models.OpaqueModel)


@unbox(_Borrowed)
def _as_it_is(kind: _Borrowed, value: Any, c: Any) -> Any:
    return NativeValue(c.builder.bitcast(value, cgutils.voidptr_t))


def _field(builder: Any, array: Any, place: int, kind: Any) -> Any:
    word = builder.gep(builder.bitcast(array, cgutils.intp_t.as_pointer()), [cgutils.intp_t(place)])
    return builder.load(builder.bitcast(word, kind.as_pointer()))


def _view(context: Any, builder: Any, kind: Any, array: Any, shape: list[Any], strides: list[Any]) -> Any:
    view = context.make_array(kind)(context, builder)
    populate_array(view, _field(builder, array, _DATA, view.data.type), shape, strides, 8, meminfo=None)
    return view._getvalue()


@intrinsic
def as_vector(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lists = (_field(builder, arguments[0], place, cgutils.intp_t.as_pointer()) for place in (_SHAPE, _STRIDES))
        length, stride = map(builder.load, lists)
        return _view(context, builder, signature.return_type, arguments[0], [length], [stride])

    return types.float64[:](BORROWED), generate


@intrinsic
def as_table(typing_context: Any, array: Any) -> Any:
    """A contiguous matrix, or a vector as its only row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index, shape = cgutils.intp_t, _field(builder, arguments[0], _SHAPE, cgutils.intp_t.as_pointer())
        is_matrix = builder.icmp_signed(
            "==", _field(builder, arguments[0], _DIMENSIONS, cgutils.int32_t), cgutils.int32_t(2)
        )
        rows = builder.select(is_matrix, builder.load(shape), index(1))
        columns = builder.load(builder.gep(shape, [builder.zext(is_matrix, index)]))
        strides = [builder.mul(columns, index(8)), index(8)]
        return _view(context, builder, signature.return_type, arguments[0], [rows, columns], strides)

    return types.float64[:, ::1](BORROWED), generate
