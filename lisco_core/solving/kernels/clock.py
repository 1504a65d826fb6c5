"""A monotonic clock that compiled code can read without the interpreter."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def now(typing_context: Any) -> Any:
    """Seconds, from ``clock_gettime``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32, double = ir.IntType(32), ir.DoubleType()
        reading = cgutils.alloca_once(builder, ir.LiteralStructType([ir.IntType(64)] * 2))
        prototype = ir.FunctionType(int32, [int32, reading.type])
        function = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
        builder.call(function, [int32(time.CLOCK_MONOTONIC), reading])
        seconds, nanoseconds = (
            builder.sitofp(builder.extract_value(builder.load(reading), i), double) for i in range(2)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, double(1e-9)))

    return types.float64(), generate
