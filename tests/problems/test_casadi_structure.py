"""Calls, products, tables, solves and integrators keep their values and derivatives when they are imported."""

import json

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core import from_casadi
from lisco_core.errors import InvalidInputError
from tests.problems.derivatives import assert_same_derivatives, program


def imported(x, g, spread=(-1, 1), count=4):
    document = json.loads(json.dumps(from_casadi({"x": x, "g": g}, name="it", ubg=0), allow_nan=False))
    points = np.random.default_rng(0).uniform(*spread, (count, x.numel()))
    assert_same_derivatives(program(document), ca.Function("g", [x], [ca.vec(g)]), points)
    return document


def random_function(random, kind, inner=None):
    """Of a vector and a sparse matrix, with a sparse output, a constant one and one that only passes an input on."""
    a, b = kind.sym("a", 3), kind.sym("b", ca.Sparsity.lower(2))
    nodes = [a[0], a[1], a[2], b[0, 0], b[1, 0]]
    for _ in range(40):
        u, v = (nodes[-1 - i] for i in random.integers(5, size=2))
        nodes.append([ca.sin(u) * v, ca.tanh(u + v), u - random.normal() * ca.cos(v)][random.integers(3)])
    result = ca.vertcat(*nodes[-3:])
    if inner:
        result = inner(result, b)[0] + inner(a, 2 * b)[0]
    return ca.Function("sin", [a, b], [result, ca.diag(result[:2]), ca.vertcat(a[1], 2)])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("seed", range(4))
def test_calls_and_maps_stay_calls(kind, seed):
    random, x = np.random.default_rng(seed), ca.MX.sym("x", 9)
    outer = random_function(random, kind, random_function(random, ca.SX))
    b = ca.tril(ca.reshape(x[:4], 2, 2))
    mapped = outer.map(3, ["serial", "thread", "unroll", "serial"][seed])(ca.reshape(x, 3, 3), b)
    chained = outer.mapaccum(3)(x[:3], b)[0]
    summed = outer.map("summed", "serial", 3, [1], [0])(ca.reshape(x, 3, 3), b)[0]
    g = ca.vertcat(*map(ca.vec, (*mapped, chained, summed, outer([1, 2, 3], b)[1])))
    assert imported(x, ca.densify(g))["functions"]


def test_text_does_not_repeat_a_function_for_each_call():
    stage = random_function(np.random.default_rng(0), ca.SX)

    def size(count):
        x = ca.MX.sym("x", 3, count)
        g = stage.map(count)(x, ca.tril(ca.DM.ones(2, 2)))[0]
        return len(json.dumps(from_casadi({"x": x, "g": g}, name="it", ubg=0)))

    assert size(110) - size(10) < 100 * 120


def test_function_that_only_constants_make_importable():
    a, x = ca.SX.sym("a", 2), ca.MX.sym("x")
    long = sum(ca.sin(k * a[0]) for k in range(30))
    stage = ca.Function("stage", [a], [ca.floor(a[1]) * long + ca.if_else(a[1] > 0, ca.log(a[1]), 0)])
    imported(x, ca.vertcat(*(stage(ca.vertcat(x, time)) for time in (0, 1.5, 2.5))))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("is_called", [False, True])
