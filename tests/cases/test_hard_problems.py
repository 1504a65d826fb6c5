"""Starts that must be respected, and problems that are degenerate, badly scaled or not smooth at the start."""

import signal

import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core.solving.fallback.evidence import Attempts
from tests.support.cases import problem, solved, starting


def test_start_on_a_bound_is_kept():
    solver = problem("(x - 1)**2 * (x - 60)**2 + x", {"x": {"lower": 0, "upper": 1000, "initial": 0}})
    assert solved(solver).primal["x"] == approx(1, abs=1e-3)


@pytest.fixture(scope="module")
def obstacle():
    return lisco_core.load(
        {
            "name": "obstacle",
            "kind": "mpc",
            "horizon": 20,
            "states": {"p": {"shape": [2]}},
            "controls": {"v": {"shape": [2], "lower": -0.5, "upper": 0.5}},
            "dynamics": {"p": "p + v"},
            "constraints": {"clear": "sumsqr(p) >= 1"},
            "stage_cost": "sumsqr(p - [3, 0]) + 0.1*sumsqr(v)",
        }
    )


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("height", [1.5, -1.5])
def test_path_round_an_obstacle_keeps_to_the_side_that_was_given(obstacle, method, height):
    along = np.linspace(0, 1, 21)
    arc = np.c_[6 * along - 3, height * np.sin(np.pi * along)]
    answer = solved(obstacle, {"p_init": [-3, 0]}, method=method, initial={"primal": {"p": arc}})
    assert answer.objective == approx(165.644, abs=1e-3)
    assert (height * answer.primal["p"][:, 1]).max() > 1


def test_obstacle_straight_ahead_is_passed_without_a_start(obstacle):
    assert solved(obstacle, {"p_init": [-3, 0]}).objective == approx(165.644, abs=1e-3)


def test_narrow_curved_valley():
    answer = solved(problem("(1 - x)**2 + 1e6*(y - x**2)**2", starting(x=-1.2, y=1)), method="newton")
    assert [answer.primal["x"], answer.primal["y"]] == approx([1, 1], abs=1e-5)


def test_complementarity_leaves_no_interior():
    solver = problem("(x - 1)**2 + (y - 1)**2", {name: {"lower": 0} for name in "xy"}, either="x*y == 0")
    assert solved(solver).objective == approx(1, abs=1e-5)


def test_empty_tank_whose_outflow_is_a_root():
    document = {
        "name": "tank",
        "kind": "mpc",
        "horizon": 10,
        "time_step": 1,
        "states": {"h": {"lower": 0, "upper": 2}},
        "controls": {"q": {"lower": 0, "upper": 1}},
        "dynamics": {"h": "q - 0.3*sqrt(h)"},
        "stage_cost": "(h - 1)**2 + 0.01*q**2",
    }
    answer = lisco_core.load(document).solve({"h_init": 0})
    if answer.status == "solved":
        assert answer.objective == approx(1.05032, abs=1e-4)
    else:
        assert answer.status == "numerical_error" and "root" in answer.message and "h_dynamics" in answer.message


def test_constraint_that_the_dynamics_already_keep():
    rates = (
        "0.5 * [-q[1]*w[0] - q[2]*w[1] - q[3]*w[2], q[0]*w[0] + q[2]*w[2] - q[3]*w[1], "
        "q[0]*w[1] - q[1]*w[2] + q[3]*w[0], q[0]*w[2] + q[1]*w[1] - q[2]*w[0]]"
    )
    document = {
        "name": "attitude",
        "kind": "mpc",
        "horizon": 20,
        "time_step": 0.1,
        "states": {"q": {"shape": [4]}},
        "controls": {"w": {"shape": [3], "lower": -1, "upper": 1}},
        "dynamics": {"q": rates},
        "stage_cost": "sumsqr(q - [1, 0, 0, 0]) + 0.1 * sumsqr(w)",
    }
    start = {"q_init": [0.5, 0.5, 0.5, 0.5]}
    free = solved(lisco_core.load(document), start)
    held = solved(lisco_core.load(document | {"constraints": {"unit": "sumsqr(q) == 1"}}), start)
    assert held.objective == approx(free.objective, rel=1e-4)


@pytest.mark.parametrize("factor", [1e-2, 1e2, 1e5])
def test_steps_do_not_depend_on_what_a_constraint_is_multiplied_by(factor):
    def answer(k):
        limits = {"rating": f"{k} * (x**2 + y**2) <= {k} * 4", "balance": f"{k} * (x + 2*y + z) == {k} * 5"}
        return solved(problem("(x - 3)**2 + (y - 3)**2 + z**2", "xyz", **limits), method="newton")

    plain, scaled = answer(1), answer(factor)
    assert scaled.objective == approx(plain.objective)
    assert abs(scaled.iterations["newton"] - plain.iterations["newton"]) <= 1


def test_waechter_and_bieglers_counterexample_needs_restoration():
    """Every step that meets the linearised constraints and keeps y and z positive stays at x < 0."""
    variables = {"x": {"initial": -2}, "y": {"lower": 0, "initial": 3}, "z": {"lower": 0, "initial": 1}}
    answer = solved(problem("x", variables, curve="x**2 - y == 1", line="x - z == 0.5"), method="newton")
    assert answer.primal["x"] == approx(1)


def test_ctrl_c_stops_ipopt_and_leaves_the_solver_whole(monkeypatch):
    solver, judge, calls = problem("(1 - x)**2 + 100*(y - x**2)**2", starting(x=-1.2, y=1)), Attempts.judge, []

    def interrupted(self, z):
        calls.append(z)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        return judge(self, z)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        monkeypatch.setattr(Attempts, "judge", interrupted)
        with pytest.raises(KeyboardInterrupt):
            solver.solve({}, method="ipopt")
        assert len(calls) == 5 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert solved(solver, method="ipopt").primal["x"] == approx(1)
