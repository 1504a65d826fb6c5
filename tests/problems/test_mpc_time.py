"""Collocation, algebraic variables, the control horizon and time steps, against independent solutions."""

import re

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, lsq_linear

import lisco_core
from examples import cart_pole
from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp

MOTOR = {
    "name": "motor",
    "kind": "mpc",
    "horizon": 20,
    "time_step": 0.1,
    "states": {"i": {}, "w": {}},
    "controls": {"v": {"lower": -12, "upper": 12}},
    "dynamics": {"i": "(v - i - 0.1*w) / 0.03", "w": "2*i - 0.1*w"},
    "stage_cost": "(w - 5)**2 + 0.01*v**2",
}
WALKER = {
    "name": "walker",
    "kind": "mpc",
    "horizon": 3,
    "time_step": 1,
    "states": {"x": {}},
    "controls": {"u": {"lower": -1, "upper": 1}},
    "dynamics": {"x": "u"},
    "stage_cost": "u**2",
}


def solve(document, **parameters):
    answer = lisco_core.load(document).solve(parameters, tolerance=1e-9)
    assert answer.status == "solved", answer.message
    return answer


def exact_motor(moves):
    """The best voltages by the matrix exponential and bounded least squares; the last one is held."""
    step = scipy.linalg.expm(0.1 * np.array([[-1 / 0.03, -0.1 / 0.03, 1 / 0.03], [2, -0.1, 0], [0, 0, 0]]))
    hold, state, speeds = np.eye(moves)[np.minimum(np.arange(20), moves - 1)], np.zeros((2, moves)), []
    for row in hold:
        speeds.append(state[1])
        state = step[:2] @ np.vstack([state, row])
    return lsq_linear(np.vstack([speeds, 0.1 * hold]), np.r_[[5] * 20, [0] * 20], (-12, 12), "bvls").x


def test_unstable_step_is_warned_of_with_substeps_that_mend_it():
    [warning] = solve(MOTOR, i_init=0, w_init=0).warnings
    assert "unstable" in warning and "collocation" in warning
    answer = solve(MOTOR | {"substeps": int(re.search(r"Set substeps: (\d+)", warning)[1])}, i_init=0, w_init=0)
    assert answer.warnings == []
    assert answer.primal["v"] == approx(exact_motor(20), abs=0.02)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dynamics": {"x": "u - 2 * x"}}, "inaccurate"),
        ({"dynamics": {"x": "u - 0.5 * x"}}, None),
        ({"dynamics": {"x": "u - x**3"}, "states": {"x": {"lower": -5, "upper": 5}}}, "unstable"),
        ({"dynamics": {"x": "u - k * x"}, "parameters": {"k": {"default": 1e6}}}, "many more substeps"),
        ({"dynamics": {"x": "(u - x) / mass"}, "parameters": {"mass": {}}}, None),
        ({"dynamics": {"x": "u - x"}, "time_step": [0.1, 0.1, 4]}, "unstable"),
        ({"dynamics": {"x": "u - 0.3 * sqrt(x)"}, "states": {"x": {"lower": 0, "upper": 9}}}, None),
        ({"dynamics": {"x": "u - 50 * x"}, "integrator": "collocation"}, None),
        (cart_pole.document(), None),
    ],
)
def test_warning_comes_only_where_the_step_is_poor(change, words):
    warnings = build_nlp(change if "name" in change else WALKER | change).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize("moves", [20, 4, 1])
def test_collocation_and_control_horizon_give_the_exact_solution(moves):
    answer = solve(MOTOR | {"integrator": "collocation", "substeps": 3, "control_horizon": moves}, i_init=0, w_init=0)
    assert answer.primal["v"] == approx(exact_motor(moves), abs=1e-3)
    assert answer.primal["i_collocation"].shape == (20 * 8,)


@pytest.mark.parametrize("points", [1, 2, 3])
def test_collocation_has_radau_s_order(points):
    A = np.array([[0, 1], [-1, -0.3]])
    linear = {"states": {"x": {"shape": [2]}}, "constants": {"A": A}, "dynamics": {"x": "A @ x"}, "time_step": 0.2}

    def error(substeps):
        answer = solve(WALKER | linear | {"collocation_points": points, "substeps": substeps}, x_init=[1, 2])
        return np.abs(answer.primal["x"][3] - scipy.linalg.expm(0.6 * A) @ [1, 2]).max()

    assert error(1) / error(2) == approx(2 ** (2 * points - 1), rel=0.15)


def test_algebraic_model_follows_a_stiff_integrator():
    document = WALKER | {
        "time_step": [0.2, 0.5, 1],
        "substeps": 4,
        "algebraic": {"z": {"lower": 0, "initial": 1}},
        "equations": {"valve": "z**2 + z == x + 2 + u"},
        "dynamics": {"x": "u - z"},
        "stage_cost": "time_step * (z - 0.8)**2 + u**2",
    }
    answer, x = solve(document, x_init=1), [1.0]

    def flow(x, u):
        return brentq(lambda z: z**2 + z - x - 2 - u, 0, 9)

    u, steps = answer.primal["u"], np.array(document["time_step"])
    for held, step in zip(u, steps, strict=True):
        run = solve_ivp(lambda _, x, u: [u - flow(x[0], u)], (0, step), x[-1:], "Radau", args=(held,), rtol=1e-9)
        x.append(run.y[0, -1])
    z = np.array(list(map(flow, x, u)))
    assert answer.primal["x"] == approx(x, abs=1e-6) and answer.primal["z"] == approx(z, abs=1e-6)
    assert answer.objective == approx(steps @ (z - 0.8) ** 2 + u @ u, abs=1e-6)


