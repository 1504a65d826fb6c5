"""Random CasADi expressions that between them use every operation that a tape has."""

import casadi as ca
import numpy as np

from lisco_core.solving.kernels.tape import Op


def _inside(a):
    return 0.9 * ca.tanh(a)


BUILDERS = [
    *(lambda a, b, f=f: f(a) for f in (ca.sin, ca.cos, ca.atan, ca.tanh, ca.asinh, ca.erf, ca.fabs, ca.sign)),
    *(lambda a, b, f=f: f(_inside(a)) for f in (ca.tan, ca.asin, ca.acos, ca.atanh, ca.sinh, ca.cosh)),
    *(lambda a, b, f=f: f(_inside(a)) for f in (ca.exp, ca.expm1, ca.log1p)),
    *(lambda a, b, f=f: f(2 + a * a) for f in (ca.log, ca.sqrt, ca.acosh, lambda a: 1 / a, lambda a: a**-0.3)),
    *(ca.plus, ca.minus, ca.times, ca.atan2, ca.hypot, ca.copysign, ca.fmin, ca.fmax, ca.lt, ca.le),
    lambda a, b: -a,
    lambda a, b: 2 * a,
    lambda a, b: a / (1 + b * b),
    lambda a, b: (1 + a * a) ** _inside(b),
    lambda a, b: a * ca.sin(b) + b,
    lambda a, b: a * ca.cos(b) - b,
    lambda a, b: b - a * ca.tanh(b),
    lambda a, b: ca.eq(ca.sign(a), ca.sign(b)),
    lambda a, b: ca.ne(ca.sign(a), ca.sign(b)),
    lambda a, b: ca.logic_and(a < 0.2, b < 0.2),
    lambda a, b: ca.logic_or(a < 0.2, b < 0.2),
    lambda a, b: ca.if_else(ca.logic_not(a < 0.2), a, b),
]


def random_functions(seed):
    """Inputs, and three functions of them that share subexpressions."""
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 6)
    nodes = list(x.nonzeros())
    nodes = [ca.SX(node) for node in nodes]
    results = []
    for k in np.tile(random.permutation(len(BUILDERS)), 3):
        a, b = (nodes[i] for i in random.choice(len(nodes), 2, replace=False))
        results.append(BUILDERS[k](a, b))
        nodes.append(ca.sin(results[-1]) + random.normal() * x[int(random.integers(6))])
    return x, [ca.vertcat(*results[i::3], x[i], 1.5) for i in range(3)]


def assert_uses_every_operation(tape):
    assert set(tape.groups[:, 0].tolist()) == {int(op) for op in Op}
