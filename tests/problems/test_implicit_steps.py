"""Implicit steps start near the root that follows the differential equation, and another root earns a warning."""

import re

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import lisco_core
from examples import stiff_reactor
from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp
from lisco_core.training.evaluate.evaluation import _untrained

DECAY = {
    "name": "decay",
    "kind": "mpc",
    "horizon": 3,
    "time_step": 0.5,
    "integrator": "collocation",
    "states": {"c": {}},
    "controls": {"u": {"lower": 0, "upper": 1}},
    "dynamics": {"c": "u - 2*c**2"},
    "stage_cost": "c + 0.1*(u - 1)**2",
    "terminal_cost": "c",
}
TANK = DECAY | {
    "states": {"h": {}},
    "algebraic": {"q": {"initial": "sqrt(h)"}},
    "equations": {"outflow": "q**2 == h"},
    "dynamics": {"h": "u - 0.5*q"},
    "stage_cost": "u**2",
    "terminal_cost": None,
}
WELLS = {
    "name": "wells",
    "variables": {"x": {"initial": "side"}, "y": {}},
    "parameters": {"side": {"lower": -2, "upper": 2}},
    "minimize": "(x**2 - 1)**2 + y**2",
}


def decayed(start):
    """Without feed."""
    return start / (1 + 2 * start * 0.5 * np.arange(4))


@pytest.mark.parametrize("options", [{}, {"method": "ipopt"}, {"initial": {"primal": {"u": [0.5] * 3}}}])
@pytest.mark.parametrize("change", [{}, {"substeps": 2}, {"states": {"c": {"initial": 1}}}])
def test_decay_follows_its_closed_form(change, options):
    answer = lisco_core.load(DECAY | change).solve({"c_init": 2}, **options)
    assert answer.primal["c"] == approx(decayed(2), abs=2e-3)
    assert (answer.status, answer.warnings) == ("solved", [])


def test_each_row_of_a_batch_has_its_own_start():
    starts = np.linspace(0.5, 2.5, 70)[:, None]
    answers = lisco_core.load(DECAY).solve_batch(starts, threads=2)
    assert np.array([answer.primal["c"] for answer in answers]) == approx(decayed(starts), abs=5e-3)


def test_training_measures_the_untrained_route_from_the_same_start():
    assert _untrained(lisco_core.load(DECAY), np.array([[2.0]])).objective == approx(decayed(2).sum() + 0.3, abs=2e-3)


def test_points_follow_the_states_of_a_warm_start():
    given = {"primal": {"c": [4, 3, 2, 1]}}
    answer = lisco_core.load(DECAY).solve({"c_init": 2}, initial=given, max_iterations=0)
    assert answer.primal["c"] == approx([4, 3, 2, 1])
    assert answer.primal["c_collocation"][:2] == approx(4 - np.array(ca.collocation_points(3, "radau")[:2]))


@pytest.mark.parametrize("options", [{}, {"method": "ipopt"}, {"initial": {"primal": {"y": 1}}}])
def test_initial_may_follow_a_parameter(options):
    solver = lisco_core.load(WELLS)
    assert [solver.solve([side], **options).primal["x"] for side in (-0.9, 0.9)] == approx([-1, 1], abs=1e-6)
    assert solver.solve_quickly([-0.9], max_iterations=0, tolerance=9).primal["x"] == approx(-0.9)


def test_guess_that_is_undefined_gives_way_to_the_default():
    document = WELLS | {"variables": {"x": {"initial": "sqrt(side)", "lower": 0.5}, "y": {}}}
    assert build_nlp(document).start(np.array([-1.0])) == approx([0.5, 0])


@pytest.mark.parametrize("sign", [1, -1])
def test_algebraic_variable_takes_the_branch_of_its_guess(sign):
    document = TANK | {"algebraic": {"q": {"initial": f"{sign} * sqrt(h)"}}}
    answer = lisco_core.load(document).solve({"h_init": 2}, tolerance=1e-10)
    assert answer.primal["h"] == approx((np.sqrt(2) - sign * 0.125 * np.arange(4)) ** 2, abs=1e-4)
    assert answer.warnings == []


def test_state_s_guess_may_be_a_forecast():
    document = DECAY | {"states": {"c": {"initial": "goal"}}, "parameters": {"goal": {"per_stage": True}}}
    assert build_nlp(document).start(np.array([2.0, 5, 6, 7, 8]))[:4] == approx([2, 6, 7, 8])


