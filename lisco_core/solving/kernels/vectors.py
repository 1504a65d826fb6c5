"""Loops over vectors, written so that they vectorise."""

import math
from typing import Any

import numpy as np

from lisco_core.solving.kernels.jit import kernel, vector_kernel

_MAGNITUDE, _FRACTION, _ONE = 2**63 - 1, 2**52 - 1, 1023 << 52
_MOST_FACTORS = 1000  # below 2, whose product is still finite


@kernel
def copy(source: Any, target: Any, count: int) -> None:
    """Slice assignment would allocate, in case the two overlap."""
    for i in range(count):
        target[i] = source[i]


@kernel
def square(x: Any) -> Any:
    """Numba's power is a loop, which keeps the loop around it from vectorising."""
    return x * x


@vector_kernel
def dot(x: Any, y: Any) -> float:
    """In two halves, whose sums do not wait for each other."""
    half = len(x) >> 3 << 2
    first, second, other_x, other_y = 0.0, 0.0, x[half:], y[half:]
    for i in range(half):
        first, second = first + x[i] * y[i], second + other_x[i] * other_y[i]
    for i in range(np.uint64(2 * half), np.uint64(len(x))):
        first += x[i] * y[i]
    return first + second


@kernel
def bits(x: float) -> Any:
    """Those of positive numbers sort as the numbers do, with NaN above infinity. So their maximum never drops one."""
    return np.float64(x).view(np.int64)


@kernel
def from_bits(word: Any) -> Any:
    return np.int64(word).view(np.float64)


@kernel
def magnitude(x: float) -> Any:
    return bits(x) & _MAGNITUDE


@kernel
def largest(x: Any) -> float:
    """The infinity norm, or NaN."""
    top = 0
    for i in range(len(x)):
        top = max(top, magnitude(x[i]))
    return from_bits(top)


@kernel
def way_to_zero(x: Any, step: Any) -> float:
    """The multiple of the step at which the first of these positive numbers vanishes, and 1e9 at most."""
    top = bits(1e-9)
    for i in range(len(x)):
        top = max(top, bits(-step[i] / x[i]))
    return 1 / from_bits(top)


@vector_kernel
def sum_of_logs(x: Any) -> float:
    """From the sum of the exponents and the product of what is left. NaN unless all entries are positive and finite."""
    total, exponents, usable = 0.0, 0, 0
    for first in range(0, len(x), _MOST_FACTORS):
        part, product = x[first : first + _MOST_FACTORS], 1.0
        for i in range(len(part)):
            product *= from_bits(bits(part[i]) & _FRACTION | _ONE)
            exponents += bits(part[i]) >> 52
            usable += (part[i] > 0) & (part[i] < math.inf)
        total += math.log(product)
    return total + (exponents - 1023 * len(x)) * math.log(2) if usable == len(x) else math.nan
