"""A problem's expressions give the bits that NumPy gives for the text, or CasADi for the imported graph."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pytest import approx

import lisco_core
from lisco_core import from_casadi
from lisco_core.problems.build import build_nlp
from tests.problems.derivatives import program

EDGES = [0.0, -0.0, 1, -1, 0.1, 0.3, 3, -0.7, 1.7e18, 1.7e18 + 12288, 3e-200, 4e-200, 1e200, np.inf, np.nan]
PAIRS = np.array(list(itertools.product(EDGES, repeat=2))).T
FINITE = np.hstack([PAIRS[:, np.isfinite(PAIRS).all(axis=0)], np.random.default_rng(0).normal(size=(2, 200))])
TEXTS = [
    *("a / 10 * 10", "0.1 * (3 * a)", "a / 5 / 0.2", "(a + b) - b", "(a - b) + b", "a - (a + b)", "a * b / b"),
    *("a / b * b", "a * (1 / b)", "1 / (1 / a)", "a / a", "a / 0", "0.3 * a + 0.7 * a", "(a + 1 / b) * b"),
    *("sqrt(a)**2", "sqrt(a**2)", "where(sqrt(a) <= sqrt(a), 1, 2)", "where(a + b**2 <= a, 1, 2)"),
    *("where(a / 10 * 10 == a, 1, 2)", "hypot(a, b)", "copysign(a, -b)", "sign(a)"),
]


def numpy_values(text, a, b):
    with np.errstate(all="ignore"):
        return eval(text, vars(np) | {"a": a, "b": b})


def rows(document):
    nlp = build_nlp({"name": "it", "variables": {"a": {}, "b": {}}, "minimize": "0"} | document)
    return ca.Function("rows", [nlp.w], [ca.vertcat(nlp.rows.h, nlp.rows.g)])


def imported(x, g):
    return program(json.loads(json.dumps(from_casadi({"x": x, "g": g}, name="it", ubg=0))))


@pytest.mark.parametrize("text", TEXTS)
def test_text_gives_numpy_s_bits_as_a_scalar_and_as_a_vector(text):
    expected = numpy_values(text, *FINITE)
    assert_array_equal(rows({"constraints": {"c": f"{text} == 0"}})(FINITE).full()[0], expected)
    vectors = {name: {"shape": [FINITE.shape[1]]} for name in "ab"}
    assert_array_equal(
        rows({"variables": vectors, "constraints": {"c": f"{text} == 0"}})(FINITE.ravel()).full()[:, 0], expected
    )


@pytest.mark.parametrize(
    ("constraint", "meaning"),
    [
        ("tenfold(a / 10) == 0", "a / 10 * 10"),
        ("a + b <= b", "(a + b) - b"),
        ("-1e20 <= a + b <= b", "(a + b) - b"),
        ("sum([a - b, b]) == 0", "(a - b) + b"),
        ("[3] @ [0.1 * a] == 0", "3 * (0.1 * a)"),
    ],
)
def test_nothing_cancels_across_a_call_a_sum_or_the_sides_of_a_constraint(constraint, meaning):
    document = {"functions": {"tenfold": {"arguments": ["v"], "returns": "v * 10"}}, "constraints": {"c": constraint}}
    assert_array_equal(rows(document)(FINITE).full()[0], numpy_values(meaning, *FINITE))


def test_builds_in_several_threads_keep_their_arithmetic_and_leave_casadi_as_it_was():
    with ThreadPoolExecutor(4) as pool:
        built = list(pool.map(lambda text: rows({"constraints": {"c": f"{text} == 0"}}), TEXTS))
    for text, function in zip(TEXTS, built, strict=True):
        assert_array_equal(function(FINITE).full()[0], numpy_values(text, *FINITE))
    assert ca.GlobalOptions.getSimplificationOnTheFly()


def test_root_keeps_its_domain_when_it_is_squared():
    answer = lisco_core.load(
        {"name": "it", "variables": {"x": {"initial": 1}}, "minimize": "(sqrt(x)**2 + 1)**2"}
    ).solve()
    assert answer.status != "solved"


@pytest.mark.parametrize("cost", ["sum(sqrt((x[:, None] - x)**2))", "sum([1, 0] * sqrt(x - [0, 9])) + x[1]"])
def test_masked_entries_and_a_diagonal_of_distances_have_derivatives(cost):
    nlp = build_nlp({"name": "it", "variables": {"x": {"shape": [2]}}, "minimize": cost})
    assert np.isfinite(ca.Function("slope", [nlp.w], [ca.gradient(nlp.objective, nlp.w)])([1, 2]).full()).all()


def test_document_s_own_function_hides_a_newer_built_in_one():
    document = {"name": "it", "variables": {"x": {}}, "minimize": "(x - sign(3) - pow(1))**2"}
    document |= {"functions": {"sign": {"arguments": ["a"], "returns": "2 * a"}}}
    solver = lisco_core.load(document | {"tables": {"pow": {"grid": [0, 1], "values": [0, 4]}}})
    assert solver.solve().primal["x"] == approx(10) and not solver.nlp.warnings


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("copies", [1, 15])
def test_every_operation_keeps_its_bits_at_the_edges(kind, copies):
    x = kind.sym("x", 2 * copies)
    a, b = x[:copies], x[copies:]
    unary = [ca.sin, ca.cos, ca.tan, ca.asin, ca.acos, ca.atan, ca.sinh, ca.cosh, ca.tanh, ca.asinh, ca.acosh, ca.atanh]
    unary += [ca.exp, ca.expm1, ca.log, ca.log1p, ca.log10, ca.sqrt, ca.erf, ca.fabs, ca.sign, ca.logic_not]
    binary = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.power, ca.atan2, ca.hypot, ca.copysign, ca.fmin, ca.fmax]
    binary += [ca.lt, ca.le, ca.eq, ca.ne, ca.logic_and, ca.logic_or, lambda a, b: ca.if_else(a, b, 0)]
    rest = [1 / a, 2 * a, a**3, a**-2, a**0.5, a**1.5, ca.if_else(a, b, 2), 1e200 * ca.hypot(a, b), ca.copysign(1, -a)]
    g = ca.vertcat(*(f(a) for f in unary), *(f(a, b) for f in binary), *rest)
    points = np.repeat(PAIRS, copies, axis=0)
    ours, theirs = imported(x, g)(points).full(), ca.Function("g", [x], [g])(points).full()
    assert_array_equal(ours, theirs)
    assert_array_equal(np.signbit(ours[theirs == 0]), np.signbit(theirs[theirs == 0]))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_nothing_cancels_when_calls_are_written_out_or_equal_parts_are_merged(kind):
    x, u, v = ca.MX.sym("x", 2), kind.sym("u"), kind.sym("v")
    a, b = x[0], x[1]

    def called(result, *arguments):
        return ca.Function("f", [u, v], [result])(*arguments)

    g = [called(u * 10, a / 10, b), called(u - v, a + b, b), called(u**2, ca.sqrt(a), b), called(u / v, a * b, b)]
    g += [called(u**v, a, 3), called(ca.copysign(1, -u) * v, 0, b), (a + 1 / b) * b, ca.DM([[3, 0.7]]) @ (0.1 * x)]
    g += [(a + ca.sin(ca.cos(b))) - ca.sin(ca.cos(b)), ca.logsumexp(x), ca.logsumexp(ca.vertcat(0, a - 40))]
    g = ca.vertcat(*g)
    assert_array_equal(imported(x, g)(FINITE).full(), ca.Function("g", [x], [g])(FINITE).full())


@pytest.mark.parametrize("seed", range(10))
def test_random_graphs_keep_their_bits_at_ties_and_large_offsets(seed):
    random, x, u = np.random.default_rng(seed), ca.MX.sym("x", 2), ca.SX.sym("u", 2)
    forms = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.le, ca.hypot, lambda a, b: ca.sqrt(a), lambda a, b: a**2]
    forms = [ca.Function("f", [u], [form(u[0], u[1])]) for form in forms]
    nodes = [x[0], x[1]]
    for _ in range(60):
        left = random.choice(len(nodes[-4:]))
        right = [x[0], x[1], 10, 0.1, 1.7e18, nodes[-1]][random.integers(6)]
        if not ca.is_equal(nodes[-1 - left], ca.MX(right), 2):
            nodes.append(random.choice(forms)(ca.vertcat(nodes[-1 - left], right)))
    g = ca.vertcat(*nodes)
    ours, theirs = imported(x, g)(FINITE).full(), ca.Function("g", [x], [g])(FINITE).full()
    is_defined = np.logical_and.accumulate(np.isfinite(theirs))  # x - x and 0 * x are 0 even where x is not
    assert is_defined.sum() > 1000
    assert_array_equal(ours[is_defined], theirs[is_defined])


@pytest.mark.parametrize("offset", [0, 1.7e9])
@pytest.mark.parametrize("seed", range(5))
def test_linear_table_is_exact_at_every_point_of_its_grid(seed, offset):
    random, x = np.random.default_rng(seed), ca.MX.sym("x", 2)
    grid = [offset + np.cumsum(random.uniform(0.1, 1, length)) for length in (5, 3)]
    line, sheet = random.normal(size=5), random.normal(size=15)
    g = ca.vertcat(ca.interpolant("t", "linear", grid[:1], line)(x[0]), ca.interpolant("t", "linear", grid, sheet)(x))
    points = np.array([(a, b) for b in grid[1] for a in grid[0]]).T
    assert_array_equal(imported(x, g)(points).full(), [np.tile(line, 3), sheet])


@pytest.mark.parametrize("offset", [0, 1.7e9])
@pytest.mark.parametrize("method", ["linear", "bspline"])
def test_table_takes_casadi_s_cell_on_and_beside_the_grid_points(method, offset):
    x, grid = ca.MX.sym("x"), offset + np.array([-0.4, -0.1, 0, 0.1, 0.2, 0.3])
    value = ca.interpolant("t", method, [grid], [3, 1, 4, 1, 9, 5])(x)
    g, points = ca.vertcat(value, ca.jacobian(value, x)), np.r_[grid, *(np.nextafter(grid, end) for end in (-9, 9e9))]
    assert imported(x, g)(points[None]).full() == approx(ca.Function("g", [x], [g])(points[None]).full(), abs=1e-9)


def test_hypot_and_copysign_reach_the_answer():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 3)
    wanted = ca.vertcat(1e200 * ca.hypot(p[0], p[1]), ca.copysign(1, -p[2]))
    solver = lisco_core.load(from_casadi({"x": x, "p": p, "f": ca.sumsqr(x - wanted)}, name="it"))
    assert solver.solve([3e-200, 4e-200, 0]).primal["x"] == approx([5, -1])
