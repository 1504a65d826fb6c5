"""Factors of the KKT matrix that are made once, when a model is loaded, and only read afterwards."""

from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from lisco_core.arrays import Array, Integers
from lisco_core.solving.kernels.jit import entry, kernel
from lisco_core.solving.kernels.ldl import Factor, Pattern, factorise, substitute


class OneFactor(NamedTuple):
    pattern: Pattern
    factor: Factor


@intrinsic
def _factor_at(typing_context: Any, like: Any, address: Any) -> Any:
    """The pinned factor at an address. ``like`` is any pinned factor, and gives only the type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], context.get_value_type(like))

    return like(like, types.int64), generate


@kernel
def substitute_at(pattern: Pattern, like: Factor, address: int, b: Array) -> None:
    substitute(pattern, _factor_at(like, address), b)


@entry
def factorise_one(one: OneFactor, address: int, entries: Array, added: Array) -> int:
    return factorise(one.pattern, _factor_at(one.factor, address), entries, added, True)


@entry
def substitute_rows(one: OneFactor, addresses: Integers, rows: Array) -> None:
    """Overwrite each row with its solution under the factor at its address."""
    for k in range(len(rows)):
        substitute_at(one.pattern, one.factor, addresses[k], rows[k])
