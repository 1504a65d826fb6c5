"""Certificates against CasADi on the original expression, with random inputs that aim at where one bit decides."""

from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import lisco_core

DECIMALS = 0.1, 0.3, 0.7, 1.1, 3.0, 7.0, 10.0, 13.9, 49.0
X, P = ca.SX.sym("x", 3), ca.SX.sym("p", 3)


class Checked:
    """A solver for a problem, and the KKT conditions as CasADi has them."""

    def __init__(self, nlp, lbg, ubg, lbx=-np.inf, ubx=np.inf):
        self.solver = lisco_core.load(lisco_core.from_casadi(nlp, name="aimed", lbg=lbg, ubg=ubg, lbx=lbx, ubx=ubx))
        x, rows = nlp["x"], ca.vertcat(nlp["g"], nlp["x"])
        outputs = [nlp["f"], rows, ca.gradient(nlp["f"], x), ca.jacobian(rows, x)]
        self._parts = ca.Function("parts", [x, nlp["p"]], outputs)
        self.low = np.r_[np.broadcast_to(lbg, nlp["g"].numel()), np.broadcast_to(lbx, x.numel())]
        self.high = np.r_[np.broadcast_to(ubg, nlp["g"].numel()), np.broadcast_to(ubx, x.numel())]

    def truth(self, p, x, y):
        """The objective, the stationarity in exact arithmetic, the violation and the complementarity."""
        f, rows, gradient, jacobian = (part.full() for part in self._parts(x, p))
        rows, exact = rows.ravel(), np.vectorize(Fraction, otypes=[object])
        stationarity = float(abs(exact(gradient.ravel()) + exact(y) @ exact(jacobian)).max())
        side = np.where(y > 0, self.high, self.low)
        distance = np.where(np.isfinite(side), abs(rows - side), 1) * (self.low != self.high)
        return f.item(), stationarity, max(0, *(self.low - rows), *(rows - self.high)), abs(y * distance).max()

    def verify(self, p, x, y):
        dual = {"constraints": {"g": y[: -len(x)]}, "bounds": {"x": y[-len(x) :]}}
        return self.solver.verify(p, {"x": x}, dual)

    def assert_true(self, p, answer):
        x = answer.primal["x"]
        objective, *errors = self.truth(p, x, np.r_[answer.dual["constraints"]["g"], answer.dual["bounds"]["x"]])
        assert max(errors) <= 1e-6
        assert answer.objective == approx(objective, rel=1e-9, abs=1e-6)
        assert (self.low[-len(x) :] <= x).all() and (x <= self.high[-len(x) :]).all()


def random_expression(random, leaves, depth=3):
    if not depth:
        return leaves[random.integers(len(leaves))]
    a, b = (random_expression(random, leaves, depth - 1) for _ in range(2))
    c, d = random.choice(DECIMALS, 2)
    forms = a / c, c * a - d * b, a * b - c, a / c * d + b, ca.sin(a) + b, ca.exp(ca.tanh(a)) - b, a**3 / (c + b**2)
    return forms[random.integers(len(forms))]


@pytest.mark.parametrize("seed", range(12))
def test_ties_and_edges_fall_as_in_casadi(seed):
    """Each threshold is the very value that CasADi computes, or its neighbour."""
    random, x, p = np.random.default_rng(seed), ca.MX.sym("x", 3), ca.MX.sym("p", 3)
    leaves = [*ca.vertsplit(P), *ca.vertsplit(X[0])][: 3 + seed % 2]
    inner = ca.Function("inner", [X, P], [ca.vertcat(*(random_expression(random, leaves) for _ in range(4)))])
    pinned, values = random.choice(DECIMALS), random.choice(DECIMALS, 3)
    a, b, c, d = ca.vertsplit(inner(x, p))
    ta, tb, tc, td = inner([pinned, 0, 0], values).full().ravel()
    grid = np.linspace(tc - 1 - abs(tc), tc, 5) if seed % 4 < 2 else np.linspace(tc, tc + 1 + abs(tc), 5)
    table = ca.interpolant("table", "bspline", [grid], [5, 1, 2, 3, 5])
    target = ca.if_else(a <= ta, 1, 2) + ca.if_else(b < np.nextafter(tb, np.inf), 10, 20) + 100 * table(c)
    target += 1000 * ca.sign(d - td)
    nlp = {"x": x, "p": p, "f": (x[1] - target) ** 2 / 1e3 + (x[2] - 1) ** 2, "g": x[2] + x[1] / 3}
    checked = Checked(nlp, -np.inf, 1e4, [pinned, -np.inf, -np.inf], [pinned, np.inf, np.inf])
    answer = checked.solver.solve(values, initial={"primal": {"x": [pinned, 0, 0]}})
    assert answer.status == "solved"
    assert answer.primal["x"][1] == approx(511, abs=1e-2)
    checked.assert_true(values, answer)


