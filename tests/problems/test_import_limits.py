"""A CasADi problem that is too large is refused before anything is expanded."""

import casadi as ca
import pytest

from lisco_core import from_casadi
from lisco_core.errors import LimitError


def many_variables(variable, parameter):
    return ca.sumsqr(variable(3_000_000, 1))


def large_parameter(variable, parameter):
    return ca.sumsqr(parameter(3000, 3000) @ variable(3000, 1))


def large_intermediate(variable, parameter):
    x = variable(20_000, 1)
    return ca.sumsqr(ca.sin(ca.repmat(x, 1, 300)))


def long_product(variable, parameter):
    X = variable(300, 300)
    return ca.sumsqr(X @ X)


@pytest.mark.parametrize("is_opti", [False, True])
@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (many_variables, "x: .*3,000,000 unknowns.*LISCO_MAX_UNKNOWNS"),
        (large_parameter, "p: .*9,000,000 scalar operations.*LISCO_MAX_OPERATIONS"),
        (large_intermediate, "LISCO_MAX_OPERATIONS"),
        (long_product, "27,000,000 scalar operations"),
    ],
)
def test_refusal_comes_before_the_expansion(cost, words, is_opti, monkeypatch):
    monkeypatch.setattr(ca.Function, "expand", lambda *_: pytest.fail("it was expanded"))
    if is_opti:
        problem = ca.Opti()
        problem.minimize(cost(problem.variable, problem.parameter))
    else:
        problem = {}

        def symbol(key):
            return lambda *shape: problem.setdefault(key, ca.MX.sym(key, *shape))

        problem["f"] = cost(symbol("x"), symbol("p"))
    with pytest.raises(LimitError, match=words):
        from_casadi(problem, name="large")


def test_rows_count_and_the_setting_moves_the_limit(monkeypatch):
    x = ca.SX.sym("x", 6)
    monkeypatch.setenv("LISCO_MAX_UNKNOWNS", "10")
    assert from_casadi({"x": x, "g": x[:4] ** 2}, name="it", ubg=1)["variables"]["x"]["shape"] == [6]
    with pytest.raises(LimitError, match=r"g: .*11 unknowns"):
        from_casadi({"x": x, "g": x[:5] ** 2}, name="it", ubg=1)
