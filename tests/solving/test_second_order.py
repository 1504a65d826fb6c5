"""Second-order verdicts and sensitivities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import lisco_core
from tests.support.problems import MIXED, mixed_points

BOX = {"lower": -1, "upper": 1}


def load(minimize, variables, parameters=None, **constraints):
    document = {"name": "case", "variables": variables, "minimize": minimize, "constraints": constraints}
    return lisco_core.load(document | {"parameters": parameters})


@pytest.mark.parametrize(
    ("minimize", "variables", "constraints", "verdict"),
    [
        ("x**2 + y**2", {}, {}, "minimum"),
        ("x**2 - y**2", {}, {}, "not_minimum"),
        ("1e-5 * x**2 + 1e5 * y**2", {}, {}, "minimum"),
        ("x**2 - y**2", {}, {"flat": "y == 0"}, "minimum"),
        ("x**2 - y**2", {}, {"once": "x == 0", "twice": "2 * x == 0"}, "not_minimum"),
        ("x**2 - y**2", {"y": {"lower": 0}}, {}, "not_minimum"),
        ("x**4 + y**2", {}, {}, "inconclusive"),
        ("x**3 + y**2", {"x": {"initial": 1}}, {}, "inconclusive"),
        ("log(1 + exp(-x)) + y**2", {}, {}, "inconclusive"),
        ("exp(x) + y**2", {}, {}, "inconclusive"),
        ("exp(x) + y**2", {"x": {"initial": -22}}, {}, "inconclusive"),
        ("1 / x + y**2", {"x": {"lower": 1, "initial": 2}}, {}, "inconclusive"),
        ("exp(x) + y**2", {"x": {"lower": -3}}, {}, "minimum"),
        # Negative curvature exists only in directions that the bounds forbid.
        ("x**2 + y**2 + 4 * x * y", {"x": {"lower": 0}, "y": {"lower": 0}}, {}, "inconclusive"),
    ],
)
def test_verdict(minimize, variables, constraints, verdict):
    solver = load(minimize, {"x": {}, "y": {}} | variables, **constraints)
    answer = solver.solve(method="newton", second_order=True)
    assert (answer.status, answer.certificate.second_order) == ("solved", verdict)


def test_auto_leaves_a_maximum_along_a_curved_constraint():
    solver = load("y", {"x": {}, "y": {}}, circle="x**2 + y**2 == 1")
    top = {"primal": {"x": 0, "y": 1}, "dual": {"constraints": {"circle": -0.5}}}
    assert solver.solve(initial=top).objective == 1
    answer = solver.solve(initial=top, second_order=True)
    assert (answer.objective, answer.certificate.second_order) == (approx(-1, abs=1e-5), "minimum")
    assert answer.solved_by != "initial"


def test_auto_leaves_a_saddle_of_a_maximisation():
    document = {
        "name": "most",
        "variables": {"x": {"shape": [4]} | BOX},
        "maximize": "sumsqr(x[1:]) - x[0]**2",
    }
    answer = lisco_core.load(document).solve(second_order=True)
    assert (answer.objective, answer.certificate.second_order) == (approx(3, abs=1e-5), "minimum")


def test_large_problem_gets_a_verdict_without_eigenvalues():
    variables = {"x": {"shape": [1600]}}
    for minimize, verdict in (("sumsqr(x)", "minimum"), ("sumsqr(x) - 2 * x[7]**2", "inconclusive")):
        answer = load(minimize, variables, tie="x[0] == x[1]").solve(method="newton", second_order=True)
        assert answer.certificate.second_order == verdict


def test_sensitivities_equal_finite_differences():
    solver = lisco_core.load(MIXED)
    for p in mixed_points(25):
        answer = solver.solve(p, sensitivities=True)
        found = np.c_[answer.sensitivities["x"]["room"], answer.sensitivities["x"]["target"]]
        moved = [[solver.solve(p + s * e, tolerance=1e-12).primal["x"] for e in np.eye(4)] for s in (1e-6, -1e-6)]
        assert_allclose(found, np.subtract(*moved).T / 2e-6, atol=1e-4)
        assert answer.warnings == []


def test_sensitivities_of_matrices_go_by_rows():
    solver = load("sumsqr(X - 2 * P.T)", {"X": {"shape": [2, 3]}}, {"P": {"shape": [3, 2]}})
    found = solver.solve({"P": np.ones((3, 2))}, sensitivities=True).to_dict()["sensitivities"]["X"]["P"]
    assert_allclose(found, 2 * np.einsum("il,jk->ijkl", np.eye(2), np.eye(3)), atol=1e-9)


def test_kink_is_null_with_a_warning():
    solver = load("(x - p)**2 + (y - q)**2", {"x": {"lower": 0}, "y": {}}, {"p": {}, "q": {}})
    body = solver.solve({"p": 0, "q": 1}, sensitivities=True).to_dict()
    assert body["sensitivities"]["x"]["p"] is None
    assert body["sensitivities"]["y"]["q"] == approx(1)
    assert "lower bound of x" in body["warnings"][0]


def test_solution_that_is_not_unique_has_no_sensitivities():
    answer = load("(x + y - p)**2", {"x": {}, "y": {}}, {"p": {}}).solve({"p": 1}, sensitivities=True)
    assert np.isnan(answer.sensitivities["x"]["p"])
    assert "not unique" in answer.warnings[0]


def test_repeated_constraint_keeps_its_sensitivities():
    solver = load("x**2 + y**2", {"x": {}, "y": {}}, {"p": {}}, once="x + y == p", twice="x + y == p")
    assert solver.solve({"p": 1}, sensitivities=True).sensitivities["x"]["p"] == approx(0.5)


@pytest.mark.parametrize(("cost", "slope"), [(1e6, 1e-5), (1, 1e-9), (1e-4, 1e7), (1e9, 1)])
def test_sensitivity_does_not_depend_on_units(cost, slope):
    solver = load(f"{cost} * ((x - p)**2 + (y - p)**2)", {"x": {}, "y": {}}, {"p": {}}, pin=f"{slope} * (x - 1) == 0")
    found = solver.solve({"p": 1}, sensitivities=True).sensitivities
    assert (found["x"]["p"], found["y"]["p"]) == (approx(0, abs=1e-8), approx(1))


def test_nearly_repeated_constraints_give_the_right_sensitivity_or_none():
    solver = load("(x - p)**2 + y**2", {"x": {}, "y": {}}, {"p": {}}, one="x + y == 0", two="x + 1.00000001 * y == 0")
    answer = solver.solve({"p": 0}, sensitivities=True)
    found = answer.sensitivities["x"]["p"]
    assert found == approx(0, abs=1e-6) or (np.isnan(found) and "null" in answer.warnings[0])


@pytest.mark.parametrize("minimize", ["abs(x) + (x - p)**2", "(x - abs(p))**2", "(x - maximum(p, 0))**2"])
def test_kink_of_a_function_is_null_with_a_warning(minimize):
    solver = load(minimize, {"x": {}}, {"p": {}})
    answer = solver.solve({"p": 0}, sensitivities=True)
    assert np.isnan(answer.sensitivities["x"]["p"])
    assert "kink" in answer.warnings[0]
    assert solver.solve({"p": 2}, sensitivities=True).sensitivities["x"]["p"] == approx(1)
