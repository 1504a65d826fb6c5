"""`infeasible`, `diverged`, `minimum` and `not_minimum` are claims: none is made without evidence."""

import pickle

import numpy as np
import pytest
from pytest import approx

import lisco_core
from tests.support.cases import DOUBLE_INTEGRATOR, problem, solved, starting


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_start_at_a_maximum_of_the_violation(method):
    assert abs(solved(problem("x**2", "x", outside="x**2 >= 1"), method=method).primal["x"]) == approx(1)


def test_start_where_the_violation_is_flat():
    answer = solved(problem("x**2 + y**2 + z**2", "xyz", volume="x * y * z >= 1"))
    assert answer.objective == approx(3, abs=1e-5)


def test_start_beside_a_local_minimum_of_the_violation():
    answer = solved(problem("x**2", starting(x=-1.5), cubic="x**3 - 3*x == 3"))
    assert answer.primal["x"] == approx(2.1038, abs=1e-4)


def test_local_minimum_of_the_violation_among_many_variables():
    variables = starting(x=-1.5) | {"y": {"shape": [100]}}
    answer = solved(problem("x**2 + sumsqr(y - 1)", variables, cubic="x**3 - 3*x == 3"))
    assert answer.primal["x"] == approx(2.1038, abs=1e-4)


def vat(horizon):
    """Sugar feeds the cells, but much of it poisons them: a trap for a solver that must keep them below 4."""
    growth = "0.03 * sugar / (0.04 + sugar + sugar**2 / 4)"
    states = {"cells": {"lower": 0, "upper": 4, "initial": 1}, "sugar": {"lower": -0.01, "initial": 0.5}}
    document = {"name": "vat", "kind": "mpc", "horizon": horizon, "time_step": 1, "stage_cost": "-product"}
    document |= {"integrator": "collocation", "collocation_points": 2, "states": states | {"product": {"lower": 0}}}
    rates = {"cells": f"({growth} - feed) * cells", "sugar": f"feed * (180 - sugar) - (2 * {growth} + 0.004) * cells"}
    rates["product"] = "0.005 * cells - feed * product"
    return lisco_core.load(document | {"controls": {"feed": {"lower": 0, "upper": 0.002}}, "dynamics": rates})


@pytest.mark.parametrize(("cells", "sugar"), [(3.5, 0.002), (3.7, 0.2), (3.9, 0.05)])
def test_plant_that_is_far_from_the_guess_is_not_called_infeasible(cells, sugar):
    """With no feed, the cells gain at most half of the sugar."""
    solved(vat(20), {"cells_init": cells, "sugar_init": sugar, "product_init": 0.5})


@pytest.mark.parametrize(("size", "asks_ipopt"), [(100, False), (600, True)])
def test_conflict_in_a_large_problem_is_put_to_ipopt_too(size, asks_ipopt):
    variables = {"x": {}, "y": {}, "rest": {"shape": [size]}}
    answer = problem("x + sumsqr(rest - 1)", variables, disc="x**2 + y**2 <= 1", far="x + y >= 3").solve({})
    assert (answer.status, answer.iterations["ipopt"] > 0) == ("infeasible", asks_ipopt)
    assert "strong evidence" in answer.message


def test_different_minima_of_the_violation_do_not_count_as_agreeing():
    """Every start violates every row, but in other troughs."""
    rows = "2 + cos(5 * x) + 0.5 * (x - 1)**2 == 0"
    answer = problem("sumsqr(x)", {"x": {"shape": [6]}}, waves=rows).solve({})
    assert answer.status == "infeasible" and "try another `initial`" in answer.message


def test_infeasible_names_the_conflict_and_the_evidence():
    solver = problem("x + y", "xy", disc="x**2 + y**2 <= 1", far="x + y >= 3", idle="x - y <= 50")
    answer = solver.solve({})
    assert answer.status == "infeasible"
    assert "disc" in answer.message and "far" in answer.message and "idle" not in answer.message
    assert "attempts" in answer.message
    assert "weak evidence" in solver.solve({}, method="ipopt").message


@pytest.mark.parametrize("start", [[10, 10], [-10, -6], [9, 5], [0, 9]])
def test_infeasible_start_of_a_controller_needs_no_ipopt(start):
    answer = lisco_core.load("double_integrator").solve({"x_init": start})
    assert (answer.status, answer.iterations["ipopt"]) == ("infeasible", 0)
    assert "bound of x" in answer.message and "strong evidence" in answer.message


def test_message_about_a_conflict_survives_a_pickle():
    solver = lisco_core.load("double_integrator")
    sent = pickle.loads(pickle.dumps(solver.solve({"x_init": [9, 5]})))
    assert (sent.status, sent.message) == ("infeasible", solver.solve({"x_init": [9, 5]}).message)
    assert "In conflict" in sent.message


