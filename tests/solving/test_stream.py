"""A stream: its memory, its limits, its audits, and each move of a start alone."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError
from lisco_core.core.layout import Move
from lisco_core.solving import Model, routes
from lisco_core.solving.model import LoopSettings
from tests.support.loops import PENDULUM, pendulum_states

# Its solution is (p, 2p, 3p), and Newton's method needs several steps for any error.
CHAIN = {
    "name": "chain",
    "variables": {"x": {"shape": [3]}},
    "parameters": {"p": {}},
    "minimize": "sum(cosh(3 * (x - p * [1, 2, 3])))",
}
# The bound x = 0 is always a minimum, and from p = 0.02 on x = 1 is a lower one.
LEDGE = {
    "name": "ledge",
    "variables": {"x": {"lower": 0, "upper": 1}, "y": {}},
    "parameters": {"p": {}},
    "minimize": "0.02 * x - p * x**2 + cosh(y - 10 * p)",
}


def moving(move, reach=0.0, **arrays):
    solver = lisco_core.load(CHAIN)
    loop = LoopSettings(route=(routes.INITIAL, routes.Stage("moved", 0, move), routes.SEMISMOOTH), reach=reach)
    arrays = {f"loop_{name}": np.array(value) for name, value in ({"z_unit": [1.0] * 3} | arrays).items()}
    return solver.with_model(Model.plain(solver.kkt).changed(route=()).with_loop(loop, arrays)).stream(
        audit=False, trace=True
    )


def test_each_call_starts_from_the_last_and_agrees_with_ipopt():
    solver = lisco_core.load(PENDULUM)
    states, stream = pendulum_states(solver, 0, 12), solver.stream(outputs="u")
    answers = [stream.solve(state) for state in states]
    assert [answer.stages[0] for answer in answers] == ["guess"] + ["initial"] * 11
    for state, answer in zip(states, answers, strict=True):
        assert list(answer.primal) == ["u"]
        assert answer.objective == approx(solver.solve(state, method="ipopt").objective, rel=1e-6)
    assert stream.solve(states[-1]).iterations["newton"] == 0
    stream.reset()
    assert stream.solve(states[-1]).stages[0] == "guess"


def test_initial_holds_for_one_call():
    stream = lisco_core.load(CHAIN).stream(initial={"primal": {"x": [1, 2, 3]}})
    assert stream.solve([1]).solved_by == "initial"
    assert stream.solve([2], initial={"primal": {"x": [2, 4, 6]}}).solved_by == "initial"
    assert stream.solve([2]).solved_by == "initial"


def test_a_call_that_is_cut_short_leaves_its_work_to_the_next():
    solver = lisco_core.load(CHAIN)
    needed, stream = solver.solve([1]).iterations["newton"], solver.stream(max_iterations=3)
    statuses = [stream.solve([1]).status for _ in range(needed // 3 + 1)]
    assert (statuses[0], statuses[-1]) == ("iteration_limit", "solved")
    assert stream.solve([3], time_limit_ms=1e-6).status == "time_limit"
    assert stream.solve([3]).status == "iteration_limit"


def test_a_failure_and_bad_input_leave_the_last_answer_in_place():
    stream = lisco_core.load(CHAIN | {"constraints": {"c": "sumsqr(x) <= 100 * p"}}).stream()
    assert stream.solve([1]).status == "solved"
    assert stream.solve([-1]).status == "infeasible"
    for bad in {"parameters": np.array([np.nan])}, {"parameters": [1, 2]}, {"parameters": [1], "time_limit_ms": -1}:
        with pytest.raises(InvalidInputError):
            stream.solve(**bad)
    assert stream.solve([1]).solved_by == "initial"


@pytest.mark.parametrize("audit", [True, False])
def test_an_audit_leaves_a_minimum_that_has_become_the_worse_one(audit):
    stream = lisco_core.load(LEDGE).stream(audit=audit)
    answers = [stream.solve([p]) for p in np.linspace(-0.1, 4, 150)]
    assert {answer.status for answer in answers} == {"solved"}
    assert (answers[0].primal["x"], answers[-1].primal["x"]) == approx((0, 1 * audit), abs=1e-6)
    assert stream.improved == audit
    assert any("interior" in answer.stages for answer in answers[1:]) == audit


def test_extrapolation_follows_a_line_and_waits_for_two_calls():
    stream = moving(Move.EXTRAPOLATED)
    answers = [stream.solve([p]) for p in (0, 0.2, 0.4, 0.6, 0.7, 0.5)]
    assert ["moved" in answer.stages for answer in answers] == [False, False, False, True, True, False]
    assert answers[3].iterations["newton"] == 1 < answers[2].iterations["newton"]


@pytest.mark.parametrize(("move", "is_moved"), [(Move.SHIFTED, True), (Move.SHIFTED | Move.CAUTIOUS, False)])
def test_a_cautious_move_is_taken_back_where_it_raises_the_residual(move, is_moved):
    stream = moving(move, shift=[2, 0, 1])
    helped = stream.solve([0.5], initial={"primal": {"x": [1, 1.5, 0.5]}})
    assert (helped.stages, helped.iterations["newton"]) == (["initial", "moved", "semismooth"], 1)
    harmed = stream.solve([0.51])
    assert ("moved" in harmed.stages, harmed.status) == (is_moved, "solved")


@pytest.mark.parametrize(("first", "is_exact"), [(0.1, True), (5, False)])
def test_after_a_shift_the_last_difference_goes_on_unless_the_parameters_jumped(first, is_exact):
    stream = moving(Move.SHIFTED | Move.EXTRAPOLATED, shift=[2, 0, 1])
    for p, start in (first, [0, 0, 0]), (0.1, [-0.2, -0.3, -0.1]), (0.1, [0, 0, 0]):
        answer = stream.solve([p], initial={"primal": {"x": start}})
    assert (answer.iterations["newton"] == 1) == is_exact


@pytest.mark.parametrize(("reach", "is_moved"), [(1e9, True), (1e-9, False)])
def test_a_prediction_serves_only_a_start_within_its_reach(reach, is_moved):
    solver = lisco_core.load("double_integrator")
    route = routes.INITIAL, routes.Stage("moved", 0, Move.PREDICTED), routes.SEMISMOOTH
    stream = solver.with_model(
        solver.model.with_loop(LoopSettings(route=route, networks=True, reach=reach), {})
    ).stream()
    answer = stream.solve([3, 1], initial=solver.solve([2.5, 1]))
    assert ("moved" in answer.stages, answer.objective) == (is_moved, approx(solver.solve([3, 1]).objective))


@pytest.mark.parametrize(("start", "is_near"), [([0, 0, 0.09], True), ([0, 0, 0.11], False)])
def test_a_logged_change_serves_only_starts_near_its_own(start, is_near):
    logged = {"p": [[-1.0], [0.5]], "start": np.zeros((2, 3)), "change": [[9.0, 9, 9], [0.5, 1, 1.41]]}
    answer = moving(Move.CORRECTED, reach=0.1, **logged).solve([0.5], initial={"primal": {"x": start}})
    assert ("moved" in answer.stages, answer.iterations["newton"] == 1) == (is_near, is_near)


@pytest.mark.parametrize(("move", "step"), [(Move.OLD_FACTOR, np.sinh), (Move(0), np.tanh)])
def test_the_last_calls_factor_gives_the_first_step(move, step):
    """For an error e, Newton's step is tanh(3 e) / 3, and with the last minimum's curvature sinh(3 e) / 3."""
    stream, errors = moving(move), 0.02 * np.arange(1, 4)
    for p in 0, 1e-5:
        stream.solve([p])
    first_step = stream.solve([0.02], initial={"primal": {"x": [0, 0, 0]}}).trace[1]
    assert first_step["objective"] == approx(np.cosh(3 * errors - step(3 * errors)).sum(), abs=1e-8)


@pytest.mark.parametrize(
    "arrays",
    [
        {"shift": [0, 1, 3]},
        {"shift": [0, -1, 1]},
        {"shift": [0, 1]},
        {"shift": [0.0, 1, 2]},
        {"z_unit": [1.0, 1]},
        {"p": [[1.0]], "start": [[0.0, 0]], "change": [[0.0, 0, 0]]},
        {"p": [[1.0]], "start": [[0.0, 0, 0]], "change": [[0.0, 0]]},
        {"p": [[1.0], [2]], "start": [[0.0, 0, 0]], "change": [[0.0, 0, 0]] * 2},
        {"p": [[1.0]]},
    ],
)
def test_arrays_that_would_lead_the_core_out_of_bounds_are_refused(arrays):
    with pytest.raises(InvalidInputError, match="model"):
        moving(Move.SHIFTED | Move.CORRECTED, **arrays)


def test_the_frozen_sample_of_model_format_3_moves_its_start():
    solver = lisco_core.load(Path(__file__).parents[1] / "registry" / "released" / "chain-3.lisco")
    answer = solver.stream().solve([0.5], initial={"primal": {"x": [1, 1.4, 0.5]}})
    assert (answer.stages, answer.iterations["newton"]) == (["initial", "moved", "semismooth"], 1)
    assert answer.primal["x"] == approx([0.5, 1, 1.5])
