"""A monotonic clock that compiled code can read without the interpreter's lock, on any system."""

import ctypes
import sys
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# The C function behind ``time.perf_counter``. The public one fills in its nanoseconds, and the older returns them.
_IS_PUBLIC = sys.version_info >= (3, 13)
_READ = ctypes.pythonapi["PyTime_PerfCounterRaw" if _IS_PUBLIC else "_PyTime_GetPerfCounter"]
llvm.add_symbol("lisco_clock", ctypes.cast(_READ, ctypes.c_void_p).value)


@intrinsic
def now(typing_context: Any) -> Any:
    """Seconds, as ``time.perf_counter`` counts them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int64, double = ir.IntType(64), ir.DoubleType()
        prototype = ir.FunctionType(ir.IntType(32), [int64.as_pointer()]) if _IS_PUBLIC else ir.FunctionType(int64, [])
        function = cgutils.get_or_insert_function(builder.module, prototype, "lisco_clock")
        if _IS_PUBLIC:
            reading = cgutils.alloca_once(builder, int64)
            builder.call(function, [reading])
            nanoseconds = builder.load(reading)
        else:
            nanoseconds = builder.call(function, [])
        return builder.fmul(builder.sitofp(nanoseconds, double), double(1e-9))

    return types.float64(), generate