def test_limit_on_an_algebraic_variable_spares_the_measured_state_only_if_no_control_moves_it():
    document = WALKER | {
        "time_step": None,
        "algebraic": {"z": {"shape": [2]}},
        "equations": {"both": "z == [2 * x, x + u]"},
        "dynamics": {"x": "z[1]"},
        "constraints": {"low": "z <= [3, 1.25]"},
    }
    assert solve(document, x_init=2).primal["z"][0] == approx([4, 1.25], abs=1e-7)


def test_free_final_time_of_a_double_integrator():
    document = WALKER | {
        "horizon": 10,
        "variables": {"T": {"lower": 0.1, "initial": 3}},
        "time_step": "T / 10",
        "states": {"x": {}, "v": {}},
        "dynamics": {"x": "v", "v": "u"},
        "stage_cost": "time_step",
        "terminal_constraints": {"there": "[x, v] == [4, 0]"},
    }
    answer = solve(document, x_init=0, v_init=0)
    assert (answer.objective, float(answer.primal["T"])) == approx((4, 4))
    assert answer.primal["u"] == approx([1] * 5 + [-1] * 5, abs=1e-6)


@pytest.mark.parametrize("integrator", ["rk4", "collocation"])
@pytest.mark.parametrize(
    ("change", "given"),
    [
        ({"time_step": [1, 2, 3]}, {}),
        ({"time_step": "h", "constants": {"h": [1, 2, 3]}}, {}),
        ({"time_step": "h", "parameters": {"h": {"shape": [3]}}}, {"h": [1, 2, 3]}),
        ({"time_step": "h", "parameters": {"h": {"per_stage": True, "default": [1, 2, 3]}}}, {}),
        ({"time_step": "h", "controls": {"u": {}, "h": {"lower": 0.5, "upper": [1, 2, 3]}}}, {}),
    ],
    ids=["list", "constant", "parameter", "forecast", "control"],
)
def test_time_steps_that_vary(integrator, change, given):
    document = WALKER | {"integrator": integrator, "terminal_constraints": {"there": "x == 14"}}
    answer = solve(document | {"controls": {"u": {}}} | change, x_init=0, **given)
    assert answer.primal["x"] == approx([0, 1, 5, 14], abs=1e-6)


def test_limit_on_held_controls_counts_once():
    document = WALKER | {"horizon": 5, "control_horizon": 2, "stage_cost": "(u - 1)**2"}
    document |= {"constraints": {"cap": "u <= 0.5", "rate": "u - previous(u) <= 0.4"}}
    answer = solve(document, x_init=0, u_previous=0)
    assert answer.primal["x"] == approx([0, 0.4, 0.9, 1.4, 1.9, 2.4])
    assert answer.dual["constraints"]["cap"] == approx([0, 4, 0, 0, 0], abs=1e-6)


def test_forecast_as_n_rows_or_as_one_value():
    document = WALKER | {"parameters": {"r": {"per_stage": True}}, "terminal_cost": "(x - r)**2"}
    objectives = [solve(document, x_init=0, r=r).objective for r in ([0, 0, 0, 2], [0, 0, 2], 2)]
    assert objectives == approx([1, 1, 1])


def test_functions_and_tables_work_in_a_stage():
    document = WALKER | {
        "time_step": None,
        "parameters": {"gain": {"default": 2}},
        "tables": {"push": {"grid": [-1, 0, 1], "values": [-1, 0, 3]}},
        "functions": {"moved": {"arguments": ["s"], "returns": "s + gain * push(u) - previous(u)"}},
        "dynamics": {"x": "moved(x)"},
    }
    nlp = build_nlp(document)
    rows = ca.Function("rows", [nlp.w, nlp.p], [nlp.body])([0.5, -0.5, 0, 0, 0, 0, 0], [2, 1, 0])
    assert rows.nonzeros()[:3] == approx([-2, 1.5, -0.5])


ALGEBRAIC = {"algebraic": {"z": {}}, "equations": {"e": "z == x"}}


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"time_step": [1, 2]}, "time_step", "each of the 3 steps"),
        ({"time_step": [1, 0, 1]}, "time_step", "greater than 0"),
        ({"time_step": "1 - 2"}, "time_step", "greater than 0"),
        ({"time_step": "x"}, "time_step", "cannot use the state x"),
        ({"time_step": "time_step"}, "time_step", "itself"),
        ({"time_step": "u * [1, 2, 3]"}, "time_step", "one number at each step"),
        ({"time_step": "u", "terminal_cost": "time_step"}, "terminal_cost", "one fixed number"),
        ({"time_step": None, "integrator": "rk4"}, "integrator", "time_step"),
        ({"integrator": "euler"}, "integrator", "'rk4' or 'collocation'"),
        ({"control_horizon": 4}, "control_horizon", "longer"),
        ({"collocation_points": 2, "constants": {"x_collocation": 1}}, "constants.x_collocation", "kept for"),
        (ALGEBRAIC | {"integrator": "rk4"}, "algebraic", "needs collocation"),
        (ALGEBRAIC | {"equations": {}}, "equations", "as many"),
        (ALGEBRAIC | {"equations": {"e": "z <= x"}}, "equations.e", "a == b"),
        (ALGEBRAIC | {"equations": {"e": "x == 1"}}, "equations", "Differentiate"),
        (ALGEBRAIC | {"equations": {"x": "z == x"}}, "equations", "a state's name"),
        (ALGEBRAIC | {"terminal_cost": "z"}, "terminal_cost", "the algebraic variable z"),
        (ALGEBRAIC | {"soft": {"e": 1}}, "soft.e", "only states and constraints"),
    ],
)
def test_mistake_is_named(change, field, words):
    with pytest.raises(InvalidInputError) as raised:
        build_nlp(WALKER | change)
    assert (raised.value.details[0].field, words in raised.value.message) == (field, True)
