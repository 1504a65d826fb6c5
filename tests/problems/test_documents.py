"""A document's fields, and the program that they become."""

import json
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import casadi as ca
import numpy as np
import pytest

from benchmarks.qp_instance import qp_document
from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Block
from lisco_core.problems.build import build_nlp
from lisco_core.problems.document import dump_document, parse_document
from lisco_core.problems.inputs.values import entry_name, flatten, flatten_many, unflatten

INF = np.inf
BASE = {
    "name": "base",
    "variables": {"y": {"lower": 1}, "x": {"shape": [2], "lower": [None, -3], "upper": [1e19, -2]}},
    "parameters": {"q": {"default": 4}, "p": {"shape": [2], "lower": 0, "upper": [1, 2]}},
    "minimize": "sumsqr(x - p) + q * y",
    "constraints": {"b": "x[0] <= y", "a": "x[1] >= -q"},
}


def reversed_keys(data):
    return {key: reversed_keys(data[key]) for key in reversed(data)} if isinstance(data, dict) else data


def test_layout_bounds_and_starting_point():
    nlp = build_nlp(BASE)
    assert nlp.variables == (Block("x", (2,), 0), Block("y", (), 2))
    assert (nlp.lower.tolist(), nlp.upper.tolist()) == ([-INF, -3, 1], [INF, -2, INF])
    assert nlp.initial.tolist() == [0, -2, 1]
    np.testing.assert_equal(nlp.parameter_upper, [1, 2, np.nan])
    np.testing.assert_equal(nlp.parameter_default, [np.nan, np.nan, 4])


def test_order_of_keys_means_nothing():
    one, other = (json.dumps(dump_document(parse_document(data))) for data in (BASE, reversed_keys(BASE)))
    assert one == other
    assert json.loads(one)["format_version"] == 1
    assert json.dumps(dump_document(parse_document(json.loads(one)))) == one
    assert str(build_nlp(BASE).body) == str(build_nlp(reversed_keys(BASE)).body)


@pytest.mark.parametrize(
    ("text", "low", "body", "high", "multipliers"),
    [
        ("y <= 5", [-INF], [-2], [0], 1),
        ("5 >= y", [0], [2], [INF], 1),
        ("y == q", [0], [-4], [0], 1),
        ("1 <= y <= q", [1], [3], [7], 2),
        ("q >= y >= 1", [1], [3], [7], 2),
        ("[1, 0] <= x <= [1, 1e20]", [1, 0], [3, 3], [1, INF], 2),
        ("x <= [1e19, 4]", [-INF, -INF], [3, -1], [INF, 0], 1),
        ("[-1e20, q] <= x <= 9", [-INF, 7], [3, 3], [9, 9], 3),
    ],
)
def test_sides_of_a_constraint(text, low, body, high, multipliers):
    nlp = build_nlp(BASE | {"constraints": {"it": text}})
    sides = ca.Function("sides", [nlp.w, nlp.p], [nlp.low, nlp.body, nlp.high])(3, 7)
    assert [side.nonzeros() for side in sides] == [low, body, high]
    assert nlp.unknowns == 6 + multipliers