@pytest.mark.parametrize(
    ("document", "field", "words"),
    [
        (WELLS | {"variables": {"x": {"initial": "y"}, "y": {"initial": "x"}}}, "variables.x.initial", "cannot use y"),
        (WELLS | {"variables": {"x": {"initial": "[side, 1]"}, "y": {}}}, "variables.x.initial", "broadcast"),
        (WELLS | {"variables": {"x": {"initial": "sid"}, "y": {}}}, "variables.x.initial", "side"),
        (DECAY | {"states": {"c": {"initial": "u"}}}, "states.c.initial", "cannot use u"),
        (DECAY | {"variables": {"T": {"initial": "c"}}}, "variables.T.initial", "cannot use c"),
    ],
)
def test_mistake_in_a_guess_is_named(document, field, words):
    with pytest.raises(InvalidInputError, match=words) as raised:
        build_nlp(document)
    assert raised.value.details[0].field == field


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("stages", [1, 3])
def test_casadi_s_integrator_keeps_a_guess_that_follows_p(sign, stages):
    h, q, u = (ca.SX.sym(name) for name in "hqu")
    flow = ca.integrator("flow", "collocation", {"x": h, "z": q, "p": u, "ode": u - 0.5 * q, "alg": q**2 - h}, 0, 1)
    x, p = ca.MX.sym("x", stages), ca.MX.sym("p")
    end = {"xf": p, "zf": sign * ca.sqrt(p)}
    for k in range(stages):
        end = flow(x0=end["xf"], z0=end["zf"], p=x[k])
    nlp = {"x": x, "p": p, "f": (end["xf"] - 3) ** 2 + 0.1 * ca.sumsqr(x)}
    expected = ca.nlpsol("reference", "ipopt", nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})(
        p=2
    )
    answer = lisco_core.load(lisco_core.from_casadi(nlp, name="it")).solve({"p": 2})
    assert answer.primal["x"] == approx(expected["x"].nonzeros(), abs=1e-5)


def test_spurious_root_is_warned_of_with_the_true_value():
    answer = lisco_core.load(DECAY | {"states": {"c": {"initial": -5}}}).solve({"c_init": 2})
    c, u = answer.primal["c"], answer.primal["u"]
    assert answer.status == "solved" and c[3] < 0
    [warning] = answer.warnings
    true = solve_ivp(lambda _, c: u[2] - 2 * c**2, (0, 0.5), c[2:3], rtol=1e-8).y[0, -1]
    assert "step 2" in warning and float(re.search(r"gives (\S+)\. ", warning)[1]) == approx(true, abs=1e-4)


@pytest.mark.parametrize(
    ("rates", "start", "guess"),
    [
        ("100 * (c - c**3)", [0.9, 0.9], -1),  # it settles in the other well
        ("[c[1], -2500 * c[0]]", [1, 0], 0),  # an oscillation is damped away
        ("60 * c", [1, 1], 0),  # and so is growth
    ],
)
def test_other_steps_that_leave_the_dynamics_are_warned_of(rates, start, guess, capfd):
    document = DECAY | {"states": {"c": {"shape": [2], "initial": guess}}, "dynamics": {"c": rates}}
    answer = lisco_core.load(document | {"stage_cost": "u**2", "terminal_cost": None}).solve({"c_init": start})
    [warning] = answer.warnings
    assert "raise substeps" in warning and capfd.readouterr() == ("", "")


def test_state_that_runs_away_within_a_step_is_warned_of(capfd):
    document = DECAY | {"horizon": 1, "dynamics": {"c": "1 + c**2"}, "time_step": 2, "collocation_points": 3}
    check = build_nlp(document).step_check  # the tangent has its pole at π / 2
    [warning] = check.warnings(np.array([0, -2, 0.3, 3.4, 0]), np.zeros(1), is_solved=True)
    assert "integration fails" in warning and capfd.readouterr() == ("", "")


def test_points_on_another_branch_than_their_step_are_warned_of():
    given = {"q": [1.4] * 3, "q_collocation": [-1.4] * 9}
    answer = lisco_core.load(TANK).solve({"h_init": 2}, initial={"primal": given})
    assert answer.status == "solved" and "in step 0, h goes from 2" in answer.warnings[0]


def test_step_without_a_root_gets_advice_that_mends_it():
    document = DECAY | {"time_step": 1, "dynamics": {"c": "u - 20*c**2"}}
    answer = lisco_core.load(document).solve({"c_init": 2})
    assert answer.status == "infeasible" and "raise substeps" in answer.warnings[0]
    answer = lisco_core.load(document | {"substeps": 16}).solve({"c_init": 2})
    assert answer.primal["c"] == approx(2 / (1 + 40 * np.arange(4)), abs=1e-3) and answer.warnings == []


def test_stiff_reactor_gets_no_warning():
    solver = lisco_core.load(stiff_reactor.document())
    points = np.random.default_rng(0).uniform(solver.nlp.parameter_lower, solver.nlp.parameter_upper, (100, 4))
    assert {(answer.status, *answer.warnings) for answer in solver.solve_batch(points)} == {("solved",)}


@pytest.mark.parametrize("speed", [1, 10, 30, 1e3, 1e7])
@pytest.mark.parametrize("rates", ["u - c", "u - c - 0.2 * c**3"])
def test_stiff_transient_gets_no_warning(rates, speed):
    answer = lisco_core.load(DECAY | {"dynamics": {"c": f"{speed} * ({rates})"}}).solve({"c_init": 2})
    assert (answer.status, answer.warnings) == ("solved", [])
