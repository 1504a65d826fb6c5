"""An imported problem has CasADi's own values, solution and multipliers."""

import json

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core import from_casadi
from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}}


def solve(document, **parameters):
    answer = lisco_core.load(json.loads(json.dumps(document, allow_nan=False))).solve(parameters, tolerance=1e-9)
    assert answer.status == "solved", answer.message
    return answer


def values_after_import(x, g, points):
    nlp = build_nlp(from_casadi({"x": x, "g": g}, name="graph", ubg=0))
    return ca.Function("ours", [nlp.w], [nlp.body])(points).full(), ca.Function("g", [x], [g])(points).full()


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_duals_equal_lam_g_and_lam_x(kind):
    x, p = kind.sym("v", 4), kind.sym("q", 2)
    g = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p[0], x[1] - x[2], x[0], x[3])
    nlp = {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + p[1] * x[2], "g": g}
    limits = {"lbg": [25, 0, -1, -ca.inf, -ca.inf], "ubg": [ca.inf, 0, 0.5, 9, ca.inf]}
    limits |= {"lbx": 1, "ubx": ca.DM([5, 5, 5, ca.inf]), "x0": np.array([1, 5, 5, 1])}
    expected = ca.nlpsol("reference", "ipopt", nlp, QUIET)(p=[40, 1], **limits)
    document = from_casadi(nlp, name="mine", p_lower=[39, 0], p_upper=41, **limits)
    answer = solve(document, p=[40, 1])
    assert answer.primal["x"] == approx(expected["x"].nonzeros(), abs=1e-7)
    assert answer.dual["constraints"]["g"] == approx(expected["lam_g"].nonzeros(), abs=1e-7)
    assert answer.dual["bounds"]["x"] == approx(expected["lam_x"].nonzeros(), abs=1e-7)
    assert document["parameters"] == {"p": {"shape": [2], "lower": [39, 0], "upper": 41}}


@pytest.fixture
def model():
    opti = ca.Opti()
    X, t, P, cap = opti.variable(2, 3), opti.variable(), opti.parameter(2, 3), opti.parameter()
    opti.minimize(ca.sumsqr(X - P) + (t - 4) ** 2)
    tie = X[:, 0] == P[:, 1]
    opti.subject_to([X[0, 2] <= cap, tie, opti.bounded(-cap, t + X[0, 1], cap), X[1, 2] >= 7, X[1, 1] >= t])
    opti.set_initial(X, [[1, 2, 3], [4, 5, 6]] * np.ones((2, 3)))
    opti.set_value(P, np.array([[1, 2, 3], [4, 5, 6]]))
    opti.set_value(cap, 2.5)
    opti.solver("ipopt", QUIET)
    return opti, {"X": X, "t": t}, {"P": P, "cap": cap}, tie


def test_opti_without_names_has_its_own_vectors(model):
    opti = model[0]
    answer, expected = solve(from_casadi(opti, name="plain")), opti.solve()
    assert answer.primal["x"] == approx(expected.value(opti.x), abs=1e-7)
    assert answer.dual["constraints"]["g"] == approx(expected.value(opti.lam_g), abs=1e-7)


def test_opti_with_names_and_bounds(model):
    opti, variables, parameters, tie = model
    names = {"variables": variables, "parameters": parameters, "constraints": {"tie": tie}}
    document = from_casadi(opti, name="named", simple_bounds=True, p_lower={"cap": 2}, **names)
    assert document["variables"]["X"]["initial"] == [[1, 2, 3], [4, 5, 6]]
    assert document["parameters"]["cap"] == {"lower": 2, "default": 2.5}
    assert build_nlp(document).rows.h.numel() == 2  # the parametric equality is known as one
    answer, expected = solve(document), opti.solve()
    lam_g = expected.value(opti.lam_g)
    assert answer.primal["X"] == approx(expected.value(variables["X"]), abs=1e-7)
    assert answer.dual["constraints"]["tie"] == approx(lam_g[1:3], abs=1e-7)
    assert answer.dual["constraints"]["g"] == approx(lam_g[[0, 3, 5]], abs=1e-7)
    assert answer.dual["bounds"]["X"] == approx(np.array([[0, 0, 0], [0, 0, lam_g[4]]]), abs=1e-7)


def test_opti_that_is_scaled_partly_named_and_without_values():
    opti = ca.Opti()
    opti.variable(3)
    a, b, p = opti.variable(), opti.variable(1, 2), opti.parameter()
    opti.set_linear_scale(a, 100, 5)
    opti.minimize((a - p) ** 2 + ca.sumsqr(b - 1))
    opti.subject_to(a <= 300, 10)
    document = from_casadi(opti, name="partial", variables={"t0": a})
    assert document["parameters"] == {"p": {"shape": [1]}}
    answer = solve(document, p=400)
    assert (answer.primal["t0"], *answer.primal["x"]) == approx((300, 1, 1))