@pytest.mark.parametrize("seed", range(12))
def test_large_offsets_are_solved_or_refused_and_never_misjudged(seed):
    random = np.random.default_rng(seed)
    c, d = random.choice(DECIMALS, 2)
    # The first three are exact as written, and must be solved. The others round more coarsely than the tolerance.
    rows = [
        X[1] - c * (P[1] - P[0]),
        X[1] - (P[1] - P[0]) / c - d * (X[0] - P[0]),
        c * (X[0] - P[1]) + d * (P[1] - P[0]) - X[1],
        c * X[0] - c * P[0] - X[1],
        (X[1] + c * P[0]) - c * P[1],
        c * (X[1] + 1.7e12) - c * 1.7e12 - P[2],
    ]
    f = (X[0] - P[0] - 4) ** 2 + (X[2] - X[1]) ** 2 / 2
    checked = Checked({"x": X, "p": P, "f": f, "g": rows[seed % 6]}, 0, 0)
    for now in (1e3, 1.7e9, 1.7e12):
        p = np.r_[np.round(now * random.uniform(1, 1.1)) + np.array([0, random.integers(1, 9)]), random.normal()]
        answer = checked.solver.solve(p, method="newton", max_iterations=300)
        assert answer.status == "solved" or seed % 6 >= 3
        if answer.status == "solved":
            checked.assert_true(p, answer)
        for _ in range(5):
            x = answer.primal["x"] + random.normal(size=3) * 1e-4
            violation = checked.truth(p, x, np.zeros(4))[2]
            assert checked.verify(p, x, np.zeros(4)).primal_feasibility == approx(violation, rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_dependent_rows_are_solved_and_huge_multipliers_judged_exactly(seed):
    random = np.random.default_rng(seed)
    a, b = (ca.dot(ca.DM(random.choice(DECIMALS, 3)), X) for _ in range(2))
    a += ca.sin(X[1]) * (seed % 2)
    g = ca.vertcat(a - P[0], b - P[1], 2 * (a - P[0]), X[0])
    checked = Checked({"x": X, "p": P, "f": ca.sumsqr(X - P) + 0.0147 * X[1], "g": g}, 0, 0, [0, -np.inf, -np.inf])
    p, certified = random.normal(size=3), []
    answer = checked.solver.solve(p, method="newton")
    assert answer.status == "solved"
    checked.assert_true(p, answer)
    x, y = answer.primal["x"], np.r_[answer.dual["constraints"]["g"], answer.dual["bounds"]["x"]]
    assert abs(y[4]) < 1e3 or abs(y[4]) < 2 * abs(y[3] + y[4])  # the bound and the pin do not pull against each other
    for size in 10 ** random.uniform(5, 12, 60):
        shifted = y + size * np.array([2, 0, -1, 1, -1, 0, 0]) * ([1, 1, 1, 0, 0, 0, 0] if x[0] else 1)
        certified.append(checked.verify(p, x, shifted).certified)
        assert not certified[-1] or max(checked.truth(p, x, shifted)[1:]) <= 1e-6
    assert any(certified) and not all(certified)
