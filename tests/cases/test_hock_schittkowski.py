"""Problems of Hock and Schittkowski's collection, from their standard starts to their published optima."""

from functools import cache
from math import log, pi, sqrt

import pytest

import lisco_core

ROSENBROCK = "100*(x2 - x1**2)**2 + (1 - x1)**2"


def case(start, optimum, objective, *constraints, lower=None, upper=None):
    def each(bound):
        return bound if isinstance(bound, list) else [bound] * len(start)

    boxes = enumerate(zip(start, each(lower), each(upper), strict=True), start=1)
    return optimum, {
        "name": "hs",
        "variables": {f"x{i}": {"initial": x, "lower": low, "upper": high} for i, (x, low, high) in boxes},
        "minimize": objective,
        "constraints": {f"c{i}": text for i, text in enumerate(constraints)},
    }


# fmt: off
PROBLEMS = {
    1: case([-2, 1], 0, ROSENBROCK, lower=[None, -1.5]),
    3: case([10, 1], 0, "x2 + 1e-5*(x2 - x1)**2", lower=[None, 0]),
    4: case([1.125, 0.125], 8 / 3, "(x1 + 1)**3/3 + x2", lower=[1, 0]),
    5: case([0, 0], -sqrt(3) / 2 - pi / 3, "sin(x1 + x2) + (x1 - x2)**2 - 1.5*x1 + 2.5*x2 + 1",
            lower=[-1.5, -3], upper=[4, 3]),
    6: case([-1.2, 1], 0, "(1 - x1)**2", "10*(x2 - x1**2) == 0"),
    7: case([2, 2], -sqrt(3), "log(1 + x1**2) - x2", "(1 + x1**2)**2 + x2**2 == 4"),
    8: case([2, 1], -1, "-1", "x1**2 + x2**2 == 25", "x1*x2 == 9"),
    9: case([0, 0], -0.5, "sin(pi*x1/12) * cos(pi*x2/16)", "4*x1 == 3*x2"),
    10: case([-10, 10], -1, "x1 - x2", "-3*x1**2 + 2*x1*x2 - x2**2 + 1 >= 0"),
    11: case([4.9, 0.1], -8.498464223, "(x1 - 5)**2 + x2**2 - 25", "x2 >= x1**2"),
    12: case([0, 0], -30, "0.5*x1**2 + x2**2 - x1*x2 - 7*x1 - 7*x2", "4*x1**2 + x2**2 <= 25"),
    14: case([2, 2], 9 - 2.875 * sqrt(7), "(x1 - 2)**2 + (x2 - 1)**2",
             "0.25*x1**2 + x2**2 <= 1", "x1 - 2*x2 + 1 == 0"),
    15: case([-2, 1], 306.5, ROSENBROCK, "x1*x2 >= 1", "x1 + x2**2 >= 0", upper=[0.5, None]),
    18: case([2, 2], 5, "0.01*x1**2 + x2**2", "x1*x2 >= 25", "x1**2 + x2**2 >= 25", lower=[2, 0], upper=50),
    19: case([20.1, 5.84], -6961.81381, "(x1 - 10)**3 + (x2 - 20)**3", "(x1 - 5)**2 + (x2 - 5)**2 >= 100",
             "(x1 - 6)**2 + (x2 - 5)**2 <= 82.81", lower=[13, 0], upper=100),
    21: case([-1, -1], -99.96, "0.01*x1**2 + x2**2 - 100", "10*x1 - x2 >= 10", lower=[2, -50], upper=50),
    22: case([2, 2], 1, "(x1 - 2)**2 + (x2 - 1)**2", "x1 + x2 <= 2", "x2 >= x1**2"),
    23: case([3, 1], 2, "x1**2 + x2**2", "x1 + x2 >= 1", "x1**2 + x2**2 >= 1", "9*x1**2 + x2**2 >= 9",
             "x1**2 >= x2", "x2**2 >= x1", lower=-50, upper=50),
    24: case([1, 0.5], -1, "((x1 - 3)**2 - 9) * x2**3 / (27*sqrt(3))", "x1/sqrt(3) >= x2",
             "0 <= x1 + sqrt(3)*x2 <= 6", lower=0),
    26: case([-2.6, 2, 2], 0, "(x1 - x2)**2 + (x2 - x3)**4", "(1 + x2**2)*x1 + x3**4 == 3"),
    27: case([2, 2, 2], 0.04, "0.01*(x1 - 1)**2 + (x2 - x1**2)**2", "x1 + x3**2 + 1 == 0"),
    28: case([-4, 1, 1], 0, "(x1 + x2)**2 + (x2 + x3)**2", "x1 + 2*x2 + 3*x3 == 1"),
    29: case([1, 1, 1], -16 * sqrt(2), "-x1*x2*x3", "x1**2 + 2*x2**2 + 4*x3**2 <= 48"),
    32: case([0.1, 0.7, 0.2], 1, "(x1 + 3*x2 + x3)**2 + 4*(x1 - x2)**2", "6*x2 + 4*x3 - x1**3 >= 3",
             "x1 + x2 + x3 == 1", lower=0),
    34: case([0, 1.05, 2.9], -log(log(10)), "-x1", "x2 >= exp(x1)", "x3 >= exp(x2)",
             lower=0, upper=[100, 100, 10]),
    35: case([0.5] * 3, 1 / 9, "9 - 8*x1 - 6*x2 - 4*x3 + 2*x1**2 + 2*x2**2 + x3**2 + 2*x1*x2 + 2*x1*x3",
             "x1 + x2 + 2*x3 <= 3", lower=0),
    36: case([10] * 3, -3300, "-x1*x2*x3", "x1 + 2*x2 + 2*x3 <= 72", lower=0, upper=[20, 11, 42]),
    37: case([10] * 3, -3456, "-x1*x2*x3", "0 <= x1 + 2*x2 + 2*x3 <= 72", lower=0, upper=42),
    38: case([-3, -1, -3, -1], 0, ROSENBROCK + " + 90*(x4 - x3**2)**2 + (1 - x3)**2"
             " + 10.1*((x2 - 1)**2 + (x4 - 1)**2) + 19.8*(x2 - 1)*(x4 - 1)", lower=-10, upper=10),
    39: case([2] * 4, -1, "-x1", "x2 - x1**3 - x3**2 == 0", "x1**2 - x2 - x4**2 == 0"),
    40: case([0.8] * 4, -0.25, "-x1*x2*x3*x4", "x1**3 + x2**2 == 1", "x1**2*x4 == x3", "x4**2 == x2"),
    43: case([0] * 4, -44, "x1**2 + x2**2 + 2*x3**2 + x4**2 - 5*x1 - 5*x2 - 21*x3 + 7*x4",
             "x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 <= 8",
             "x1**2 + 2*x2**2 + x3**2 + 2*x4**2 - x1 - x4 <= 10",
             "2*x1**2 + x2**2 + x3**2 + 2*x1 - x2 - x4 <= 5"),
    65: case([-5, 5, 0], 0.9535288567, "(x1 - x2)**2 + (x1 + x2 - 10)**2/9 + (x3 - 5)**2",
             "x1**2 + x2**2 + x3**2 <= 48", lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
    71: case([1, 5, 5, 1], 17.0140173, "x1*x4*(x1 + x2 + x3) + x3", "x1*x2*x3*x4 >= 25",
             "x1**2 + x2**2 + x3**2 + x4**2 == 40", lower=1, upper=5),
    76: case([0.5] * 4, -4.681818181,
             "x1**2 + 0.5*x2**2 + x3**2 + 0.5*x4**2 - x1*x3 + x3*x4 - x1 - 3*x2 + x3 - x4",
             "x1 + 2*x2 + x3 + x4 <= 5", "3*x1 + x2 + 2*x3 - x4 <= 4", "x2 + 4*x3 >= 1.5", lower=0),
    77: case([2] * 5, 0.24150513, "(x1 - 1)**2 + (x1 - x2)**2 + (x3 - 1)**2 + (x4 - 1)**4 + (x5 - 1)**6",
             "x1**2*x4 + sin(x4 - x5) == 2*sqrt(2)", "x2 + x3**4*x4**2 == 8 + sqrt(2)"),
    78: case([-2, 1.5, 2, -1, -1], -2.91970041, "x1*x2*x3*x4*x5", "sumsqr([x1, x2, x3, x4, x5]) == 10",
             "x2*x3 == 5*x4*x5", "x1**3 + x2**3 == -1"),
    79: case([2] * 5, 0.0787768209, "(x1 - 1)**2 + (x1 - x2)**2 + (x2 - x3)**2 + (x3 - x4)**4 + (x4 - x5)**4",
             "x1 + x2**2 + x3**3 == 2 + 3*sqrt(2)", "x2 - x3**2 + x4 == 2*sqrt(2) - 2", "x1*x5 == 2"),
    100: case([1, 2, 0, 4, 0, 1, 1], 680.6300573, "(x1 - 10)**2 + 5*(x2 - 12)**2 + x3**4 + 3*(x4 - 11)**2"
              " + 10*x5**6 + 7*x6**2 + x7**4 - 4*x6*x7 - 10*x6 - 8*x7",
              "2*x1**2 + 3*x2**4 + x3 + 4*x4**2 + 5*x5 <= 127", "7*x1 + 3*x2 + 10*x3**2 + x4 - x5 <= 282",
              "23*x1 + x2**2 + 6*x6**2 - 8*x7 <= 196",
              "4*x1**2 + x2**2 - 3*x1*x2 + 2*x3**2 + 5*x6 - 11*x7 <= 0"),
    113: case([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091,
              "x1**2 + x2**2 + x1*x2 - 14*x1 - 16*x2 + (x3 - 10)**2 + 4*(x4 - 5)**2 + (x5 - 3)**2"
              " + 2*(x6 - 1)**2 + 5*x7**2 + 7*(x8 - 11)**2 + 2*(x9 - 10)**2 + (x10 - 7)**2 + 45",
              "4*x1 + 5*x2 - 3*x7 + 9*x8 <= 105", "10*x1 - 8*x2 - 17*x7 + 2*x8 <= 0",
              "-8*x1 + 2*x2 + 5*x9 - 2*x10 <= 12", "3*(x1 - 2)**2 + 4*(x2 - 3)**2 + 2*x3**2 - 7*x4 <= 120",
              "5*x1**2 + 8*x2 + (x3 - 6)**2 - 2*x4 <= 40",
              "0.5*(x1 - 8)**2 + 2*(x2 - 4)**2 + 3*x5**2 - x6 <= 30",
              "x1**2 + 2*(x2 - 2)**2 - 2*x1*x2 + 14*x5 - 6*x6 <= 0",
              "-3*x1 + 6*x2 + 12*(x9 - 8)**2 - 7*x10 <= 0"),
}
# fmt: on


@cache
def answer_to(number):
    return lisco_core.load(PROBLEMS[number][1]).solve({}, method="newton")


@pytest.mark.parametrize("number", PROBLEMS)
def test_first_route_reaches_the_published_optimum(number):
    answer = answer_to(number)
    assert answer.status == "solved", answer.message
    assert answer.stages == ["guess", "interior", "semismooth"]
    assert answer.objective == pytest.approx(PROBLEMS[number][0], rel=1e-6, abs=1e-6)


def test_steps_in_all():
    """They take 489, and other rounding may add a few."""
    assert sum(answer_to(number).iterations["newton"] for number in PROBLEMS) <= 515
