"""The short form of model predictive control, against independent formulations."""

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from pytest import approx

import lisco_core
from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp

A, B = np.array([[0.9, 0.3], [-0.2, 1.1]]), np.array([[0.1], [1.0]])
WALKER = {
    "name": "walker",
    "kind": "mpc",
    "horizon": 3,
    "states": {"x": {"lower": -5, "upper": 5}},
    "controls": {"u": {"lower": -1, "upper": 2}},
    "dynamics": {"x": "x + u"},
    "stage_cost": "x**2 + u**2",
    "terminal_cost": "x**2",
}
LINEAR = WALKER | {
    "states": {"x": {"shape": [2]}},
    "controls": {"u": {"shape": [1]}},
    "constants": {"A": A, "B": B},
    "dynamics": {"x": "A @ x + B @ u"},
    "stage_cost": "sumsqr(x) + u**2",
    "terminal_cost": None,
}


def solve(document, **parameters):
    answer = lisco_core.load(document).solve(parameters, tolerance=1e-9)
    assert answer.status == "solved", answer.message
    return answer


def test_riccati_terminal_cost_gives_the_lqr_law_and_its_costate():
    P, x = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1)), np.array([1.0, -2.0])
    document = LINEAR | {"constants": {"A": A, "B": B, "P": P}, "terminal_cost": "x @ P @ x"}
    answer = solve(document, x_init=x)
    assert answer.objective == approx(x @ P @ x)
    assert answer.primal["u"][0] == approx(-np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A @ x))
    assert answer.dual["constraints"]["x_initial"] == approx(-2 * P @ x)
    assert answer.dual["constraints"]["x_dynamics"] == approx(-2 * answer.primal["x"][1:] @ P)


def test_integration_has_fourth_order():
    def error(substeps):
        states = solve(LINEAR | {"time_step": 0.2, "substeps": substeps, "stage_cost": "u**2"}, x_init=[1, 2])
        return np.abs(states.primal["x"][3] - scipy.linalg.expm(0.6 * A) @ [1, 2]).max()

    assert error(2) / error(4) == approx(16, rel=0.1)


def test_all_features_together_equal_a_formulation_by_hand():
    reference, h = np.array([0, 1, 3, 3, 2.0]), 0.5
    document = {
        "name": "all",
        "kind": "mpc",
        "horizon": 4,
        "states": {"v": {"upper": 0.8}, "s": {}},
        "controls": {"a": {"lower": -2, "upper": 2}},
        "parameters": {"r": {"per_stage": True}, "drag": {"default": 0.1}},
        "constants": {"h": h},
        "definitions": {"miss": "(s - r)**2", "jerk": "a - previous(a)"},
        "dynamics": {"s": "s + h * v", "v": "v + h * (a - drag * v**2)"},
        "stage_cost": "miss + 0.1 * jerk**2",
        "terminal_cost": "5 * miss",
        "constraints": {"smooth": "-1 <= jerk <= 1"},
        "terminal_constraints": {"rest": "v == 0"},
        "soft": {"v": 0.5, "rest": 0.2},
    }
    answer = solve(document, s_init=0, v_init=0.2, a_previous=-0.3, r=reference)

    opti = ca.Opti()
    a, over, rest = opti.variable(4), opti.variable(4), opti.variable(2)
    s, v, jerk = [0], [0.2], ca.diff(ca.vertcat(-0.3, a))
    for k in range(4):
        s, v = [*s, s[k] + h * v[k]], [*v, v[k] + h * (a[k] - 0.1 * v[k] ** 2)]
    cost = ca.dot(ca.DM([1, 1, 1, 1, 5]), (ca.vcat(s) - reference) ** 2) + 0.1 * ca.sumsqr(jerk)
    opti.minimize(cost + 0.5 * ca.sum1(over + over**2) + 0.2 * ca.sum1(rest + rest**2))
    opti.subject_to([opti.bounded(-2, a, 2), opti.bounded(-1, jerk, 1), over >= 0, rest >= 0])
    opti.subject_to([ca.vcat(v[1:]) <= 0.8 + over, v[4] == rest[0] - rest[1]])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    expected = opti.solve()
    assert answer.objective == approx(expected.value(opti.f))
    assert answer.primal["a"] == approx(expected.value(a), abs=1e-6)
    assert answer.primal["v_slack_upper"] == approx(expected.value(over), abs=1e-6)
    assert answer.primal["v_slack_upper"].max() > 0.1


