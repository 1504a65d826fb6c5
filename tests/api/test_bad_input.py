import json

import pytest

from tests.support.api import SOLVE, projection, refusal

BODY_ROUTES = [
    ("POST", "/solve"),
    ("POST", "/solve/batch"),
    ("POST", "/verify"),
    ("POST", "/problems"),
    ("POST", "/train"),
    ("PUT", "/problems/double_integrator/aliases/stable"),
]
BROKEN_BODIES = {
    "empty": (b"", "is empty"),
    "cut short": (b'{"problem": ', "line 1, column 13"),
    "a list": (b"[1]", "JSON object"),
    "not UTF-8": (b'{"problem": "\xff"}', "UTF-8"),
    "deep": (b'{"parameters": ' + b"[" * 100_000, "nested"),
    "huge integer": (b'{"version": ' + b"9" * 5000 + b"}", "integer"),
    "NUL": (b'{"problem": "a\\u0000b"}', "problem: holds '\\x00'"),
    "lone surrogate": (b'{"problem": "\\ud800"}', "problem: holds '\\ud800'"),
    "lone surrogate in a key": (b'{"\\udfff": 1}', "holds '\\udfff'"),
}


@pytest.mark.parametrize(("body", "cause"), BROKEN_BODIES.values(), ids=BROKEN_BODIES)
def test_a_broken_body_is_a_422_on_every_route(http, body, cause):
    for method, path in BODY_ROUTES:
        assert cause in refusal(http.request(method, path, content=body), 422, "invalid_input")


@pytest.mark.parametrize(
    "value", ["NaN", "-Infinity", "1e999", "9" * 400, '"inf"', "null", "true", "{}", "[" * 150 + "]" * 150]
)
def test_what_is_not_a_finite_number_is_refused_at_its_field(http, value):
    def post(path, **fields):
        return http.post(path, content=json.dumps(SOLVE | fields).replace('"?"', value))

    assert "parameters.x_init" in refusal(post("/solve", parameters={"x_init": ["?", 1]}), 422)
    assert "parameters[0].x_init" in refusal(post("/solve/batch", parameters=[{"x_init": ["?", 1]}]), 422)
    assert "tolerance" in refusal(post("/solve", tolerance="?"), 422)
    assert "initial.primal.u" in refusal(post("/solve", initial={"primal": {"u": [["?"]] * 10}}), 422)
    assert "primal.u" in refusal(post("/verify", primal={"x": [[0, 0]] * 11, "u": [["?"]] * 10}, dual={}), 422)


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"parameters": {"xinit": [3, 1]}}, 422, ["xinit", "x_init"]),
        ({"parameters": {}}, 422, ["x_init", "missing"]),
        ({"parameters": [{"x_init": [3, 1]}]}, 422, ["parameters", "object"]),
        ({"tolerence": 1e-3}, 422, ["tolerence", "tolerance"]),
        ({"initial": {"primal": {}, "dual": {"bound": {}}}}, 422, ["initial.dual.bound", "bounds"]),
        ({"tolerance": 0}, 422, ["tolerance", "greater than 0"]),
        ({"method": "fast"}, 422, ["method", "newton"]),
        ({"outputs": ["y"]}, 422, ["outputs", "y"]),
        ({"max_iterations": 2**64}, 422, ["max_iterations"]),
        ({"time_limit_ms": 1e9}, 422, ["LISCO_MAX_TIME_LIMIT_MS"]),
        ({"version": 1, "alias": "default"}, 422, ["version", "alias"]),
        ({"problem": "double"}, 404, ["double_integrator"]),
        ({"version": 99}, 404, ["99"]),
        ({"alias": "nightly"}, 404, ["nightly", "default"]),
    ],
)
def test_a_refusal_says_what_would_be_right(http, fields, status, words):
    message = refusal(http.post("/solve", json=SOLVE | fields), status)
    assert [word for word in words if word not in message] == [], message


def test_learned_needs_a_trained_version(http):
    http.post("/problems", json=projection("untrained")).raise_for_status()
    body = {"problem": "untrained", "parameters": {"target": [1, 1]}, "method": "learned"}
    assert "train" in refusal(http.post("/solve", json=body), 422).lower()


@pytest.mark.parametrize(
    ("change", "field", "word"),
    [
        ({"variables": {"x": {"shape": [2], "lower": [0, 2], "upper": 1}}}, "variables.x", "index [1]"),
        ({"minimize": "sumsqr(x - targit)"}, "minimize", "target"),
        ({"minimize": "__import__('os')"}, "minimize", ""),
        ({"objective": "x"}, "objective", "minimize"),
        ({"name": "a/b"}, "name", "letters"),
    ],
)
def test_a_wrong_document_is_refused_at_its_field_and_not_stored(http, change, field, word):
    response = http.post("/problems", json=projection("wrong") | change)
    assert word in refusal(response, 422)
    assert response.json()["details"][0]["field"].startswith(field)
    refusal(http.get("/problems/wrong"), 404)


def test_a_constraint_named_twice_is_not_silently_dropped(http):
    body = json.dumps(projection("twice")).replace('"disc":', '"disc": "x >= 0", "disc":')
    assert "'disc' twice" in refusal(http.post("/problems", content=body), 422)


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/nowhere", 404),
        ("GET", "/solve", 405),
        ("PATCH", "/problems", 405),
        ("GET", "/problems/a%00b", 404),
        ("GET", "/problems/%ff%ed%a0%80", 404),
        ("GET", "/problems/double_integrator/versions/one", 422),
        ("GET", f"/problems/double_integrator/versions/{10**30}", 404),
        ("GET", f"/problems/double_integrator?version={-(10**30)}", 404),
        ("GET", "/train?state=done", 422),
        ("GET", "/static-offline-docs/a%00b", 404),
        ("POST", "/train/nothing/cancel", 404),
    ],
)
def test_a_wrong_address_gets_the_same_body(http, method, path, status):
    refusal(http.request(method, path), status)


def test_a_wrong_method_is_told_all_the_right_ones(http):
    assert http.patch("/problems").headers["allow"] == "GET, POST"
