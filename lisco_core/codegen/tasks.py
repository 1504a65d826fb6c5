"""Chooses the parts of a problem that are worth code of their own."""

import os
import weakref
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Integers, Mask
from lisco_core.codegen.jit import native_width
from lisco_core.codegen.opcodes import PRODUCTS
from lisco_core.codegen.sums import read_terms
from lisco_core.core.structs import Struct

# In operations, of which LLVM translates about 20,000 in a second. Beyond the second, loops do the rest.
_QUICK_OPERATIONS, _MOST_OPERATIONS = 150_000, 1_600_000
# Entries in a typical column of L, from which the kernels' vector loops beat straight scalar code.
_LONG_TO_FACTORISE, _LONG_TO_SUBSTITUTE = 24, 48
_WORTH_SHORTENING = 0.9  # the share of the entries that a model keeps, at most
_MOST_TERMS = int(os.environ.get('SUMS', 10000))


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
    """Programs with a product gain little, and so do sums that are many or adjacent."""
    tasks = []
    for k, step in enumerate(tape.steps):
        (is_sum, first, end, count), where = step.tolist(), (weakref.ref(tape.code), k)
        if is_sum and (terms := read_terms(step, tape.indices).shape[1]) <= min(end - first, _MOST_TERMS):
            tasks.append(CodegenTask("sums", (step, tape.indices, tape.numbers), 2 * terms + count, *where))
        elif not is_sum and not np.isin(tape.instructions[first:end, 0], PRODUCTS).any():
            arguments = step, tape.instructions, tape.numbers, native_width()
            tasks.append(CodegenTask("program", arguments, 1.5 * (end - first), *where))
    return tasks


def for_factor(ldl: Struct) -> list[CodegenTask]:
    """Straight code beats the core's loops while it stays in the nearer caches. Tiles have no use for it."""
    structure, tasks = (ldl.unknown, ldl.runs, ldl.row, ldl.postorder), []
    if not ldl.panel_count and ldl.products <= int(os.environ.get("MOST", 60000)):
        tasks.append(CodegenTask("factorisation", (*structure, ldl.sources), 2 * ldl.products + 4 * ldl.entries, weakref.ref(ldl.factorise), 0))
    if not ldl.panel_count and ldl.entries <= int(os.environ.get("MOSTS", 20000)):
        tasks.append(CodegenTask("substitution", structure, 5 * ldl.size, weakref.ref(ldl.substitute), 0))
    return tasks
