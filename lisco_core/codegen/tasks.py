"""Chooses the parts of a problem that are worth code of their own."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Integers, Mask
from lisco_core.codegen.elimination import QUAD
from lisco_core.codegen.jit import native_width
from lisco_core.codegen.opcodes import PRODUCTS
from lisco_core.core.structs import Struct

# In operations, of which LLVM translates about 20,000 in a second. Beyond the second, loops do the rest.
_QUICK_OPERATIONS, _MOST_OPERATIONS = 150_000, 1_600_000
# Entries in a typical column of L, from which the kernels' vector loops beat straight scalar code.
_LONG_TO_FACTORISE, _LONG_TO_SUBSTITUTE = 24, 48
_WORTH_SHORTENING = 0.9  # the share of the entries that a model keeps, at most


class CodegenTask(NamedTuple):
    routine: str  # a function of ``routines``
    arguments: tuple[Any, ...]
    operations: float
    array: "weakref.ref[Integers]"  # where its address goes
    places: Any


def by_duration(orders: list[CodegenTask]) -> tuple[list[CodegenTask], list[CodegenTask]]:
    """Those that are made within seconds, and those that may take a minute."""
    quick, slow, total = list[CodegenTask](), list[CodegenTask](), 0.0
    for order in sorted(orders, key=lambda each: each.operations):
        total += order.operations
        if total <= _MOST_OPERATIONS:
            (quick if total <= _QUICK_OPERATIONS else slow).append(order)
    return quick, slow


def for_tape(tape: Struct) -> list[CodegenTask]:
    """Programs with a product gain little, and so do long sums that only copy their terms."""
    alike: dict[tuple[int, ...], list[int]] = {}
    for k, fields in enumerate(tape.steps.tolist()):
        alike.setdefault(tuple(fields), []).append(k)
    orders = []
    for fields, rows in alike.items():
        (is_sum, first, end, count, _), step = fields, np.array(fields)
        where = weakref.ref(tape.code), rows
        if is_sum and (count < 4000 or end - first > 1.2 * count):
            orders.append(CodegenTask("sums", (step, tape.indices, tape.numbers), 2 * (end - first) + count, *where))
        elif not is_sum and not np.isin(tape.instructions[first:end, 0], PRODUCTS).any():
            arguments = step, tape.instructions, tape.numbers, native_width()
            orders.append(CodegenTask("program", arguments, 1.5 * (end - first), *where))
    return orders


def for_factor(pattern: Struct, kept: Mask | None = None) -> list[CodegenTask]:
    """The pattern's code, or its short code, which is for the ``kept`` unknowns alone."""
    n = pattern.size
    factorise, substitute = (
        weakref.ref(getattr(pattern, name + "_reduced" * (kept is not None))) for name in ("factorise", "substitute")
    )
    counts = np.ones(n, bool) if kept is None else kept
    column = np.repeat(pattern.order, np.diff(pattern.column_start))
    lengths = np.bincount(column[counts[column] & counts[pattern.unknown]], minlength=n).astype(float)
    squares, entries, columns, orders = lengths @ lengths, lengths.sum(), counts.sum(), list[CodegenTask]()
    if kept is not None and entries + columns > _WORTH_SHORTENING * (len(column) + n):
        return []
    arguments = pattern.column_start, pattern.row, pattern.order, counts
    if squares <= _LONG_TO_FACTORISE * entries:
        rows, lanes = np.divmod(pattern.sources[:, 1], QUAD)
        lefts = np.repeat(pattern.panels[:-1, 0], np.diff(pattern.panels[:, 2]))
        given = np.column_stack([pattern.sources[:, 0], rows, lefts + lanes])
        orders.append(CodegenTask("factorisation", (*arguments, given), squares + 4 * entries, factorise, 0))
    if squares <= _LONG_TO_SUBSTITUTE * entries:
        orders.append(CodegenTask("substitution", arguments, 5 * (entries + columns), substitute, 0))
    return orders
