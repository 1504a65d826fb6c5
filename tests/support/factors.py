"""The factorisation's kernels, callable from Python."""

from lisco_core.solving.kernels.jit import entry
from lisco_core.solving.kernels.ldl import factorise, substitute


@entry
def factorise_and_solve(pattern, factor, b):
    positive = factorise(pattern, factor)
    substitute(pattern, factor, b)
    return positive
