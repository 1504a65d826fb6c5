"""Random CasADi expressions that between them use every operation that a tape has."""

import casadi as ca
import numpy as np

from lisco_core.problems import calls
from lisco_core.problems.nlp import Nlp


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


def random_functions(seed, rounds=3):
    """Inputs, and three functions of them that share subexpressions."""
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 6)
    nodes = list(x.nonzeros())
    nodes = [ca.SX(node) for node in nodes]
    results = []
    for k in np.tile(random.permutation(len(BUILDERS)), rounds):
        a, b = (nodes[i] for i in random.choice(len(nodes), 2, replace=False))
        results.append(BUILDERS[k](a, b))
        nodes.append(ca.sin(results[-1]) + random.normal() * x[int(random.integers(6))])
    return x, [ca.vertcat(*results[i::3], x[i], 1.5) for i in range(3)]


def nlp_of(w, p, objective, body):
    """An Nlp whose rows are body = 0, without bounds."""
    n, m, unknown = w.numel(), body.numel(), np.full(p.numel(), np.nan)
    sides, bounds = (ca.SX.zeros(m), ca.SX.zeros(m)), (np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n))
    return Nlp("test", w, p, ca.SX(objective), False, ca.densify(body), *sides, *bounds, *[unknown] * 3, (), (), ())


def stage_of_every_operation(seed):
    x, functions = random_functions(seed)
    return x, ca.vertcat(*functions)


def stage_with_network_and_tables(seed):
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 6)
    layer = ca.vertcat(x, ca.sin(x))
    for shape in ((30, 12), (21, 30), (10, 21)):
        layer = ca.tanh(calls.product(random.normal(size=shape) / 3, layer) + random.normal(size=shape[0]))
    grids = [np.sort(random.uniform(-2, 2, count)) for count in (9, 6)]
    line = calls.Table.linear(grids[:1], random.normal(size=9))
    surface = calls.Table.bspline(grids, np.sin(np.add.outer(*grids)))
    return x, ca.vertcat(layer, line(x[0] * x[1]) * x[2], surface(x[3], layer[0]), surface(x[4], x[5], orders=(1, 0)))


def repeated_problem(make_stage, seed, stages=11, as_calls=True):
    """Overlapping stages with constants of their own, of which the first has parameters for some variables."""
    random = np.random.default_rng(seed)
    x, outputs = make_stage(seed)
    stage = calls.Subroutine(x, outputs) if as_calls else ca.Function("stage", [x], [outputs])
    w, p = ca.SX.sym("w", 3 * stages), ca.SX.sym("p", 3)
    chain, heavy = ca.vertcat(p, w), p[0]
    for k in range(20):
        heavy = ca.cos(heavy) * p[k % 3]
    objective, rows = ca.dot(ca.DM(random.normal(size=w.numel())), w), []
    for k in range(stages):
        result = stage(chain[3 * k : 3 * k + 6] * random.uniform(0.5, 1))
        objective += random.normal() * result[0] + heavy * result[1] + (w[3 * k] - p[1]) ** 2
        rows.append(result[2:] - 2 * w[3 * k + 1] + heavy)
    return nlp_of(w, p, objective, ca.vertcat(*rows))
