"""Tapes against CasADi and libm, and the repeats that recording finds."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lisco_core.codegen.opcodes import FAST, Op, Step
from lisco_core.codegen.tape import Recorded
from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.problems import calls
from lisco_core.solving.kkt import Kkt
from tests.support.expressions import (
    nlp_of,
    repeated_problem,
    stage_of_every_operation,
    stage_with_network_and_tables,
)

NO_PARAMETERS = ca.SX(0, 1)


def slopes_in_p(kkt, z, p):
    """Of the conditions and the objective, along the chain that lisco.h describes."""
    by_p = kkt.differentiable.by_p
    chain = np.eye(by_p.first_row + kkt.nz + 1, kkt.np)
    for row, column, slope in zip(
        by_p.row, by_p.column, Recorded(by_p.tape, [], 0).batch(0, np.c_[z, p])[0], strict=True
    ):
        chain[row] += slope * chain[column]
    return chain[by_p.first_row :]


def assert_equals_casadi(kkt, reference, points=None):
    """Values, gradients, Hessians, products with them and slopes in p, against CasADi's of ``reference``."""
    y = ca.SX.sym("y", reference.body.numel())
    z = ca.vertcat(reference.w, y)
    conditions = ca.vertcat(ca.gradient(reference.objective + ca.dot(y, reference.body), reference.w), reference.body)
    theirs = ca.Function("f", [z, reference.p], [reference.objective, conditions, ca.jacobian(conditions, z)])
    by_p = ca.Function(
        "by_p", [z, reference.p], [ca.jacobian(ca.vertcat(conditions, reference.objective), reference.p)]
    )
    random = np.random.default_rng(0)
    for k in range(3 if points is None else len(points)):
        z, p, v = (random.normal(size=(1, size)) for size in (kkt.nz, kkt.np, kkt.nz))
        z[0, : kkt.nw] = z[0, : kkt.nw] if points is None else points[k]
        objective, conditions, matrix = (each.full() for each in theirs(z, p))
        assert np.isfinite(matrix).all()
        close = {"rtol": 1e-8, "atol": 1e-11 * (1 + abs(matrix).max())}
        assert_allclose(kkt.objective_at(z, p), objective[0], **close)
        assert_allclose(kkt.conditions_at(z, p), conditions.T, **close)
        assert_allclose(kkt.symmetric(kkt.entries(z, p)[0]).toarray(), matrix, **close)
        for with_hessian in (True, False):
            matrix[: kkt.nw, : kkt.nw] *= with_hessian
            inputs, recorded = np.c_[z, p, v], kkt.product(with_hessian)
            product = recorded.batch(0, inputs)[0]
            for top, left, block in recorded.blocks:
                product[top : top + len(block)] += block @ inputs[0, left : left + block.shape[1]]
            assert_allclose(product, matrix @ v[0], **close)
        expected = by_p(z, p).full()
        assert_allclose(slopes_in_p(kkt, z, p), expected, rtol=1e-8, atol=1e-11 * (1 + abs(expected).max(initial=0)))


def instances(kkt):
    """Of each program for the conditions."""
    return sorted(kkt.tape.steps[: kkt.tape.functions[1] - 1, Step.COUNT].tolist())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make_stage", [stage_of_every_operation, stage_with_network_and_tables])
def test_patterns_equal_casadi_on_the_problem_written_out(make_stage, seed):
    kkt = Kkt(repeated_problem(make_stage, seed, stages=5, as_calls=seed % 2))
    with calls.written_out():
        assert_equals_casadi(kkt, repeated_problem(make_stage, seed, stages=5))
    assert max(instances(kkt)) >= 4
    used = set(kkt.tape.instructions[:, 0].tolist())
    if make_stage is stage_of_every_operation:
        assert all(used & {op, FAST.get(op)} for op in Op if op <= Op.NOT and op not in (Op.ADD, Op.SUB, Op.MUL))
    else:
        assert used >= {Op.PRODUCT, Op.FAST_PRODUCT, Op.LOCATE, Op.FETCH}


