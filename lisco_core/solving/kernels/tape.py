"""Tapes: the problem's functions as data.

Each function is a list of steps, and each step names the code that does it: at first the interpreter's, later the
problem's own. ``machine.opcodes`` describes steps and instructions.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from lisco_core.arrays import Array, Integers
from lisco_core.solving.kernels.dense import Matrices, add_both_ways, add_product
from lisco_core.solving.kernels.jit import entry, kernel
from lisco_core.solving.kernels.vectors import copy

Indices = NDArray[np.uint32]  # unsigned, which spares the check for negative indices


class Tape(NamedTuple):
    """Several vector functions of one input."""

    steps: Integers  # a row for each, which begins with the address of its code
    functions: Integers  # the first step of each, and the end of the last
    instructions: Indices
    indices: Indices
    numbers: Array


class LinearPart(NamedTuple):
    """Dense linear terms that are left off a tape, because a matrix product is far quicker."""

    matrices: Matrices
    corners: Integers  # (matrices, 2): first output, first input
    mirrored: Array  # a block whose transpose is a block too, as in any KKT matrix
    span: tuple[int, int, int, int]  # its first and end row, and first and end column


@intrinsic
def call(typing_context: Any, address: Any, arrays: Any) -> Any:
    """Call the code at an address with a pointer to each of a tuple of contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arrays, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in given]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.int64, arrays), generate


@kernel
def run(tape: Tape, function: int, v: Array, result: Array) -> None:
    """Evaluate one function of the tape. The inputs are at the head of the values ``v``."""
    for k in range(tape.functions[function], tape.functions[function + 1]):
        step = tape.steps[k]
        call(step[0], (step, tape.instructions, tape.indices, tape.numbers, v, result))


@kernel
def add_linear_part(linear: LinearPart, values: Any, results: Any, lanes: Indices) -> None:
    for k in range(len(linear.corners)):
        add_product(linear.matrices, k, values, linear.corners[k, 1], results, linear.corners[k, 0], lanes)
    top, bottom, left, right = linear.span
    if top < bottom:
        for lane in lanes:
            z, result = values[lane], results[lane]
            add_both_ways(linear.mirrored, z[left:right], z[top:bottom], result[top:], result[left:])


@entry
def run_rows(tape: Tape, function: int, values: Array, inputs: Array, results: Array) -> None:
    """One function of the tape for each row of ``inputs``."""
    for i in range(len(inputs)):
        copy(inputs[i], values, inputs.shape[1])
        run(tape, function, values, results[i])
