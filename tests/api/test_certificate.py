"""The certificate, recomputed by hand from the JSON answer alone. Nothing here imports LISCO."""

import numpy as np
import pytest

NORMS = ("stationarity", "primal_feasibility", "dual_feasibility", "complementarity", "kkt_error")
DOCUMENT = {
    "name": "by_hand",
    "variables": {"x": {"shape": [4], "lower": 1, "upper": [5, 5, 5, None], "initial": [1, 5, 5, 1]}},
    "parameters": {"radius2": {}},
    "maximize": "-(x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])",
    "constraints": {
        "product": "x[0] * x[1] * x[2] * x[3] >= 25",
        "sphere": "sumsqr(x) == radius2",
        "band": "-3 <= x[1] - x[2] <= 2",
    },
}
REQUEST = {"problem": "by_hand", "parameters": {"radius2": 40}}


def recompute(point):
    """The KKT norms of Hock–Schittkowski 71, with a two-sided constraint that is inactive at the optimum."""
    x, bounds = np.array(point["primal"]["x"]), np.array(point["dual"]["bounds"]["x"])
    product, sphere, band = (point["dual"]["constraints"][name] for name in ("product", "sphere", "band"))
    total = x[:3].sum()
    gradient = np.array([x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])
    others = np.array([np.delete(x, i).prod() for i in range(4)])
    lagrangian = gradient + product * others + sphere * 2 * x + band * np.array([0, 1, -1, 0]) + bounds

    # Each pair is g ≤ 0 with its multiplier λ ≥ 0. The sign of a two-sided multiplier selects its side.
    pairs = [(25 - x.prod(), -product), (1 - x[3], -bounds[3])]
    two_sided = [(x[1] - x[2], -3, 2, band), *((x[i], 1, 5, bounds[i]) for i in range(3))]
    for value, low, high, multiplier in two_sided:
        pairs += [(value - high, max(multiplier, 0)), (low - value, max(-multiplier, 0))]
    g, lam = np.array(pairs).T
    norms = [abs(lagrangian).max(), max(abs(x @ x - 40), g.max()), max(0, -lam.min()), abs(lam * g).max()]
    return dict(zip(NORMS, [*norms, max(norms)], strict=True))


def assert_same(certificate, point):
    expected = recompute(point)
    assert {name: certificate[name] for name in NORMS} == pytest.approx(expected, rel=1e-10, abs=1e-13)
    assert certificate["certified"] == (expected["kkt_error"] <= 1e-6)


@pytest.fixture(autouse=True)
def registered(http):
    http.post("/problems", json=DOCUMENT).raise_for_status()


@pytest.mark.parametrize("method", ["auto", "ipopt"])
def test_a_solution_has_the_same_certificate_by_hand(http, method):
    answer = http.post("/solve", json=REQUEST | {"method": method}).json()
    assert answer["status"] == "solved"
    assert answer["objective"] == pytest.approx(-17.0140173, abs=1e-5)
    assert_same(answer["certificate"], answer)


@pytest.mark.parametrize("method", ["newton", "ipopt"])
def test_an_unfinished_answer_has_the_same_certificate_by_hand(http, method):
    answer = http.post("/solve", json=REQUEST | {"method": method, "max_iterations": 2}).json()
    assert answer["status"] == "iteration_limit"
    assert_same(answer["certificate"], answer)


def test_verify_accepts_an_answer_and_rejects_every_perturbation_of_it(http):
    def verify(primal, constraints, bounds):
        point = {
            "primal": {"x": list(primal)},
            "dual": {"constraints": constraints, "bounds": {"x": list(bounds)}},
        }
        certificate = http.post("/verify", json=REQUEST | point).raise_for_status().json()
        assert_same(certificate, point)
        return certificate["certified"]

    answer = http.post("/solve", json=REQUEST).json()
    x, constraints, bounds = (
        answer["primal"]["x"],
        answer["dual"]["constraints"],
        answer["dual"]["bounds"]["x"],
    )
    assert verify(x, constraints, bounds)
    for step in 1e-4 * np.r_[np.eye(4), -np.eye(4)]:
        assert not verify(x + step, constraints, bounds)
        assert not verify(x, constraints, bounds + step)
    for name in constraints:
        assert not verify(x, constraints | {name: constraints[name] + 1e-4}, bounds)
    assert not verify(x, constraints | {"product": -constraints["product"]}, bounds)