@pytest.mark.parametrize("as_calls", [True, False])
def test_more_stages_add_no_instruction(as_calls):
    short, long = (Kkt(repeated_problem(stage_with_network_and_tables, 0, n, as_calls)) for n in (6, 30))
    assert len(long.tape.instructions) == len(short.tape.instructions)


@pytest.mark.parametrize("method", ["linear", "bspline"])
@pytest.mark.parametrize("axes", [1, 2])
def test_tables_equal_casadi_on_and_off_the_grid(method, axes):
    random = np.random.default_rng(axes)
    grids = [np.cumsum(random.uniform(0.2, 1, 7 + 10 * axis)) - 2 for axis in range(axes)]
    values, x = random.normal(size=[len(grid) for grid in grids]), ca.SX.sym("x", axes)
    ours, theirs = getattr(calls.Table, method)(grids, values), ca.interpolant("t", method, grids, values.ravel("F"))
    points = np.r_[random.uniform(-4, 9, (40, axes)), [[grid[k] for grid in grids] for k in (0, 3, -1)]]
    kkt = Kkt(nlp_of(x, NO_PARAMETERS, ours(*ca.vertsplit(x)), ca.SX(0, 1)))
    if (method, axes) != ("linear", 2):
        assert_equals_casadi(kkt, nlp_of(x, NO_PARAMETERS, theirs(x), ca.SX(0, 1)), points)
        return
    # CasADi leaves out the mixed second derivative of a bilinear table, so that is checked by differences.
    slopes, p = ca.Function("slopes", [x], [ca.gradient(theirs(x), x)]), np.zeros((len(points), 0))
    assert_allclose(kkt.objective_at(points, p), theirs(points.T).full()[0], atol=1e-11)
    assert_allclose(kkt.conditions_at(points, p), slopes(points.T).full().T, atol=1e-11)
    mixed = (slopes((points + np.array([0, 1e-5])).T) - slopes(points.T)).full()[0] / 1e-5
    assert_allclose(kkt.entries(points, p)[:, 0], mixed, atol=1e-7)


def test_dense_quadratics_need_no_program():
    random, x = np.random.default_rng(0), ca.SX.sym("x", 30)
    q, a = random.normal(size=(2, 30, 30))

    def problem():
        return nlp_of(x, NO_PARAMETERS, ca.dot(x, calls.product(q, x)), calls.product(a, x) - 1)

    kkt = Kkt(problem())
    assert instances(kkt) == []
    assert len(kkt.dense_blocks) == 3
    with calls.written_out():
        assert_equals_casadi(kkt, problem())


def test_overlapping_collocation_is_cut_into_links():
    x, step = ca.SX.sym("x", 2, 61), ca.SX.sym("step")

    def rates(s):
        return ca.vertcat(s[1] * ca.cos(s[0] + s[1]), ca.sin(s[0]) * ca.exp(-s[0] * s[1] / 9))

    ends, rows = [rates(x[:, k]) for k in range(61)], []
    for k in range(60):
        middle = rates((x[:, k] + x[:, k + 1]) / 2 + step / 8 * (ends[k] - ends[k + 1]))
        rows.append(x[:, k + 1] - x[:, k] - step / 6 * (ends[k] + 4 * middle + ends[k + 1]))
    nlp = nlp_of(ca.vertcat(step, ca.vec(x)), NO_PARAMETERS, step, ca.vertcat(*rows))
    kkt = Kkt(nlp)
    assert max(instances(kkt)) > 50
    assert_equals_casadi(kkt, nlp)


def test_a_factor_on_a_long_sum_does_not_tie_its_terms():
    x, p = ca.SX.sym("x", 41), ca.SX.sym("p")
    costs = x[40] / 40 * (3 - ca.sum1(ca.sin(x[1:40] * x[:39]))) - ca.sumsqr(x - 1) / p
    nlp = nlp_of(x, p, 2 * costs + x[0], ca.vertcat(x[1] * x[0], ca.sum1(x)))
    kkt = Kkt(nlp)
    assert sum(count >= 39 for count in instances(kkt)) == 2
    assert_equals_casadi(kkt, nlp)


