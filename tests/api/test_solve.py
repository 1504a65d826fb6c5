import json

import numpy as np
import pytest

from app.bodies import SMALL_BODY_BYTES
from tests.support.api import OBJECTIVE, SOLVE, projection, refusal


def solve(http, **fields):
    return http.post("/solve", json=SOLVE | fields).raise_for_status().json()


def test_the_first_request_is_certified(http):
    answer = solve(http)
    assert (answer["status"], answer["problem"], answer["version"]) == ("solved", "double_integrator", 1)
    assert answer["objective"] == pytest.approx(OBJECTIVE, abs=1e-4)
    assert np.ravel(answer["primal"]["u"][:2]) == pytest.approx([-2, -1.43046], abs=1e-4)
    assert np.shape(answer["primal"]["x"]) == np.shape(answer["dual"]["bounds"]["x"]) == (11, 2)
    assert answer["certificate"]["certified"]
    assert not {"trace", "sensitivities"} & set(answer)


@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "text/plain"])
def test_the_content_type_does_not_matter(http, content_type):
    headers = {"content-type": content_type} if content_type else {}
    assert http.post("/solve", content=json.dumps(SOLVE), headers=headers).json()["status"] == "solved"
    assert http.post("/problems", content=json.dumps(projection("curl")), headers=headers).is_success


@pytest.mark.parametrize(
    "body",
    [
        json.dumps(SOLVE).encode() + b" " * SMALL_BODY_BYTES,
        json.dumps(SOLVE).replace("x_init", "\\u0078_init").encode(),
        json.dumps(SOLVE).encode("utf-8-sig"),
    ],
    ids=["large", "escaped", "byte-order mark"],
)
def test_every_way_of_parsing_gives_the_same_answer(http, body):
    assert http.post("/solve", content=body).json()["primal"] == solve(http)["primal"]


def test_options_reach_the_solver(http):
    assert solve(http, method="ipopt")["solved_by"] == "ipopt"
    assert solve(http, tolerance=1e-9)["certificate"]["kkt_error"] <= 1e-9
    assert solve(http, second_order=True)["certificate"]["second_order"] == "minimum"
    assert np.shape(solve(http, sensitivities=True)["sensitivities"]["u"]["x_init"]) == (10, 1, 2)
    first = solve(http, sensitivities_of=["u[0]"])
    assert (np.shape(first["sensitivities"]["u[0]"]["x_init"]), len(first["objective_gradient"]["x_init"])) == (
        (1, 2),
        2,
    )
    assert solve(http, trace=True)["trace"][-1]["kkt_error"] <= 1e-6
    only_u = solve(http, outputs=["u"])
    assert list(only_u["primal"]) == ["u"]
    assert "dual" not in only_u
    stopped = solve(http, method="ipopt", max_iterations=1)
    assert (stopped["status"], stopped["solved_by"]) == ("iteration_limit", None)


def test_an_answer_is_a_warm_start(http):
    first = solve(http)
    assert solve(http, initial={"primal": first["primal"], "dual": first["dual"]})["solved_by"] == "initial"
    assert solve(http, initial={"primal": first["primal"]})["status"] == "solved"


def test_outside_the_range_is_a_warning_and_infeasible_is_a_200(http):
    outside = solve(http, parameters={"x_init": [10.2, -3]})
    assert outside["status"] == "solved"
    assert "x_init" in outside["warnings"][0]
    infeasible = solve(http, parameters={"x_init": [10, 10]})
    assert (infeasible["status"], infeasible["certificate"]["certified"]) == ("infeasible", False)


def test_an_overflow_goes_out_as_valid_json_and_leaves_no_trace(http):
    before = solve(http)
    response = http.post("/solve", json=SOLVE | {"parameters": {"x_init": [1e200, 1e200]}})
    assert json.loads(response.text, parse_constant=pytest.fail)["status"] != "solved"
    assert solve(http)["primal"] == before["primal"]


def test_matrices_go_in_and_out_by_rows(http):
    shape = {"shape": [2, 3]}
    document = {"name": "rows", "variables": {"X": shape}, "parameters": {"P": shape}}
    http.post("/problems", json=document | {"minimize": "sumsqr(X - P)"}).raise_for_status()
    matrix = np.arange(6.0).reshape(2, 3)
    answer = solve(http, problem="rows", parameters={"P": matrix.tolist()})
    assert np.array(answer["primal"]["X"]) == pytest.approx(matrix, abs=1e-6)
    message = refusal(http.post("/solve", json={"problem": "rows", "parameters": {"P": matrix.T.tolist()}}), 422)
    assert "[2, 3]" in message
    assert "[3, 2]" in message


def test_a_batch_of_several_parts_keeps_its_order(http):
    http.post("/problems", json=projection("batched")).raise_for_status()
    targets = np.random.default_rng(0).uniform(-2, 2, (600, 2))
    body = {
        "problem": "batched",
        "parameters": [{"target": row} for row in targets.tolist()],
        "tolerance": 1e-9,
    }
    results = http.post("/solve/batch", json=body).json()["results"]
    nearest = targets / np.maximum(1, np.linalg.norm(targets, axis=1, keepdims=True))
    assert np.array([result["primal"]["x"] for result in results]) == pytest.approx(nearest, abs=1e-5)


def test_a_batch_may_be_empty_or_partly_infeasible(http):
    assert http.post("/solve/batch", json=SOLVE | {"parameters": []}).json() == {"results": []}
    mixed = http.post("/solve/batch", json=SOLVE | {"parameters": [{"x_init": [10, 10]}, {"x_init": [3, 1]}]})
    assert [result["status"] for result in mixed.json()["results"]] == ["infeasible", "solved"]


def test_a_fault_late_in_a_batch_is_refused_before_any_answer(http):
    rows = [{"x_init": [3, 1]}] * 700 + [{"x_init": [3]}]
    assert "parameters[700].x_init" in refusal(http.post("/solve/batch", json=SOLVE | {"parameters": rows}), 422)
    assert "list" in refusal(http.post("/solve/batch", json=SOLVE), 422)
