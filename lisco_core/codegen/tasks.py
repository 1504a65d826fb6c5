"""Chooses the parts of a problem that are worth code of their own."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Integers
from lisco_core.codegen.jit import native_width
from lisco_core.codegen.opcodes import PRODUCTS
from lisco_core.codegen.sums import read_terms
from lisco_core.core.structs import Struct

OPERATIONS_PER_SECOND = 20_000  # that LLVM translates
_QUICK_OPERATIONS = 150_000
_MOST_OPERATIONS = 1_600_000  # the interpreter does the rest

# Straight code beats the core's loops only while it stays in the nearer caches.
_MOST_TERMS = 10_000  # in sums
_MOST_PRODUCTS = 20_000  # in a factorisation
_MOST_ENTRIES = 10_000  # in a substitution


class CodegenTask(NamedTuple):
    routine: str  # a function of ``unroll``
    arguments: tuple[Any, ...]
    operations: float
    array: "weakref.ref[Integers]"  # where its address goes
    place: int = 0


def by_duration(tasks: list[CodegenTask]) -> tuple[list[CodegenTask], list[CodegenTask]]:
    """Those that are done within seconds, and those that may take a minute."""
    quick: list[CodegenTask] = []
    slow: list[CodegenTask] = []
    total = 0.0
    for task in sorted(tasks, key=lambda each: each.operations):
        total += task.operations
        if total <= _MOST_OPERATIONS:
            (quick if total <= _QUICK_OPERATIONS else slow).append(task)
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
    """Tiles have no use for it."""
    if ldl.panel_count:
        return []
    structure, tasks = (ldl.unknown, ldl.runs, ldl.row, ldl.postorder), []
    if ldl.products <= _MOST_PRODUCTS:
        operations = 2 * ldl.products + 4 * ldl.entries
        tasks.append(CodegenTask("factorisation", (*structure, ldl.sources), operations, weakref.ref(ldl.factorise)))
    if ldl.entries <= _MOST_ENTRIES:
        tasks.append(CodegenTask("substitution", structure, 5 * ldl.size, weakref.ref(ldl.substitute)))
    return tasks
