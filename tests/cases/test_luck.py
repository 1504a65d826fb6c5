"""Points that meet the KKT conditions, but that nobody wants as an answer."""

import pytest
from pytest import approx

from tests.support.cases import problem, solved


def test_rounding_never_earns_a_certificate():
    solver = problem("0*x", "x", square="10*x**2 == 10", line="x == 1")

    def certificate(size):
        return solver.verify({}, {"x": 1}, {"constraints": {"square": size, "line": -20 * size}})

    assert certificate(3e5).certified and certificate(3e5).kkt_error == 0
    assert not certificate(3e10).certified and certificate(3e10).stationarity > 1e-6


def test_saddle_that_newton_meets_from_a_warm_start_is_left():
    answer = solved(problem("x**2 + (y**2 - 1)**2", "xy"), initial={"primal": {"x": 1, "y": 0}})
    assert answer.objective == approx(0, abs=1e-9)


@pytest.mark.parametrize("start", [1.3, 1.45, -1.5, 1.2])
def test_warm_start_does_not_end_far_above_where_it_began(start):
    answer = solved(problem("-cos(y) + 0.02 * y**2", "y"), initial={"primal": {"y": start}})
    assert answer.primal["y"] == approx(0, abs=1e-5)  # as IPOPT finds
