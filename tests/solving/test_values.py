"""Parameters and starts as Python programs hold them. The problem's solution repeats its parameters."""

import pickle
from collections import namedtuple
from decimal import Decimal

import casadi as ca
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError, LiscoWarning
from lisco_core.problems.blocks import Block
from lisco_core.problems.inputs.values import flatten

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


LOAD = pd.Series({"load[2]": 30, "load[0]": 10, "load[1]": 20})
GAINS = pd.DataFrame({"K[1]": [2, 4], "K[0]": [1, 3]})
NAMED = pd.Series({"north": 10, "east": 20, "south": 30})
HOURS = pd.date_range("2026-05-03", periods=3, freq="h")


@pytest.fixture(scope="module")
def grid():
    return lisco_core.load(
        {
            "name": "grid",
            "variables": {"x": {"shape": [3]}, "Y": {"shape": [2, 2]}},
            "parameters": {
                "load": {"shape": [3]},
                "cap": {"shape": [3], "default": 99},
                "K": {"shape": [2, 2], "default": 0},
            },
            "minimize": "sumsqr(x - load) + sumsqr(Y - K)",
            "constraints": {"limit": "x <= cap"},
        }
    )


@pytest.mark.parametrize(
    "load",
    [
        LOAD,
        LOAD.set_axis(["Load_3", "Load_1", "Load_2"]),
        LOAD.set_axis(pd.MultiIndex.from_product([["load"], [2, 0, 1]])),
        LOAD.to_frame(),
        LOAD.to_frame().T,
        LOAD.to_frame().T.to_records(index=False)[0],
        pa.table({title: [value] for title, value in LOAD.items()}),
        namedtuple("Load", "load2 load0 load1")(30, 10, 20),
        NAMED,
        NAMED.set_axis(HOURS),
        NAMED.set_axis([100, 101, 102]),
    ],
)
def test_labels_inside_a_value_are_read(grid, load):
    assert grid.solve({"load": load}).primal["x"] == approx([10, 20, 30], abs=1e-5)
    assert grid.solve_batch([{"load": load}])[0].primal["x"] == approx([10, 20, 30], abs=1e-5)


@pytest.mark.parametrize(
    "gains",
    [
        GAINS,
        GAINS.set_axis(["K[0]", "K[1]"]).iloc[::-1],
        [row for _, row in GAINS.iterrows()],
        GAINS.to_records(index=False),
        pd.Series({"K[1,0]": 3, "K[0][1]": 2, "K_1_1": 4, "K[0,0]": 1}),
    ],
)
def test_labels_of_a_matrix_are_read(grid, gains):
    assert grid.solve({"load": LOAD, "K": gains}).primal["Y"] == approx(np.array([[1, 2], [3, 4]]), abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"load": pd.DataFrame([LOAD, 2 * LOAD], index=[1, 0])},
        {"load": [LOAD, 2 * LOAD.sort_index()]},
        pd.DataFrame({"load": [LOAD, 2 * LOAD]}),
        {"load": pd.DataFrame([NAMED, 2 * NAMED], index=HOURS[:2]), "K": pd.Series([np.eye(2)] * 2)},
    ],
)
def test_labels_inside_a_batch_are_read(grid, given):
    assert np.array([a.primal["x"] for a in grid.solve_batch(given)]) == approx(np.outer([1, 2], [10, 20, 30]))


def test_labels_of_a_start_and_of_a_point_to_verify_are_read(grid):
    given = {"load": [10, 20, 30], "cap": [9, 18, 27]}
    primal = {"x": pd.Series({"x[2]": 27, "x[0]": 9, "x[1]": 18}), "Y": np.zeros((2, 2))}
    dual = {"constraints": {"limit": pd.Series({"limit[1]": 4, "limit[2]": 6, "limit[0]": 2})}}
    assert grid.verify(given, primal, dual).certified
    assert grid.solve(given, initial={"primal": primal, "dual": dual}).solved_by == "initial"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"load": LOAD.set_axis([2, 0, 1])}, "out of order: '0' follows '2'"),
        ({"load": LOAD.set_axis(["2", "0", "1"])}, "out of order"),
        ({"load": LOAD.set_axis(["bus 3", "bus 1", "bus 2"])}, "out of order"),
        ({"load": LOAD.set_axis(HOURS[::-1])}, "out of order"),
        ({"load": LOAD.set_axis(HOURS.to_period()[::-1])}, "out of order"),
        ({"load": LOAD.set_axis(["load[0]", "load[1]", "load[3]"])}, r"missing: load\[2\]"),
        ({"load": LOAD.set_axis(["load[1]", "load[0]", "load[1]"])}, "two columns"),
        ({"load": LOAD.set_axis(["load[1]", "load[0]", "t"])}, "but 't' does not"),
        ({"load": NAMED, "cap": NAMED.sort_index()}, "in another order"),
        ({"load": LOAD, "K": pd.DataFrame(np.eye(2), index=["a", "b"], columns=["b", "a"])}, "in another order"),
        ({"load": LOAD, "K": GAINS.set_axis([1, 0], axis=1)}, "out of order"),
        (pd.Series(range(10)).iloc[::-1], "out of order"),
    ],
)
def test_labels_that_contradict_their_positions_are_refused(grid, given, cause):
    with pytest.raises(InvalidInputError, match=cause):
        grid.solve(given)


def test_numbers_that_cannot_be_indices_go_by_position_with_a_note(grid):
    with pytest.warns(LiscoWarning, match="'0' follows '23'; the values were read by position"):
        assert grid.solve({"load": NAMED.set_axis([22, 23, 0])}).primal["x"] == approx([10, 20, 30], abs=1e-5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (pd.DataFrame(np.ones((2, 4)), columns=[2, 0, 1, 3]), "out of order"),
        ({"speed": FRAME["speed"], "at": pd.DataFrame(np.eye(2), columns=[1, 0])}, "out of order"),
        ({"speed": FRAME["speed"], "mass": FRAME["mass"].iloc[::-1]}, "indexes of speed and mass"),
        ({"speed": FRAME["speed"], "mass": FRAME["mass"].set_axis([1, 2])}, "indexes of speed and mass"),
        ([{"speed": 1, "at": pd.Series([1, 2], list(labels))} for labels in ("ab", "ba")], "in another order"),
    ],
)
def test_batch_whose_labels_disagree_is_refused(solver, given, cause):
    with pytest.raises(InvalidInputError, match=cause):
        solver.solve_batch(given)


def test_labels_of_the_only_array_must_agree_too():
    solver = lisco_core.load("double_integrator")
    state = pd.Series({"position": 3, "velocity": 1})
    with pytest.raises(InvalidInputError, match="in another order"):
        solver.solve_batch([state, state.iloc[::-1]])
    with pytest.raises(InvalidInputError, match="out of order"):
        solver.solve_batch(pd.DataFrame({"1": [1], "0": [3]}))
