"""A certified answer lies within its bounds exactly."""

import numpy as np
import pytest
from pytest import approx

import lisco_core
from tests.support.cases import problem, solved
from tests.support.problems import MIXED, mixed_points


@pytest.mark.parametrize("method", ["auto", "ipopt"])
def test_answer_stays_on_a_table_that_ends_at_its_bound(method):
    solver = lisco_core.load(
        {
            "name": "edge",
            "variables": {"x": {"lower": 0, "upper": 3}},
            "parameters": {"p": {}},
            "tables": {"s": {"method": "bspline", "grid": [[0, 1, 2, 3]], "values": [1, 2, 8, 18]}},
            "minimize": "(s(x) - p)**2",
        }
    )
    answer = {"primal": {"x": 2}}
    for p in range(10, 20):
        answer = solved(solver, {"p": p}, initial=answer, method=method)
    assert (answer.primal["x"], answer.objective) == (approx(3), approx(1, abs=1e-5))
    assert answer.primal["x"] <= 3


@pytest.mark.parametrize("method", ["auto", "learned", "newton", "ipopt"])
def test_every_method_keeps_the_bounds(method):
    solver = lisco_core.load("double_integrator")
    points = np.random.default_rng(0).uniform(-3, 3, (10 if method == "ipopt" else 200, 2))
    answers = [answer for answer in solver.solve_batch(points, method=method) if answer.status == "solved"]
    assert max(abs(answer.primal["u"]).max() for answer in answers) == approx(2)
    for answer in answers:
        assert abs(answer.primal["u"]).max() <= 2
        again = solver.verify(answer.parameters, answer.primal, answer.dual)
        assert again.kkt_error == approx(answer.certificate.kkt_error, abs=1e-12)


def test_fixed_variable_has_its_value():
    assert {answer.primal["fixed"] for answer in lisco_core.load(MIXED).solve_batch(mixed_points(30))} == {0.3}


def test_start_just_outside_is_moved_and_a_point_to_verify_is_not():
    solver = problem("x", {"x": {"lower": 1}})
    start = {"primal": {"x": 1 - 1e-7}, "dual": {"bounds": {"x": -1}}}
    answer = solved(solver, initial=start)
    assert (answer.solved_by, answer.primal["x"], answer.certificate.kkt_error) == ("initial", 1, 0)
    assert solver.verify({}, **start).primal_feasibility == approx(1e-7)


def test_minimum_just_outside_a_bound_gets_its_multiplier():
    answer = solved(problem("1e3 * (x + 5e-7)**2", {"x": {"lower": 0}}), initial={"primal": {"x": 1e-4}})
    assert (answer.primal["x"], answer.dual["bounds"]["x"]) == (0, approx(-1e-3, abs=1e-6))
    assert answer.iterations["newton"] <= 3


@pytest.mark.parametrize("limit", ["bound", "constraint"])
def test_state_that_is_bounded_and_pinned_keeps_small_multipliers(limit):
    """From rest to rest over a distance d in the least time, which is 2 √d."""
    variables = {"u": {"shape": [30], "lower": -1, "upper": 1}, "T": {"lower": 0.5, "initial": 4}}
    variables["v"] = {"shape": [31], "lower": 0 if limit == "bound" else None}
    rows = {"rest": "v[0] == 0", "stop": "v[30] == 0", "push": "v[1:] == v[:-1] + T / 30 * u"}
    rows |= {"way": "T / 30 * sum(v) == d"} | ({} if limit == "bound" else {"forward": "v >= 0"})
    solver = problem("T", variables, {"d": {}}, **rows)
    for distance in (1, 2.5, 4):
        answer = solved(solver, {"d": distance}, method="newton")
        assert answer.objective == approx(2 * distance**0.5)
        assert abs(answer.dual["constraints"]["stop"]) < 1e3