def test_calls_nest_deeply():
    def problem():
        x, p = ca.SX.sym("x", 40), ca.SX.sym("p", 40)
        inner = calls.Subroutine(x, ca.sin(x))
        for _ in range(30):
            inner = calls.Subroutine(x, inner(x)[::-1] * 0.9 + p)
        return nlp_of(x, p, ca.dot(inner(x), inner(2 * x) + inner(x + p)), ca.SX(0, 1))

    kkt = Kkt(problem())
    with calls.written_out():
        flat = problem()
    assert_equals_casadi(kkt, flat)


def values_of(function, points):
    x = ca.SX.sym("x", points.shape[1])
    kkt = Kkt(nlp_of(x, NO_PARAMETERS, function(x), ca.SX(0, 1)))
    return kkt.objective_at(points, np.zeros((len(points), 0)))


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "tanh"])
def test_our_own_functions_equal_libm_at_every_size(name):
    sizes = np.logspace(-300, 20, 4000) * np.resize([1, -1], 4000)
    lines = [np.linspace(-end, end, 4001) for end in (3, 750, 9e4)]
    points = np.r_[sizes, np.arange(-2000, 2000) * np.pi / 2, *lines, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points)
    tiny = 1e-30 if name in ("sin", "cos") else 1e-323
    assert_allclose(values_of(getattr(ca, name), points[:, None]), expected, rtol=5e-16, atol=tiny)


@pytest.mark.parametrize("function", [ca.fmax, ca.fmin])
def test_maximum_drops_a_nan_as_casadi_does_but_has_no_slope_there(function):
    x, points = ca.SX.sym("x", 2), np.array([[np.nan, 1], [1, np.nan]])
    kkt = Kkt(nlp_of(x, NO_PARAMETERS, function(x[0], x[1]), ca.SX(0, 1)))
    assert kkt.objective_at(points, np.zeros((2, 0))).tolist() == [function(*point) for point in points] == [1, 1]
    assert np.isnan(kkt.conditions_at(points, np.zeros((2, 0)))).all()


def test_undefined_slopes_stay_out_of_parameters_and_of_branches_not_taken():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    chain = ca.vertcat(p[0], x)
    roots = ca.sum1(ca.sqrt(chain[:3]) * chain[1:]) + x[0] ** p[1]
    kkt = Kkt(nlp_of(x, p, roots + ca.if_else(x[1] > 5, ca.sqrt(x[1] - 5) * ca.sqrt(x[1] - 6), 0), ca.SX(0, 1)))
    z, p = np.array([[1.0, 4, 2]]), np.array([[0.0, 2]])
    assert_allclose(kkt.conditions_at(z, p), [[4, 1.5, 2]])
    hessian = np.array([[1, 0.5, 0], [0.5, -1 / 16, 0.25], [0, 0.25, 0]])
    assert_allclose(kkt.symmetric(kkt.entries(z, p)[0]).toarray(), hessian)
    assert_allclose(kkt.product().batch(0, np.c_[z, p, np.ones((1, 3))])[0], hessian.sum(axis=1))


def test_large_multiples_of_small_differences_stay_exact():
    x, c = ca.SX.sym("x", 2), 12345.678
    nlp = nlp_of(x, NO_PARAMETERS, 1e8 / 3 * (x[0] - c) ** 2, 1e9 / 7 * (x[0] - x[1]))
    step = np.spacing(c)
    conditions = Kkt(nlp).conditions_at(np.array([[c + step, c, 0]]), np.zeros((1, 0)))
    assert_allclose(conditions, [[2e8 / 3 * step, 0, 1e9 / 7 * step]], rtol=1e-12)


def test_unknown_operation_is_refused_by_name():
    with pytest.raises(InvalidInputError, match="OP_FLOOR"):
        values_of(ca.floor, np.zeros((1, 1)))


def test_derivatives_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setenv("LISCO_MAX_OPERATIONS", "1000")
    with pytest.raises(LimitError, match="LISCO_MAX_OPERATIONS"):
        values_of(lambda x: ca.sqrt(ca.sumsqr(x)), np.zeros((1, 500)))