def test_dense_layers_stay_matrices(kind, is_called):
    random, s = np.random.default_rng(1), kind.sym("s", 6)
    A, B, bias = random.normal(size=(40, 6)), random.normal(size=(40, 6)), random.normal(size=40)
    network = ca.Function("network", [s], [0.9 * s + (ca.tanh(A @ s + bias).T @ B).T])
    x = ca.MX.sym("x", 6, 3) if is_called else kind.sym("x", 6, 3)
    g = network(x) if is_called else (ca.tanh(A @ x + bias).T @ B).T
    matrices = imported(ca.vec(x), g)["constants"].values()
    assert sorted(np.shape(matrix) for matrix in matrices if np.ndim(matrix) == 2) == [(6, 40), (40, 6)]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("method", "axes", "options"),
    [
        ("linear", 1, {}),
        ("bspline", 1, {}),
        ("bspline", 1, {"algorithm": "smooth_linear"}),
        ("bspline", 1, {"degree": [5]}),
        ("bspline", 2, {"degree": [3, 1]}),
    ],
)
def test_interpolant_and_its_derivative_inside_and_outside_the_grid(kind, method, axes, options):
    random, x = np.random.default_rng(2), kind.sym("x", axes)
    grid = [np.cumsum(random.uniform(0.3, 1, length)) for length in (8, 5)[:axes]]
    outputs = 1 if "algorithm" in options else 2
    table = ca.interpolant("t1", method, grid, random.normal(size=outputs * 8 * 5 ** (axes - 1)), options)
    g = ca.vertcat(table(x) * x[0], ca.jacobian(table(x), x)[:, 0], table(2 * x))
    assert imported(x, g, (-1, 6), 20)["tables"]


def test_linear_interpolant_of_two_axes_and_its_slopes():
    random, x = np.random.default_rng(3), ca.MX.sym("x", 2)
    table = ca.interpolant("map", "linear", [[0, 1, 3], [0, 2, 3, 4]], random.normal(size=24))
    g, points = ca.vertcat(table(x), ca.vec(ca.jacobian(table(x), x))), random.uniform(-1, 5, (2, 30))
    ours = program(from_casadi({"x": x, "g": g}, name="it", ubg=0))
    np.testing.assert_allclose(ours(points), ca.Function("g", [x], [g])(points), atol=1e-12)


@pytest.mark.parametrize("method", ["linear", "bspline"])
@pytest.mark.parametrize("grid", [[[0, 1, 2, 3.5, 4]], [[0, 1, 2, 4], [0, 2, 3, 4, 5]]])
def test_interpolant_whose_values_are_symbols(method, grid):
    random, count = np.random.default_rng(4), int(np.prod([len(axis) for axis in grid]))
    x = ca.MX.sym("x", len(grid) + count)
    table = ca.interpolant("t", method, grid, 1, {"linear_solver": "qr"} if method == "bspline" else {})
    g, points = table(x[: len(grid)], x[len(grid) :]), random.uniform(-1, 5, (x.numel(), 20))
    ours = program(from_casadi({"x": x, "g": g}, name="it", ubg=0))
    np.testing.assert_allclose(ours(points), ca.Function("g", [x], [g])(points), atol=1e-9)


def test_spline_whose_outer_knots_are_not_repeated():
    x = ca.MX.sym("x")
    g = ca.bspline(x, ca.DM([1, -2, 3, 0.5, 2]), [[0, 1, 2, 3, 4, 5, 6, 7]], [2], 1, {})
    ours, points = program(from_casadi({"x": x, "g": g}, name="it", ubg=0)), np.linspace(-0.95, 8.05, 19)[None]
    np.testing.assert_allclose(ours(points), ca.Function("g", [x], [g])(points), atol=1e-10)


@pytest.mark.parametrize("rows", [2, 5])
def test_solves_and_inverses(rows):
    x = ca.MX.sym("x", rows)
    A = np.roll(4 * np.eye(rows), 1, axis=0) + x @ ca.sin(2 * x).T
    lower = ca.tril(A, False)
    solved = [ca.solve(A, x), ca.solve(A, x, "lapacklu"), ca.inv(A)[:, 0], ca.mrdivide(x.T, A).T]
    solved += [ca.solve(lower + 3 * ca.MX.eye(rows), x), ca.logsumexp(x)]
    imported(x, ca.vertcat(*solved, ca.jtimes(solved[0], x, x, True)), (-0.5, 0.5))
    unit = ca.solve(ca.MX.eye(rows) - lower, x)  # CasADi differentiates this form wrongly, so it is multiplied back
    ours = program(from_casadi({"x": x, "g": unit - lower @ unit}, name="it", ubg=0))
    assert_same_derivatives(ours, ca.Function("g", [x], [x]), [np.linspace(-0.4, 0.3, rows)])


