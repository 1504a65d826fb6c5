"""Inputs at which one bit decides: ties, the ends of grids and domains, and differences of large numbers."""

import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import lisco_core
from tests.support.cases import problem, solved


def follower(expression, **parameters):
    """The x that is nearest to an expression of these parameters."""
    return solved(problem(f"(x - ({expression}))**2", "x", {name: {} for name in parameters}), parameters).primal["x"]


@pytest.mark.parametrize(
    ("expression", "parameters", "right"),
    [
        ("where(p / 10 <= 0.3, 1, 2)", {"p": 3}, 1),
        ("where(p / 49 * 49 < 1, 1, 2)", {"p": 1}, 1 if 1 / 49 * 49 < 1 else 2),
        ("where(0.1 * p - 1 > 0, 1, 2)", {"p": 10}, 2),
        ("where(0.1 * p + 0.2 * q <= 0.5, 1, 2)", {"p": 1, "q": 2}, 1),
        ("where(sin(p) < 0.5, 1, 2)", {"p": math.pi / 6}, 1 if math.sin(math.pi / 6) < 0.5 else 2),
        ("sqrt(a**2 - b**2)", {"a": 0.7, "b": 0.7}, 0),
        ("sqrt(a * b - c * d)", {"a": 0.1, "b": 0.3, "c": 0.3, "d": 0.1}, 0),
        ("acos(p / 49)", {"p": 49}, 0),
        ("atan2(-a - b, -1)", {"a": 1, "b": -1}, math.pi),
        ("1e12 * (exp(p) - 1)", {"p": 3e-12}, 1e12 * (math.exp(3e-12) - 1)),
        ("0.3 * a - 0.3 * b", {"a": 1.7e12 + 1001, "b": 1.7e12}, 0.3 * (1.7e12 + 1001) - 0.3 * 1.7e12),
    ],
)
def test_parameters_take_the_written_operations(expression, parameters, right):
    assert follower(expression, **parameters) == approx(right, abs=1e-6)


def test_last_point_of_a_grid_is_inside():
    table = {"method": "bspline", "grid": [[0, 0.1, 0.2, 0.3]], "values": [1, 2, 3, 5]}
    document = {"name": "end", "variables": {"x": {}}, "parameters": {"p": {}}, "tables": {"s": table}}
    assert solved(lisco_core.load(document | {"minimize": "(x - s(p / 10))**2"}), {"p": 3}).primal["x"] == approx(5)


def test_difference_of_nanoseconds_is_a_limit():
    solver = problem("-x", "x", {"t0": {}, "t1": {}}, within="x <= t1 - t0")
    assert solved(solver, {"t0": 1.7e18, "t1": 1.7e18 + 12288}).primal["x"] == approx(12288, abs=1e-6)


@pytest.mark.parametrize(("speed", "now"), [(13.9, 1.7e9), (0.3, 1.7e12)])
def test_distance_between_two_clock_readings(speed, now):
    solver = problem("0 * x", "x", {"t0": {}, "t1": {}}, travel=f"x == {speed} * (t1 - t0)")
    for t0 in now + np.random.default_rng(0).integers(0, 10**8, 20):
        assert solved(solver, {"t0": t0, "t1": t0 + 1}).primal["x"] == approx(speed, abs=1e-6)


@pytest.mark.parametrize("now", [1.7e9, 1.7e12])
def test_clock_reading_as_a_variable(now):
    solver = problem("t - t0", "t", {"t0": {}}, travel="13.9 * (t - t0) >= 69.5")
    for t0 in now + np.random.default_rng(0).integers(0, 10**8, 10):
        answer = solved(solver, {"t0": t0}, method="newton")
        assert answer.primal["t"] - t0 == answer.objective == approx(5, abs=1e-6)


def test_offset_that_cancels_on_paper_still_rounds():
    solver = problem("0 * x", "x", {"t0": {}, "d": {}}, late="(2 * t0 + x) - t0 - t0 == d")
    assert solver.verify({"t0": 1.7e12, "d": 0.25}, {"x": 0.25}, None).certified
    assert solver.verify({"t0": 1.7e12, "d": 0.3}, {"x": 0.3}, None).primal_feasibility == approx(1.953e-4, rel=1e-3)
    assert solver.solve({"t0": 1.7e12, "d": 0.3}, method="newton").status != "solved"


def test_huge_multipliers_are_summed_exactly():
    slope, large, on_bound = 0.0147345324, 1.76e10, -17600000000.014736
    solver = problem(f"{slope} * y", {"x": {"lower": 0}, "y": {}}, link="x - y == 0", pin="x == 0")
    dual = {"constraints": {"link": slope, "pin": large}, "bounds": {"x": on_bound}}
    certificate = solver.verify({}, {"x": 0, "y": 0}, dual)
    exact = Fraction(slope) + Fraction(large) + Fraction(on_bound)
    assert not certificate.certified
    assert certificate.stationarity == approx(abs(float(exact)), rel=1e-9) == approx(1.64e-6, rel=0.01)


def test_large_cost_with_an_exact_multiplier_is_certified():
    answer = solved(problem("1e12 * x", {"x": {"lower": 0}}))
    assert (answer.primal["x"], answer.dual["bounds"]["x"]) == (0, -1e12)