def test_search_that_was_cut_short_claims_nothing():
    solver = problem("x**2", starting(x=-1.5), cubic="x**3 - 3*x == 3")
    statuses = {solver.solve({}, max_iterations=limit).status for limit in range(0, 200, 3)}
    assert statuses == {"iteration_limit", "solved"}


def test_values_that_overflow_are_not_called_infeasible():
    """From here the disturbance squares the state at each step, and soft bounds let it reach 1e119."""
    answer = lisco_core.load(DOUBLE_INTEGRATOR | {"soft": {"x": 100}}).solve({"x_init": [10, 10]})
    assert answer.status == "numerical_error" and "overflow" in answer.message


def test_minimum_on_a_kink_is_not_called_unbounded():
    answer = problem("abs(x - 1) + 0.5*x", "x").solve({})
    assert answer.status == "numerical_error" and "kink, from abs" in answer.message


@pytest.mark.parametrize(
    ("objective", "constraints"), [("-x", {}), ("-x - y", {"ray": "x == 2 * y"}), ("x**3 - x", {"left": "x <= -1"})]
)
def test_unbounded_problem_shows_a_feasible_point_far_out(objective, constraints):
    answer = problem(objective, "xy", **constraints).solve({})
    assert answer.status == "diverged" and "at a feasible point" in answer.message


@pytest.mark.parametrize("objective", ["x**2 - abs(x)", "x**2 - 9 * maximum(-x, 0)**2 + x**4"])
def test_kink_that_falls_away_is_no_minimum(objective):
    answer = solved(problem(objective, "x"), second_order=True)
    assert answer.certificate.second_order == "inconclusive" or answer.objective < -0.2


def test_minimum_with_dependent_constraints_is_not_denied():
    variables = starting(x=1, y=1, a=0, b=0)
    solver = problem("x**2 + y**2", variables, one="x - a**2 + y**2 == 1", two="x**2 + y**2 - b**2 == 1")
    for method in ("auto", "newton", "ipopt"):
        answer = solved(solver, method=method, second_order=True)
        assert answer.objective == approx(1, abs=1e-5)
        assert answer.certificate.second_order in ("minimum", "inconclusive")


def test_contradictory_linearisation_leaves_no_huge_multipliers():
    answer = solved(problem("0*x", starting(x=-0.6), square="10*x**2 == 10", line="x == 1"))
    assert answer.primal["x"] == approx(1)
    assert np.abs(list(answer.dual["constraints"].values())).max() < 10


def test_saddle_that_the_interior_method_meets_is_left():
    assert solved(problem("x**2 + (y**2 - 1)**2", starting(x=1, y=0))).objective == approx(0, abs=1e-9)


def test_second_order_skips_what_the_time_limit_cannot_hold():
    solver = problem("sumsqr(x[1:]) - x[0]**2", {"x": {"shape": [1500]}})
    answer = solved(solver, method="newton", second_order=True, time_limit_ms=1000)
    assert answer.certificate.second_order == "inconclusive"
    assert answer.warnings == ["The time limit cut the second-order check short."]
    bowl = solved(problem("sumsqr(x - 1)", {"x": {"shape": [1500]}}), second_order=True, time_limit_ms=5000)
    assert bowl.certificate.second_order == "minimum"


def random_problem(random):
    """Nonconvex, but feasible at a point that is drawn first, and bounded by a box or a quartic."""
    n, boxed = int(random.integers(1, 5)), random.random() < 0.5
    point = random.uniform(-2, 2, n)
    forms = ["{}", "{}**2", "{}**3", "{} * {}", "{} * {}", "sin({})", "exp(0.5 * {})"]

    def expression():
        names = [f"x[{k}]" for k in random.integers(n, size=6)]
        terms = [f"{random.uniform(-3, 3):.2f} * {form}" for form in random.choice(forms, 3)]
        return " + ".join(terms).format(*names)

    def constraint(equality):
        text = expression()
        value = float(eval(text, {"x": point, "sin": np.sin, "exp": np.exp}))
        return f"{text} == {value!r}" if equality else f"{text} <= {value + float(random.choice([0, 0.5]))!r}"

    equalities = int(random.integers(n + 1))
    constraints = {f"c{k}": constraint(k < equalities) for k in range(equalities + int(random.integers(3)))}
    objective = expression() if boxed else f"{expression().replace('exp', 'cos')} + sum(x**4)"
    variable = {"shape": [n], "initial": (random.uniform(-3, 3, n) * random.integers(2)).tolist()}
    return problem(objective, {"x": variable | ({"lower": -3, "upper": 3} if boxed else {})}, **constraints)


def test_problems_that_are_feasible_and_bounded_are_never_called_otherwise():
    statuses = {seed: random_problem(np.random.default_rng(seed)).solve({}).status for seed in range(200)}
    unsolved = {seed: status for seed, status in statuses.items() if status != "solved"}
    assert not {"infeasible", "diverged"} & set(unsolved.values()), unsolved
    assert len(unsolved) <= 5, unsolved
