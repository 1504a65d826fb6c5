"""Sines and cosines of a whole array, in a loop that vectorises. They agree with libm's to the last bit or two."""

import math

import numpy as np
from numpy.typing import NDArray

from lisco_core.solving.kernels.jit import kernel

# π/2 in three parts. The first two have 33 bits, so that their multiples are exact up to _LARGEST.
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
_LARGEST = 1e5
# Taylor's series, highest power first. On ±π/4 what they leave out is below 1e-17.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


@kernel
def _series(c: tuple[float, ...], x: float) -> float:
    """c[0] x⁷ + ... + c[7], in two halves that run side by side."""
    square = x * x
    high, low = (c[0] * x + c[1]) * square + (c[2] * x + c[3]), (c[4] * x + c[5]) * square + (c[6] * x + c[7])
    return high * square * square + low


@kernel
def sine_in_place(x: NDArray[np.float64], cosine: bool) -> None:
    ordinary = True
    for i in range(len(x)):
        ordinary &= abs(x[i]) < _LARGEST
    if not ordinary:
        for i in range(len(x)):
            x[i] = math.cos(x[i]) if cosine else math.sin(x[i])
        return
    for i in range(len(x)):
        turns = np.rint(x[i] * (2 / math.pi))
        rest = x[i] - turns * _HALF_PI[0] - turns * _HALF_PI[1] - turns * _HALF_PI[2]
        square = rest * rest
        quadrant = np.int32(turns) + cosine
        odd, even = rest + rest * square * _series(_SINE, square), 1 + square * _series(_COSINE, square)
        value = even if quadrant & 1 else odd
        x[i] = -value if quadrant & 2 else value
