"""The certificate against one worked out by hand from an answer's JSON."""

import json

import numpy as np
import pytest
from pytest import approx

import lisco_core
from tests.support.problems import MIXED, mixed_points

FIELDS = "stationarity", "primal_feasibility", "dual_feasibility", "complementarity"


@pytest.fixture(scope="module")
def solver():
    return lisco_core.load(MIXED)


def by_hand(p, primal, dual):
    room, target, x, fixed = p[0], p[1:], np.array(primal["x"]), primal["fixed"]
    y, on_x, on_fixed = dual["constraints"], np.array(dual["bounds"]["x"]), dual["bounds"]["fixed"]
    gradient = 2 * (x - target) + 0.2 * np.cos(x[0] * x[1]) * np.array([x[1], x[0], 0]) + [0, 0, fixed] + on_x
    gradient += y["link"] * np.array([1, 0.2 * x[1], -1]) + y["ball"] * 2 * x + y["band"] * np.array([1, -1, 0])
    value, multiplier = np.r_[x @ x, x[0] - x[1], x], np.r_[y["ball"], y["band"], on_x]
    low, high = np.array([-np.inf, -0.5, -2, -np.inf, 0]), np.array([room, 0.4 * room, 2, 1.5, np.inf])
    side = np.where(multiplier > 0, high, low)
    # A one-sided limit has only that side to measure against.
    distance = value - np.where(np.isfinite(side), side, np.where(multiplier > 0, low, high))
    equalities = abs(x[0] + 0.1 * x[1] ** 2 - x[2] + 0.5), abs(fixed - 0.3)
    return (
        max(*abs(gradient), abs(x[2] + on_fixed)),
        max(*equalities, *(value - high), *(low - value)),
        abs(multiplier[np.isinf(side)]).max(initial=0),
        abs(multiplier * distance).max(),
    )


@pytest.mark.parametrize("method", ["auto", "ipopt"])
@pytest.mark.parametrize("limit", [0, 1, 3, None])
def test_certificate_is_of_the_numbers_in_the_answer(solver, method, limit):
    for p in mixed_points(8):
        body = json.loads(solver.solve(p, method=method, max_iterations=limit).to_json())
        expected, certificate = by_hand(p, body["primal"], body["dual"]), body["certificate"]
        assert [certificate[name] for name in FIELDS] == approx(expected, abs=1e-13)
        assert certificate["kkt_error"] == approx(max(expected), abs=1e-13)
        assert (body["status"] == "solved") == certificate["certified"] == (max(expected) <= 1e-6)
        assert certificate["certified"] or limit is not None


def test_verify_judges_any_point(solver):
    random = np.random.default_rng(2)
    for p in mixed_points(50):
        primal = {"x": random.normal(size=3) * 2, "fixed": random.normal()}
        constraints = dict(zip(("link", "ball", "band"), random.normal(size=3), strict=True))
        dual = {"constraints": constraints, "bounds": {"x": random.normal(size=3), "fixed": random.normal()}}
        certificate = solver.verify(p, primal, dual)
        assert [getattr(certificate, name) for name in FIELDS] == approx(by_hand(p, primal, dual))
        assert not certificate.certified


def test_verify_rejects_a_perturbed_answer(solver):
    p = mixed_points(1)[0]
    answer = solver.solve(p)
    assert solver.verify(p, answer.primal, answer.dual) == answer.certificate
    assert not solver.verify(p, answer.primal | {"x": answer.primal["x"] + [0, 1e-5, 0]}, answer.dual).certified


def test_multiplier_on_a_limit_that_does_not_exist_cannot_certify():
    solver = lisco_core.load({"name": "free", "variables": {"x": {}}, "minimize": "(x - 1)**2"})
    certificate = solver.verify({}, {"x": 0}, {"bounds": {"x": 2}})
    assert (certificate.certified, certificate.stationarity, certificate.dual_feasibility) == (False, 0, 2)


@pytest.mark.parametrize("position", range(20))
def test_nan_in_any_place_is_never_dropped(position):
    document = {"name": "root", "variables": {"x": {"shape": [20]}}, "minimize": "0 * sum(x)"}
    solver = lisco_core.load(document | {"constraints": {"c": "sqrt(x) <= 5"}})
    x = np.ones(20)
    assert solver.verify({}, {"x": x}, None).certified
    x[position] = -1
    certificate = solver.verify({}, {"x": x}, None)
    assert not certificate.certified
    assert certificate.to_dict()["primal_feasibility"] is None