def test_solve_with_a_large_constant_matrix():
    x, A = ca.MX.sym("x", 30), np.random.default_rng(5).normal(size=(30, 30))
    imported(x, ca.sin(ca.solve(ca.MX(ca.DM(A)), x, "qr")), count=1)


def test_rk_integrator_with_time_controls_quadratures_and_a_grid():
    s, p, u, t = ca.SX.sym("s", 2), ca.SX.sym("p"), ca.SX.sym("u"), ca.SX.sym("t")
    dae = {"x": s, "p": p, "u": u, "t": t, "ode": ca.vertcat(s[1], u * t - p * ca.sin(s[0])), "quad": s[0] ** 2}
    flow, x = ca.integrator("flow", "rk", dae, 0.5, [0.7, 1.2], {"number_of_finite_elements": 5}), ca.MX.sym("x", 5)
    end = flow(x0=x[:2], p=x[2], u=x[3:].T)
    assert imported(x, ca.vertcat(ca.vec(end["xf"]), ca.vec(end["qf"])))["functions"]


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_collocation_integrator_gives_ipopt_s_solution(scheme):
    s, z, u = ca.SX.sym("s"), ca.SX.sym("z"), ca.SX.sym("u")
    dae = {"x": s, "z": z, "p": u, "ode": 30 * (z - s), "alg": z + z**3 - u + s, "quad": (s - 1) ** 2}
    flow = ca.integrator(
        "flow", "collocation", dae, 0, 0.5, {"number_of_finite_elements": 2, "collocation_scheme": scheme}
    )
    x, p = ca.MX.sym("x", 2, 3), ca.MX.sym("p")
    ends = flow.map(3)(x0=ca.horzcat(p, x[0, :2]), p=x[1, :])
    cost = ca.sum2(ends["qf"]) + 0.01 * ca.sumsqr(x) + 0.1 * ends["zf"][-1]
    nlp = {"x": ca.vec(x), "p": p, "f": cost, "g": (x[0, :] - ends["xf"]).T}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    expected = ca.nlpsol("reference", "ipopt", nlp, quiet)(p=0.2, lbg=0, ubg=0)
    answer = lisco_core.load(from_casadi(nlp, name="it", lbg=0, ubg=0)).solve({"p": 0.2}, tolerance=1e-9)
    assert answer.primal["x"] == approx(expected["x"].nonzeros(), abs=1e-6)
    assert answer.dual["constraints"]["g"] == approx(expected["lam_g"].nonzeros(), abs=1e-6)


def test_what_stays_refused_names_the_way_out():
    x, y, s = ca.MX.sym("x", 30), ca.MX.sym("y"), ca.SX.sym("s", 2)
    root = ca.rootfinder("root", "newton", {"x": s[0], "p": s[1], "g": s[0] ** 3 - s[1]})
    flow = ca.integrator("flow", "rk", {"x": y, "ode": -y}, 0, 1)

    class Outside(ca.Callback):
        def eval(self, arguments):
            return arguments

    outside = Outside()
    outside.construct("outside", {})
    refused = {
        "flow.*its own steps.*'collocation'": ca.integrator("flow", "cvodes", {"x": y, "ode": -y}, 0, 1)(x0=x[0])["xf"],
        "root.*an equality in g": root(1, x[0]),
        "outside.*sample it into an interpolant": outside(x[0]),
        "is differentiated": ca.jacobian(flow(x0=x[0])["xf"], x)[0],
        "3 axes": ca.interpolant("cube", "linear", [[0, 1]] * 3, range(8))(x[:3]),
        "grid is an argument": ca.interpolant("t", "linear", [3], 1)(x[0], x[1:4], x[4:7]),
        "without the option inline": ca.interpolant("t", "linear", [[0, 1, 2]], [0, 1, 4], {"inline": True})(x[0]),
        "A @ y == b": ca.solve(x @ x.T + ca.MX.eye(30), x, "qr")[0],
    }
    for words, f in refused.items():
        with pytest.raises(InvalidInputError, match=words):
            from_casadi({"x": x, "f": f}, name="refused")
