"""Small problems that users of optimisation tools trip over, each with its right outcome."""

import json

import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core.errors import InvalidInputError
from tests.support.cases import DOUBLE_INTEGRATOR, problem, solved

MATRIX = [[1, 2, 3], [4, 5, 6]]


def test_multiplier_keeps_its_sign():
    answer = solved(problem("x", "xy", parabola="x - y**2 == 0"))
    assert [answer.primal["x"], answer.primal["y"]] == approx([0, 0], abs=1e-6)
    assert answer.dual["constraints"]["parabola"] == approx(-1)


@pytest.mark.parametrize(
    ("text", "dual"),
    [
        ("x >= 1", -2),
        ("1 <= x", 2),
        ("-x <= -1", 2),
        ("1 <= x <= 5", -2),
        ("-1 >= x >= -5", 2),
        ("1 == x", 2),
    ],
)
def test_sign_follows_how_the_constraint_is_written(text, dual):
    assert solved(problem("x**2", "x", it=text)).dual["constraints"]["it"] == approx(dual, abs=1e-5)


def test_maximum_keeps_the_users_sign():
    document = {"name": "most", "variables": {"x": {"upper": 2}}, "maximize": "3 * x"}
    answer = solved(lisco_core.load(document))
    assert (answer.objective, answer.dual["bounds"]["x"]) == approx((6, 3))


def test_fixed_variable_has_a_multiplier():
    answer = solved(problem("x * (3 + y**2)", {"x": {"lower": 1, "upper": 1}, "y": {"initial": 2}}))
    assert answer.primal["y"] == approx(0, abs=1e-6)
    assert answer.dual["bounds"]["x"] == approx(-3)


def test_crossed_bounds_name_the_variable_and_the_index():
    with pytest.raises(InvalidInputError, match=r"variables\.x: lower .* above upper .* index \[1\]"):
        problem("sum(x)", {"x": {"shape": [2], "lower": [0, 3], "upper": 2}})


def test_limits_that_are_parameters_may_cross_or_meet():
    solver = problem("x**2", "x", {"low": {}, "high": {}}, window="low <= x <= high")
    crossed = solver.solve({"low": 2, "high": 1})
    assert crossed.status == "infeasible" and "window" in crossed.message
    met = solved(solver, {"low": 2, "high": 2})
    assert (met.primal["x"], met.dual["constraints"]["window"]) == approx((2, -4), abs=1e-5)


def test_huge_bound_stands_for_none():
    solver = problem("(x - 3)**2", {"x": {"lower": -1e20, "upper": 1e20}}, roof="x <= 1e20")
    answer = solved(solver)
    assert solver.nlp.unknowns == 1
    assert answer.primal["x"] == approx(3)
    assert answer.dual["bounds"]["x"] == answer.dual["constraints"]["roof"] == 0


def test_start_where_a_derivative_does_not_exist():
    assert solved(problem("-a - b", "ab", disc="sqrt(a**2 + b**2) <= 1")).objective == approx(-np.sqrt(2))
    assert solved(problem("x - log(x)", "x")).primal["x"] == approx(1, abs=1e-5)


def test_objective_that_is_nan_is_never_certified():
    solver = problem("(x - 1)**2 + log(p)", "x", {"p": {}})  # the gradient is fine whatever p is
    answer = solver.solve({"p": -1})
    assert answer.status != "solved" and not answer.certificate.certified
    assert json.loads(answer.to_json())["objective"] is None
    assert not solver.verify({"p": -1}, {"x": 1}, {"constraints": {}, "bounds": {"x": 0}}).certified
    assert solver.verify({"p": 1}, {"x": 1}, {"constraints": {}, "bounds": {"x": 0}}).certified


def test_overflow_leaves_nothing_behind():
    solver = lisco_core.load(DOUBLE_INTEGRATOR)
    first = solved(solver, {"x_init": [3, 1]}).to_dict()
    assert solver.solve({"x_init": [1e200, -1e200]}).status != "solved"
    third = solved(solver, {"x_init": [3, 1]}).to_dict()
    assert first | {"solve_time_ms": 0} == third | {"solve_time_ms": 0}


def test_equality_given_twice():
    answer = solved(problem("x**2 + y**2", "xy", once="x + y == 2", again="x + y == 2"))
    assert answer.objective == approx(2)
    assert sum(answer.dual["constraints"].values()) == approx(-2)