def test_maximize_negates_the_objective():
    nlp = build_nlp({"name": "most", "variables": {"x": None}, "maximize": "2 * x"})
    assert nlp.maximize
    assert float(ca.Function("f", [nlp.w], [nlp.objective])(1)) == -2


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"name": "../up"}, "name", "ASCII letters"),
        ({"name": "a\n"}, "name", "ASCII letters"),
        ({"format_version": 2}, "format_version", "upgrade"),
        ({"minimise": "y"}, "minimise", "Did you mean 'minimize'"),
        ({"maximize": "y"}, "minimize", "exactly one"),
        ({"minimize": "x"}, "minimize", "has shape [2]"),
        ({"horizon": 3}, "horizon", "mpc"),
        ({"description": "a\0"}, "description", "NUL"),
        ({"variables": {}}, "variables", "needs this field"),
        ({"variables": {"x": 3}}, "variables.x", "expected an object"),
        ({"variables": {"x y": {}}}, "variables.x y", "cannot be a name"),
        ({"variables": {"x": {"lb": 0}}}, "variables.x.lb", "Known fields: initial, lower"),
        ({"variables": {"x": {"shape": [1, 2, 3]}}}, "variables.x.shape", "[rows, columns]"),
        ({"variables": {"x": {"shape": [0]}}}, "variables.x.shape.0", "greater than or equal to 1"),
        ({"variables": {"x": {"shape": [2], "lower": [0, 0, 0]}}}, "variables.x.lower", "[3] does not"),
        ({"variables": {"x": {"lower": float("nan")}}}, "variables.x.lower", "NaN"),
        ({"variables": {"x": {"lower": "1"}}}, "variables.x.lower", "found '1'"),
        ({"variables": {"x": {"initial": True}}}, "variables.x.initial", "found True"),
        ({"parameters": {"p": {"lower": 2, "upper": 1}}}, "parameters.p", "is above upper"),
        ({"parameters": {"p": {"per_stage": True}}}, "parameters.p.per_stage", "mpc"),
        ({"constants": {"c": [1, float("nan"), 2]}}, "constants.c", "NaN"),
        ({"constants": {"c": [1, 10**400]}}, "constants.c", "finite"),
        ({"constants": {"c": [[1, 2], [3]]}}, "constants.c", "row 1"),
        ({"constants": {"c": [[[1]]]}}, "constants.c", "found a list"),
        ({"constants": {"y": 1}}, "constants.y", "already used in variables"),
        ({"definitions": {"unused": "z"}}, "definitions.unused", "unknown name"),
        ({"constraints": {"c": "y"}}, "constraints.c", "needs a comparison"),
        ({"constraints": {"c": "0 <= y >= 1"}}, "constraints.c", "a chain is"),
        ({"constraints": {"c": "[0, 2] <= x <= 1"}}, "constraints.c", "above upper (1.0) at index [1]"),
        ({"constraints": {"c": "x <= [1, 2, 3]"}}, "constraints.c", "do not broadcast"),
    ],
)
def test_mistake_is_named(change, field, words):
    with pytest.raises(InvalidInputError) as raised:
        build_nlp(BASE | change)
    assert raised.value.details[0].field == field
    assert words in raised.value.message


def test_built_in_qp_is_the_generators_instance_and_feasible_by_construction():
    shipped = json.loads(files("lisco_core").joinpath("builtin/nonconvex_qp.json").read_text())
    assert shipped == qp_document(0)
    A, G, h = (np.array(shipped["constants"][name]) for name in "AGh")
    corners = np.sign(G @ np.linalg.pinv(A))  # the worst parameter for each inequality
    assert np.all(G @ np.linalg.pinv(A) @ corners.T <= h[:, None])
    assert build_nlp(shipped).unknowns == 200


def test_threads_build_the_same_program_at_once():
    def value(_):
        nlp = build_nlp(qp_document(1, 30, 10, 10))
        return ca.Function("f", [nlp.w], [ca.hessian(nlp.objective, nlp.w)[0]])(0.5).nonzeros()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, range(16))) == [value(0)] * 16


BLOCKS = (Block("A", (2, 3), 0), Block("s", (), 6), Block("v", (2,), 7))
VALUES = {"v": [8, 9.0], "s": 7, "A": [[1, 2, 3], [4, 5, 6]]}


def test_values_go_row_by_row_and_come_back():
    flat = flatten(BLOCKS, VALUES, "parameters")
    assert flat.tolist() == list(range(1, 10))
    assert {name: array.tolist() for name, array in unflatten(BLOCKS, flat).items()} == VALUES
    assert [entry_name(BLOCKS, index) for index in (3, 6, 8)] == ["A[1, 0]", "s", "v[1]"]
    arrays = {"A": np.asfortranarray(VALUES["A"]), "v": (np.float32(8), 9)}
    assert flatten(BLOCKS, arrays, "parameters", default=np.full(9, 7.0)).tolist() == flat.tolist()


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ([1, float("nan")], "v[1] is nan"),
        ([float("inf"), -float("inf")], "v[0] is inf"),
        ([1, 10**400], "too large"),
        ([1, True], "found True"),
        ([1, "2"], "found '2'"),
        ([1, None], "found null"),
        (np.array([1j, 2]), "found 1j"),
        ([1, [2]], "differ in length"),
        ([[[[1]]]], "nested deeper"),
        (3, "expected shape [2], but found []"),
    ],
)
def test_bad_value_is_named_with_its_row(value, words):
    with pytest.raises(InvalidInputError) as raised:
        flatten_many(BLOCKS, [VALUES, VALUES | {"v": value}], "samples")
    assert raised.value.details[0].field == "samples[1].v"
    assert words in raised.value.message


@pytest.mark.parametrize(("side", "value"), [("lower", float("inf")), ("upper", [0, float("-inf")])])
def test_infinite_bound_on_the_wrong_side_is_refused(side, value):
    with pytest.raises(InvalidInputError, match=f"x.{side}.*no number lies"):
        build_nlp({"name": "a", "variables": {"x": {"shape": [2], side: value}}, "minimize": "sumsqr(x)"})
