"""Second-order verdicts."""

import pytest
from pytest import approx

import lisco_core
from lisco_core.solving.fallback import policy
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


def test_the_cores_inertia_settles_a_clear_minimum(monkeypatch):
    monkeypatch.delattr(policy, "LocalModel")
    solver = lisco_core.load(MIXED)
    assert {solver.solve(p, second_order=True).certificate.second_order for p in mixed_points(20)} == {"minimum"}


@pytest.mark.parametrize("scale", [1e-6, 1, 1e4, 1e9])
def test_a_flat_direction_is_no_minimum_in_any_units(scale):
    solver = load(f"{scale} * (x + 3 * y - z)**2", {"x": {"initial": 1}, "y": {}, "z": {}}, tie="0.7 * x == 30 * z")
    assert solver.solve(second_order=True).certificate.second_order == "inconclusive"
