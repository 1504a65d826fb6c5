"""The factorisation's kernels, callable from Python."""

from lisco_core.solving.kernels.jit import entry
from lisco_core.solving.kernels.ldl import factorise, substitute


@entry
def factorise_and_solve(pattern, factor, entries, added, b, is_short=False):
    positive = factorise(pattern, factor, entries, added, is_short)
    substitute(pattern, factor, b)
    return positive
