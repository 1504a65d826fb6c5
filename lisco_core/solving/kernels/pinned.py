"""Named tuples that kernels take by address.

Numba hands a tuple to a function field by field, seven words for each array, and from Python it also unpacks each
one. For the tuples here that would take longer than a small solve. A pinned tuple is written to memory once. Kernels
read its fields as they would the tuple's, and a field that is itself a named tuple is again only an address. An
integer field must not be negative, which spares the checks when it indexes an array.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from lisco_core.solving.kernels.jit import entry

_MOST_WORDS = 2048


class Address(types.Type):
    """The numba type of a pinned tuple. From Python it is given as an integer."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"address_of_{self.target.instance_class.__name__}", ()

    def field(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return Address(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Address)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Address) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Address

    def generic_resolve(self, kind: Address, name: str) -> Any:
        return kind.field(name)


@lower_getattr_generic(Address)
def _read_field(context: Any, builder: Any, kind: Address, value: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    if isinstance(kind.field(name), Address):
        return place
    field = builder.load(place)
    field.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
    if isinstance(kind.field(name), types.Integer):
        field.set_metadata("range", builder.module.add_metadata([field.type(0), field.type(2**62)]))
    return field


@unbox(Address)
def _from_integer(kind: Address, value: Any, c: Any) -> Any:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(value), c.context.get_value_type(kind)))


@intrinsic
def _store(typing_context: Any, address: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        assert context.get_abi_sizeof(arguments[1].type) <= 8 * _MOST_WORDS
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))
        return context.get_dummy_value()

    return types.void(types.intp, fields), generate


@entry
def _write(address: int, fields: Any) -> None:
    _store(address, fields)


class Pinned:
    """Keeps the tuple's arrays alive. Only a ``kernel`` may read it: the copy has no reference counts."""

    def __init__(self, fields: Any) -> None:
        self._fields, self._memory = fields, np.zeros(_MOST_WORDS, np.int64)
        self.address, self.type = self._memory.ctypes.data, Address(numba.typeof(fields))
        _write(self.address, fields)