def test_problems_with_parts_missing():
    assert solved(problem("(x - 2)**2", "x")).primal["x"] == approx(2)
    linear = problem("-x - 2 * y", {"x": {"lower": 0}, "y": {"lower": 0}}, share="x + y <= 1")
    assert solved(linear).objective == approx(-2, abs=1e-5)
    unused = solved(problem("(x - 2)**2", ["x", "idle"]))
    assert unused.primal["x"] == approx(2) and np.isfinite(unused.primal["idle"])


def test_unbounded_problem_diverges():
    answer = problem("-x", "x").solve({})
    assert answer.status == "diverged"
    assert sum(answer.iterations.values()) < 500


def test_certificate_is_in_the_users_units():
    x = solved(problem("1e8 * (x - 1)**4", "x")).primal["x"]
    assert abs(4e8 * (x - 1) ** 3) <= 1e-6
    for solver in (problem("x", "x", floor="x >= 1000"), problem("x", {"x": {"lower": 1000}})):
        assert solved(solver).primal["x"] == approx(1000, abs=1e-6)


def test_saddle_is_recognised_and_left():
    solver = problem("x**2 - y**2", {name: {"lower": -1, "upper": 1} for name in "xy"})
    origin = solved(solver, method="newton", second_order=True)
    assert origin.objective == approx(0, abs=1e-6) and origin.certificate.second_order == "not_minimum"
    answer = solved(solver, second_order=True)
    assert answer.objective == approx(-1, abs=1e-5) and answer.certificate.second_order == "minimum"


def test_matrices_go_in_and_out_by_rows():
    variables = {"X": {"shape": [2, 3], "upper": [9, 9, 5]}}
    solver = problem("sumsqr(X - P)", variables, {"P": {"shape": [2, 3]}})
    answer = solved(solver, {"P": MATRIX}).to_dict()
    np.testing.assert_allclose(answer["primal"]["X"], [[1, 2, 3], [4, 5, 5]], atol=1e-5)
    np.testing.assert_allclose(answer["dual"]["bounds"]["X"], [[0, 0, 0], [0, 0, 2]], atol=1e-5)
    with pytest.raises(InvalidInputError, match=r"\[2, 3\].*\[3, 2\]"):
        solver.solve({"P": np.transpose(MATRIX).tolist()})


@pytest.mark.parametrize(
    ("given", "culprit"),
    [({"mass": 1, "lenght": 2}, "lenght"), ({"mass": 1}, "length"), ({"mass": 1, "length": 2, "g": 9}, "g")],
)
def test_wrong_parameter_is_named_beside_the_right_ones(given, culprit):
    with pytest.raises(InvalidInputError, match="length, mass") as raised:
        problem("(x - mass * length)**2", "x", {"mass": {}, "length": {}}).solve(given)
    assert raised.value.details[0].field == f"parameters.{culprit}"


@pytest.mark.parametrize(
    ("text", "spelling"),
    [("x^2 <= 1", "x**2"), ("np.sin(x) <= 1", "write sin without"), ("x < 1", "<="), ("x = 1", "a == b")],
)
def test_foreign_spelling_is_answered_with_ours(text, spelling):
    with pytest.raises(InvalidInputError) as raised:
        problem("x", "x", it=text)
    assert spelling in raised.value.message


def test_bare_number_and_yaml_exponent(tmp_path):
    path = tmp_path / "case.yaml"
    path.write_text("name: case\nvariables: {x: {lower: 1e-3}}\nparameters: {p: {shape: [1]}}\nminimize: sumsqr(x - p)")
    solver = lisco_core.load(path)
    assert solved(solver, {"p": 2}).primal["x"] == approx(2)
    assert solved(solver, {"p": -2}).primal["x"] == approx(0.001, abs=1e-6)


def test_measured_state_just_outside_its_bounds():
    answer = solved(lisco_core.load(DOUBLE_INTEGRATOR), {"x_init": [10.2, -3]})
    [warning] = answer.warnings
    assert "x_init" in warning and "range" in warning


@pytest.mark.parametrize(("horizon", "start"), [(10, [-10, -6]), (3, [10, 10])])
def test_infeasible_start_solves_once_the_bounds_are_soft(horizon, start):
    hard = DOUBLE_INTEGRATOR | {"horizon": horizon}
    assert lisco_core.load(hard).solve({"x_init": start}).status == "infeasible"
    answer = solved(lisco_core.load(hard | {"soft": {"x": 100}}), {"x_init": start})
    excess = np.maximum(abs(answer.primal["x"][1:]) - 10, 0)
    assert excess.max() > 0.1
    np.testing.assert_allclose(answer.primal["x_slack_lower"] + answer.primal["x_slack_upper"], excess, atol=1e-5)
