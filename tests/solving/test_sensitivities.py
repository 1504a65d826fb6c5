"""The derivatives of an answer in its parameters."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import lisco_core
from tests.support.loops import PENDULUM, pendulum_states
from tests.support.problems import MIXED, mixed_points

RELEASED = Path(__file__).parents[1] / "registry" / "released"


def load(minimize, variables, parameters=None, **constraints):
    document = {"name": "case", "variables": variables, "minimize": minimize, "constraints": constraints}
    return lisco_core.load(document | {"parameters": parameters})


def by_ipopt(solver, p, read):
    """Central differences, with a last axis for p."""
    moved = [
        [read(solver.solve(p + s * e, method="ipopt", tolerance=1e-11)) for e in np.eye(len(p))] for s in (1e-5, -1e-5)
    ]
    return np.moveaxis(np.subtract(*moved), 0, -1) / 2e-5


@pytest.mark.parametrize("source", [MIXED, RELEASED / "mixed-2.lisco"], ids=["untrained", "trained"])
@pytest.mark.parametrize("method", ["auto", "ipopt"])
def test_they_equal_finite_differences_of_ipopt(source, method):
    solver = lisco_core.load(source)
    for p in mixed_points(8):
        answer = solver.solve(p, method=method, sensitivities=True, trace=True)
        found = np.c_[answer.sensitivities["x"]["room"], answer.sensitivities["x"]["target"]]
        gradient = np.r_[answer.objective_gradient["room"], answer.objective_gradient["target"]]
        expected = by_ipopt(solver, p, lambda each: np.r_[each.primal["x"], each.objective])
        assert_allclose(np.vstack([found, gradient]), expected, atol=1e-4)
        assert answer.warnings == [] and len(answer.trace) == 1 + sum(answer.iterations.values())


def test_chosen_entries_by_adjoint_solves_equal_all_by_forward_ones_in_a_stream_and_a_batch():
    solver = lisco_core.load(PENDULUM)
    states, stream = (
        pendulum_states(solver, 0, 30)[::3],
        solver.stream(sensitivities=["u[12]", "x[-1, :1]"], outputs="u"),
    )
    for state, whole in zip(states, solver.solve_batch(states, sensitivities=True), strict=True):
        gains = pickle.loads(pickle.dumps(stream.solve(state))).sensitivities
        assert gains["u[12]"]["x_init"] == approx(whole.sensitivities["u"]["x_init"][12], abs=1e-5)
        assert gains["x[-1, :1]"]["x_init"] == approx(whole.sensitivities["x"]["x_init"][-1, :1], abs=1e-5)
    assert whole.sensitivities["u"]["x_init"] == approx(
        by_ipopt(solver, state, lambda each: each.primal["u"]), abs=1e-4
    )


@pytest.mark.parametrize("bad", ["y", "x[3]", "x[0, 0]", "x[]", "x[,]", "x[::0]", "x[1:2:3:4]", "x[__import__]", 3])
def test_a_bad_entry_is_refused(bad):
    with pytest.raises(lisco_core.InvalidInputError, match="sensitivities"):
        lisco_core.load(MIXED).solve([1, 0, 0, 0], sensitivities=[bad])


def test_the_objectives_gradient_when_maximising_and_through_what_depends_on_parameters_alone():
    long = " + ".join(f"sin({k} * p) / {k}" for k in range(1, 12))
    document = {"name": "most", "variables": {"x": {}}, "parameters": {"p": {}}, "maximize": f"2 * x * ({long}) - x**2"}
    answer, k = lisco_core.load(document).solve([0.3], sensitivities=True), np.arange(1, 12)
    x, slope = (np.sin(0.3 * k) / k).sum(), np.cos(0.3 * k).sum()
    assert (answer.sensitivities["x"]["p"], answer.objective_gradient["p"]) == approx((slope, 2 * x * slope))


def test_an_unsolved_answer_has_none():
    body = lisco_core.load(MIXED).solve([-1, 0, 0, 0], sensitivities=["x[0]"]).to_dict()
    assert (body["sensitivities"]["x[0]"]["room"], body["objective_gradient"]["room"]) == (None, None)
    assert body["warnings"][-1] == "The sensitivities are null: the point is not certified."


@pytest.mark.parametrize("wanted", [["x"], True], ids=["adjoint", "forward"])
def test_a_parameter_that_pulls_repeated_constraints_apart_has_none(wanted):
    variables = {"x": {}, "y": {}, "z": {}}
    solver = load("x**2 + y**2 + (z - x - q)**2", variables, {"p": {}, "q": {}}, once="x + y == p", twice="x + y == 1")
    answer = solver.solve({"p": 1, "q": 0}, sensitivities=wanted)
    assert np.isnan(answer.sensitivities["x"]["p"]) and answer.sensitivities["x"]["q"] == approx(0, abs=1e-9)
    assert np.isnan(answer.objective_gradient["p"]) and "depend on each other" in answer.warnings[0]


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