def test_every_operation_keeps_its_value():
    x = ca.SX.sym("x", 2)
    a, b = x[0], x[1]
    unary = [ca.sin, ca.cos, ca.tan, ca.asin, ca.acos, ca.atan, ca.sinh, ca.cosh, ca.tanh, ca.asinh, ca.atanh]
    unary += [ca.exp, ca.expm1, ca.log1p, ca.erf, ca.fabs, ca.sign, ca.logic_not]
    binary = [ca.atan2, ca.hypot, ca.fmin, ca.fmax, ca.copysign, ca.lt, ca.le, ca.eq, ca.ne]
    binary += [ca.logic_and, ca.logic_or]
    rest = [ca.log(2 + a), ca.sqrt(2 + a), ca.acosh(3 + a), (2 + a) ** b, (2 + b) ** -0.3, 1 / (3 - a)]
    rest += [ca.if_else(a > b, a * b, -3), (-a) ** 2, -(a**2), 0.5 ** (a - b), ca.SX(1, 1)]
    g = ca.vertcat(*(f(a * b - a / 9) for f in unary), *(f(a, b / 2) for f in binary), *rest)
    ours, theirs = values_after_import(x, g, np.array([[0.3, -0.7, 0, 0.25], [-0.4, 0.2, 0.6, 0.5]]))
    np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_random_graphs_come_back_bit_for_bit():
    random, x = np.random.default_rng(0), ca.SX.sym("x", 3)
    forms = [ca.plus, ca.minus, ca.times, lambda a, b: a / (2 + b**2), lambda a, b: -a * ca.sin(2 * b)]
    for _ in range(30):
        nodes = [*x.nonzeros(), ca.SX(random.normal() * 1e-7), ca.SX(-1 / 3)]
        for _ in range(40):
            nodes.append(random.choice(forms)(*(nodes[i] for i in random.integers(len(nodes), size=2))))
        ours, theirs = values_after_import(x, ca.vertcat(*nodes[-6:]), random.normal(size=(3, 4)))
        np.testing.assert_array_equal(ours, theirs)


def test_repeated_stages_come_back_bit_for_bit_and_are_written_once():
    def stages(count, seed):
        random, x = np.random.default_rng(seed), ca.SX.sym("x", 3 * count + 3)
        forms = [ca.plus, ca.minus, ca.times, ca.fmax, ca.atan2, ca.hypot, lambda a, b: ca.if_else(a < b, a, b**2)]
        # The last entry is the same in all stages, and the one before it is a number of each stage's own.
        nodes = [x[:-3][::3], x[1:-2][::3], x[3:][::3], ca.SX(random.normal(size=count)), ca.repmat(x[-1], count)]
        for _ in range(30):
            nodes.append(random.choice(forms)(*(nodes[i] for i in random.integers(len(nodes), size=2))))
        return x, ca.vec(ca.horzcat(*nodes[-8:]).T)

    for seed in range(20):
        x, g = stages(15, seed)
        ours, theirs = values_after_import(x, g, np.random.default_rng(seed).normal(size=(48, 3)))
        np.testing.assert_array_equal(ours, theirs)
    x = ca.SX.sym("x", 3000)
    document = from_casadi({"x": x, "g": x[1:] - ca.sin(x[:-1]) * x[0]}, name="band", ubg=0)
    assert document["constraints"]["g"] == "-1e+20 <= x[1:3000] - sin(x[0:2999])*x[0] <= 0"


def test_chain_that_is_deeper_than_a_document_may_nest():
    x = deep = ca.SX.sym("x", 15)
    for _ in range(500):
        deep = 1 - ca.cos(deep + 2)
    np.testing.assert_array_equal(*values_after_import(x, ca.vertcat(deep, ca.cos(deep[0])), np.arange(15)))


def test_deep_graphs_give_short_flat_documents():
    x = ca.SX.sym("x", 1000)
    shared, leaning = x[0], x[0]
    for entry in x.nonzeros():
        shared, leaning = shared + 0.01 * ca.sin(shared * entry), entry**2 + leaning
    assert len(json.dumps(from_casadi({"x": x, "f": shared + leaning}, name="deep"))) < 100_000
    np.testing.assert_array_equal(*values_after_import(x, leaning, np.linspace(0, 1, 1000)))
    y = ca.SX.sym("y")
    np.testing.assert_array_equal(*values_after_import(y, ca.substitute(shared, x, y * np.ones(1000)), 0.3))


def test_what_cannot_be_imported_is_refused_by_name():
    x, s = ca.MX.sym("x"), ca.SX.sym("s", 2)
    opti = ca.Opti()
    count = opti.variable()
    opti.set_domain(count, "integer")
    opti.minimize(count**2)
    refused = {
        "floor": ({"x": x, "f": ca.floor(x)}, {}),
        "free symbols.*stray": ({"x": x, "f": x * ca.MX.sym("stray")}, {}),
        "integer variable count": (opti, {"variables": {"count": count}}),
        "not a slice": (opti, {"variables": {"count": 2 * count}}),
        "unknown key 'h'": ({"x": x, "h": x}, {}),
        "give lbg": ({"x": x, "g": x}, {}),
        "must be a scalar": ({"x": s, "f": s}, {}),
        "must be SX": ({"x": s, "f": x}, {}),
        "must consist of symbols": ({"x": 2 * s, "f": s[0]}, {}),
        r"lbx.*\[2\].*\[3\]": ({"x": s, "f": s[0]}, {"lbx": [0, 0, 0]}),
        "ubx: must be numbers": ({"x": s, "f": s[0]}, {"ubx": s}),
    }
    for words, (problem, options) in refused.items():
        with pytest.raises(InvalidInputError, match=words):
            from_casadi(problem, name="refused", **options)
