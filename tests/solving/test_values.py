"""Parameters and starts as Python programs hold them. The problem's solution repeats its parameters."""

import pickle
from collections import namedtuple
from decimal import Decimal

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError, LiscoWarning
from lisco_core.problems.inputs.values import flatten
from lisco_core.problems.nlp import Block

ECHO = {
    "name": "echo",
    "variables": {"m": {}, "s": {}, "x": {"shape": [2]}},
    "parameters": {"speed": {}, "mass": {"default": 5}, "at": {"shape": [2], "default": 0}},
    "minimize": "(m - mass)**2 + (s - speed)**2 + sumsqr(x - at)",
}
FRAME = pd.DataFrame({"speed": [30.0, 20.0], "mass": [1200, 900], "at[1]": [2, 4], "at[0]": [1, 3]})
SOLUTIONS = np.array([[1200, 30, 1, 2], [900, 20, 3, 4]])
Car = namedtuple("Car", "speed mass at")


@pytest.fixture(scope="module")
def solver():
    return lisco_core.load(ECHO)


def solution(answer):
    assert answer.status == "solved"
    return np.hstack(list(answer.primal.values()))


@pytest.mark.parametrize(
    "given",
    [
        FRAME.iloc[0],
        FRAME.iloc[:1],
        FRAME.to_records(index=False)[0],
        Car(30, 1200, (1, 2)),
        pd.Series({"speed": 30, "mass": 1200, "at": [1, 2]}),
        pd.Series([1, 2, 1200, 30]),
        ca.DM([1, 2, 1200, 30]),
        np.array([[1, 2, 1200, 30]]),
        {"speed": ca.DM(30), "mass": Decimal(1200), "at": ca.DM([1, 2])},
        {"speed": [30], "mass": 1200.0, "at": np.array([[1], [2]])},
        {"speed": 30, "mass": 1200, "at": [[1, 2]]},
        {"speed": 30, "mass": 1200, "at": [ca.DM(1), np.array([2.0])]},
    ],
)
def test_one_instance(solver, given):
    assert solution(solver.solve(given)) == approx(SOLUTIONS[0], abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        FRAME,
        FRAME.set_index("mass"),
        FRAME.to_records(index=False),
        FRAME.set_axis(pd.MultiIndex.from_tuples([("speed", ""), ("mass", ""), ("at", 1), ("at", 0)]), axis=1),
        pd.DataFrame({"speed": [30, 20], "mass": [1200, 900], "at": [[1, 2], np.array([3, 4])]}),
        {"speed": FRAME["speed"], "mass": [1200, 900], "at": np.array([[1, 2], [3, 4]])},
        [Car(30, 1200, [1, 2]), Car(20, 900, [3, 4])],
        [FRAME.iloc[0], np.array([3, 4, 900, 20])],
        (row for _, row in FRAME.iterrows()),
        pd.DataFrame([[1, 2, 1200, 30], [3, 4, 900, 20]]),
    ],
)
def test_batch(solver, given):
    assert np.array([solution(answer) for answer in solver.solve_batch(given)]) == approx(SOLUTIONS, abs=1e-5)