def test_soft_constraint_changes_nothing_while_its_weight_exceeds_the_multiplier():
    document = WALKER | {"constraints": {"gentle": "u >= -0.5"}}
    hard, soft = solve(document, x_init=2), solve(document | {"soft": {"gentle": 100}}, x_init=2)
    assert hard.dual["constraints"]["gentle"][0] < -1
    assert soft.primal["u"] == approx(hard.primal["u"], abs=1e-7)
    assert soft.dual["constraints"]["gentle"] == approx(hard.dual["constraints"]["gentle"], abs=1e-6)


def test_constraint_on_states_alone_spares_the_measured_state():
    answer = solve(WALKER | {"constraints": {"both": "[x, u] >= [1, -0.5]"}}, x_init=0.9)
    assert answer.primal["x"][:3] == approx([0.9, 1, 1])
    assert answer.dual["constraints"]["both"].shape == (3, 2)
    assert answer.dual["constraints"]["both"][0, 0] == 0


def test_ranges_come_from_the_bounds_unless_listed():
    delayed = WALKER | {"stage_cost": "(u - previous(u))**2"}
    nlp = build_nlp(delayed)
    assert [block.name for block in nlp.parameters] == ["u_previous", "x_init"]
    assert (nlp.parameter_lower.tolist(), nlp.parameter_upper.tolist()) == ([-1, -5], [2, 5])
    assert nlp.stages is None
    listed = build_nlp(delayed | {"parameters": {"x_init": {"upper": 1}, "u_previous": {"default": 0}}})
    assert (listed.parameter_lower.tolist(), listed.parameter_upper.tolist()) == ([-1, -5], [2, 1])


def test_stages_place_every_variable_and_row():
    nlp = build_nlp(WALKER | {"soft": {"x": 1}, "terminal_constraints": {"end": "x <= 1"}})
    assert [block.name for block in nlp.variables] == ["u", "x", "x_slack_lower", "x_slack_upper"]
    assert nlp.stages.of_variable.tolist() == [0, 1, 2, 0, 1, 2, 3, 1, 2, 3, 1, 2, 3]
    assert np.flatnonzero(nlp.stages.is_state).tolist() == [3, 4, 5, 6]
    assert [block.name for block in nlp.constraints] == ["end", "x_bounds", "x_dynamics", "x_initial"]
    assert nlp.stages.of_constraint.tolist() == [3, 1, 2, 3, 0, 1, 2, 0]
    assert np.flatnonzero(nlp.stages.is_dynamics).tolist() == [4, 5, 6]


def test_shortest_horizon_with_constant_expressions():
    document = WALKER | {"horizon": 1, "time_step": 0.5, "dynamics": {"x": 2}, "stage_cost": 3}
    assert solve(document | {"constraints": {"true": "1 <= 2"}}, x_init=1).objective == approx(7)


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"dynamics": {"y": "u"}}, "dynamics.y", "unknown state"),
        ({"states": {"x": {}, "y": {}}}, "dynamics", "the state y"),
        ({"dynamics": {"x": "[x, u]"}}, "dynamics.x", "has shape [2]"),
        ({"states": {"x": {"shape": [2, 2]}}}, "states.x.shape", "scalars or vectors"),
        ({"terminal_cost": "u"}, "terminal_cost", "the control u"),
        ({"definitions": {"d": "x * u"}, "terminal_cost": "d"}, "definitions.d", "the control u"),
        ({"stage_cost": "previous(x)"}, "stage_cost", "takes a control"),
        ({"substeps": 2}, "substeps", "time_step"),
        ({"horizon": True}, "horizon", "integer"),
        ({"minimize": "x"}, "minimize", "nlp"),
        ({"soft": {"u": 1}}, "soft.u", "only states and constraints"),
        ({"soft": {"x": 0}}, "soft.x", "greater than 0"),
        ({"soft": {"x": 1}, "states": {"x": {}}}, "soft.x", "no bounds"),
        ({"soft": {"x": 1}, "constants": {"x_slack_upper": 1}}, "constants.x_slack_upper", "kept for"),
        ({"constants": {"x_init": 1}}, "constants.x_init", "kept for"),
        ({"constraints": {"x_dynamics": "u <= 1"}}, "constraints.x_dynamics", "kept for"),
        ({"parameters": {"x_init": {"shape": [2]}}}, "parameters.x_init", "shape []"),
        ({"parameters": {"r": {"shape": [4, 2], "per_stage": True}}}, "parameters.r.shape", "one stage"),
    ],
)
def test_mistake_is_named(change, field, words):
    with pytest.raises(InvalidInputError) as raised:
        build_nlp(WALKER | change)
    assert (raised.value.details[0].field, words in raised.value.message) == (field, True)