def test_further_columns_of_a_log_are_skipped_with_a_note(solver):
    log = FRAME.drop(columns="mass").assign(time=pd.to_datetime(["2026-05-03", "2026-05-04"]))
    with pytest.warns(LiscoWarning, match="skipped the column 'time'; there is no column for mass"):
        assert solution(solver.solve_batch(log)[1]) == approx([5, 20, 3, 4], abs=1e-5)
    with pytest.warns(LiscoWarning, match="'time'"):
        assert solution(solver.solve(log.iloc[1])) == approx([5, 20, 3, 4], abs=1e-5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (FRAME.rename(columns={"mass": "mas"}), "unknown column 'mas', while mass is missing"),
        (FRAME.set_axis(list("abcd"), axis=1), "none of the labels is a known name"),
        (FRAME.drop(columns="at[1]"), r"missing: at\[1\]"),
        (FRAME.assign(speed=[1, np.nan]), r"parameters\[1\].speed: numbers must be finite"),
        (FRAME.assign(speed=["1", "2"]), "expected numbers"),
        (FRAME.assign(**{"at[0]": [True, False]}), "expected numbers"),
        (FRAME.assign(speed=pd.to_datetime(["2026-05-03", "2026-05-04"]).as_unit("ns")), "expected numbers"),
        ({"speed": np.ma.array([1.0, 2.0], mask=[False, True])}, "must be finite"),
        ({"speed": [1, 2], "mass": [1]}, "mass has 1, speed has 2"),
        ({"speed": 1}, "one value for each instance"),
    ],
)
def test_doubtful_batch_is_refused(solver, given, cause):
    with pytest.raises(InvalidInputError, match=cause):
        solver.solve_batch(given)


def test_table_is_not_taken_for_one_instance_nor_a_matrix_for_a_vector(solver):
    with pytest.raises(InvalidInputError, match="solve_batch"):
        solver.solve(FRAME)
    with pytest.raises(InvalidInputError, match=r"got shape \[2, 2\]"):
        solver.solve(np.eye(2))


def test_flat_vector_is_read_however_it_lies_in_memory():
    document = {"name": "copy", "variables": {"x": {"shape": [3]}}, "parameters": {"p": {"shape": [3]}}}
    solver, p = lisco_core.load(document | {"minimize": "sumsqr(x - p)"}), np.array([1.0, 2.0, 3.0])
    strided = np.arange(3.0, 0, -1)[::-1], np.c_[p, -p][:, 0]
    for given in (p, *strided, p.astype(">f8"), p.astype("f4"), p.astype(int), p[None], pickle.loads(pickle.dumps(p))):
        assert solver.solve(given).primal["x"] == approx(p)
    for wrong in (p[:2], np.zeros(0), np.zeros(4), np.zeros((3, 3)), np.array(1.0)):
        with pytest.raises(InvalidInputError, match="flat vector"):
            solver.solve(wrong)


def test_labels_of_the_only_array_go_by_position():
    state = namedtuple("State", "position velocity")(3, 1)
    assert lisco_core.load("double_integrator").solve(state).objective == approx(25.09508, abs=1e-4)


@pytest.mark.parametrize("x", [ca.DM([1, 2]), np.array([[1.0], [2.0]]), np.array([[1.0, 2.0]])])
def test_start_may_be_a_row_or_a_column(solver, x):
    answer = solver.solve(FRAME.iloc[0], initial={"primal": {"m": 1200, "s": 30, "x": x}})
    assert answer.solved_by == "initial"


def test_an_answer_that_was_changed_starts_where_it_says(solver):
    given = FRAME.iloc[0]
    answer = solver.solve(given)
    assert solver.solve(given, initial=answer).solved_by == "initial"
    answer.primal["x"][0] = 7
    assert solver.solve(given, initial=answer, max_iterations=0).primal["x"][0] == 7
    answer.primal["m"] = 8
    assert solver.solve(given, initial=answer, max_iterations=0).primal["m"] == 8


@pytest.mark.parametrize(
    ("shape", "given", "expected"),
    [
        ((3,), [1, 2], [1, 2, 2]),
        ((3,), 4, [4, 4, 4]),
        ((3, 2), [1, 2], [1, 2, 1, 2, 1, 2]),
        ((3, 2), [[1, 2], [3, 4]], [1, 2, 3, 4, 3, 4]),
        ((3, 1), [1, 2], [1, 2, 2]),
    ],
)
def test_forecast_may_lack_its_last_step_or_be_one_value(shape, given, expected):
    blocks = [Block("r", shape, 0, per_stage=True)]
    assert flatten(blocks, {"r": given}, "parameters").tolist() == expected
    with pytest.raises(InvalidInputError, match="without the last step, or one value"):
        flatten(blocks, {"r": [1] * 5}, "parameters")
