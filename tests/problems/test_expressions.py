"""Expressions mean what NumPy says they mean, and anything else gets a clear error."""

import casadi as ca
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp
from lisco_core.problems.inputs.values import flatten

RANDOM = np.random.default_rng(0)
VARIABLES = {"a": (), "x": (3,), "o": (1,), "M": (2, 3), "S": (3, 3)}
POINT = {name: RANDOM.uniform(0.2, 0.9, shape) for name, shape in VARIABLES.items()}
CONSTANTS = {"k": np.array(2.0), "c": np.array([1.0, 0, -2]), "C": np.array([[1.0, 0], [0, 3], [-1, 2]])}
SMOOTH = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt"]
SMOOTH += ["asinh", "atanh", "acosh", "log1p", "expm1"]
NUMPY = {name: getattr(np, name) for name in [*SMOOTH, "atan2", "abs", "minimum", "maximum", "where", "pi"]}
NUMPY |= {"sum": np.sum, "dot": np.dot, "stack": np.stack, "concat": np.concat, "erf": scipy.special.erf}
NUMPY |= {"sumsqr": lambda value: np.sum(np.square(value))}


def document(**fields):
    variables = {name: {"shape": list(shape)} for name, shape in VARIABLES.items()}
    return {"name": "test", "variables": variables, "constants": CONSTANTS, "minimize": "a"} | fields


def ours(text):
    nlp = build_nlp(document(constraints={"value": f"{text} == 0"}))
    flat = ca.Function("body", [nlp.w], [nlp.body])(flatten(nlp.variables, POINT, "point"))
    return flat.full().reshape(nlp.constraints[0].shape)


def numpys(text):
    with np.errstate(all="raise"):
        return np.asarray(eval(text, NUMPY | POINT | CONSTANTS))


@pytest.mark.parametrize(
    "text",
    [
        *("-a**2", "2**-a", "a**a**2", "-a * -x + +a", "a - a / 2 * 3 - 1", "2**3**2 * a", "a**-2 * x"),
        *("1e-3 * a + .5 + 5. + 2E+1 * pi", "x**c", "x @ S @ x", "M @ C", "C @ M", "c @ C * a", "S.T @ M.T"),
        *("M[1]", "M[-1, ::-1]", "M[:, 1]", "M[0][2]", "S[1:, :-1]", "S[::2].T", "x[[2, 0, 0]]", "x[-9:9]"),
        *("S[[0, 2], [1, 1]]", "S[:, [2, 0]]", "x[:, None] * x[None, :2]", "x[1 + 1]", "sum(x[3:]) + a"),
        *("sum(M, axis=0)", "sum(M, 1)", "sum(M, axis=-1)", "sum(x, 0)", "dot(a, x)", "dot(M, x)", "o + M"),
        *("concat([x, o, c])", "concat((M, S))", "concat([M.T, C], axis=1)", "concat([x[3:], x])"),
        *("stack([x, c], axis=1)", "stack([a, k])", "M @ [a, 1, 2]", "[[a, 1], [2, a]] @ M", "0 * C @ M"),
        *("where(x > 0.5, x, -1)", "where((x < 0.8) * (c != 0), M, c)", "where(c >= 0, a, x)", "erf(x + c)"),
        *("atan2(M, c)", "minimum(x, 0.5) + maximum(c, M) + abs(-x)", "(\n a\n\t+ 1)", "acosh(1 + x)"),
        *(f"{name}(x) + {name}(k / 4)" for name in SMOOTH if name != "acosh"),
    ],
)
def test_expression_equals_numpy(text):
    np.testing.assert_allclose(ours(text), numpys(text), rtol=1e-13, strict=True)


def random_expression(random, depth):
    if depth == 0:
        return random.choice([*VARIABLES, *CONSTANTS, "x[0]", "M[1]", "C.T"])
    forms = ["{} + {}", "{} - {}", "{} * {}", "({} * {})", "{} / (2 + sin({}))", "({}) @ ({})", "-{}"]
    forms += ["({})**2", "({}).T", "({})[-1]", "({})[::-1]", "({})[:, 1:]", "sum({})", "sum({}, axis=0)"]
    forms += ["sumsqr({})", "cos({})", "concat([{}, {}], axis=-1)", "stack([{}, {}], axis=-1)"]
    forms += ["where({} < 0.55, {}, 1)", "maximum({}, {})", "dot({}, {})"]
    form = random.choice(forms)
    return form.format(*(random_expression(random, random.integers(depth)) for _ in range(2)))


def test_random_expressions_equal_numpy_or_are_refused_with_it():
    random, compared = np.random.default_rng(1), 0
    for _ in range(1200):
        text = random_expression(random, 4)
        try:
            expected = numpys(text)
        except (ValueError, IndexError, TypeError):
            if "concat" not in text:  # ours also joins scalars
                with pytest.raises(InvalidInputError):
                    ours(text)
            continue
        try:
            value = ours(text)
        except InvalidInputError as error:
            reasons = ("at most two axes", "no entries", "an array with 0 axes")
            assert any(reason in error.message for reason in reasons), text
            continue
        np.testing.assert_allclose(value, expected, rtol=1e-10, atol=1e-12, strict=True, err_msg=text)
        compared += 1
    assert compared > 500


TOKENS = [*VARIABLES, *CONSTANTS, *"+-*/@()[],:.<>=^'\\ \n", "**", "<=", "==", ".T", "0", "1", "-1", "2.5"]
TOKENS += ["1e308", "None", "axis=", "sum(", "concat(", "stack(", "where(", "previous(", "sin(", "np.", "θ"]


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=12), st.booleans())
def test_any_text_builds_or_is_refused_at_its_field(text, as_constraint):
    fields = {"constraints": {"it": text}} if as_constraint else {"definitions": {"it": text}}
    try:
        nlp = build_nlp(document(**fields))
    except InvalidInputError as error:
        assert error.details[0].field.endswith(".it")
        assert error.message.encode()
    else:
        assert len(nlp.constraints) == as_constraint


def test_damaged_expressions_build_or_are_refused_with_a_field():
    random, refused = np.random.default_rng(2), 0
    for _ in range(1500):
        text = random_expression(random, 3)
        at = random.integers(len(text))
        text = text[:at] + random.choice(TOKENS) + text[at + random.integers(3) :]
        try:
            build_nlp(document(definitions={"it": text}))
        except InvalidInputError as error:
            assert error.details[0].field == "definitions.it" and "position" in error.message, text
            refused += 1
    assert 500 < refused < 1500


@pytest.mark.parametrize(
    ("text", "position", "words"),
    [
        ("a + y", 5, "unknown name 'y'"),
        ("a + m[0]", 5, "Did you mean 'M'"),
        ("2 a", 3, "2 * x"),
        ("a + 0,5", 6, "decimals with a point"),
        ("a * (0,5)", 5, "decimals with a point"),
        ("sin(a", 6, "expected ')', but found the end"),
        ("a + ", 5, "expected a number"),
        ("sum(x + C)", 7, "[3] and [3, 2] do not broadcast"),
        ("sum(M @ M)", 7, "inner lengths"),
        ("x[3]", 2, "indices start at 0"),
        ("x[a]", 2, "must be constant"),
        ("x[0.5]", 2, "whole number"),
        ("x(1)", 1, "x[0]"),
        ("max(a, 0)", 1, "maximum(a, b)"),
        ("sin(a, a)", 1, "takes 1 argument"),
        ("x.sum()", 3, "sum(x)"),
        ("a + 1 / 0", 7, "infinity or NaN"),
        ("a * 10**10**10", 7, "infinity or NaN"),
        ("a * (a > 0)", 8, "where"),
        ("where(x[c > 0] > 0, 1, 0)", 11, "comparison"),
        ("previous(a)", 1, "mpc"),
        ("__import__('os')", 12, "transpose"),
        ("open(a)", 1, "unknown function"),
    ],
)
def test_error_gives_field_position_and_cause(text, position, words):
    with pytest.raises(InvalidInputError) as raised:
        build_nlp(document(minimize=text))
    [detail] = raised.value.details
    assert detail.field == "minimize"
    assert f"position {position}," in detail.message
    assert words in detail.message


def test_zeros_of_a_constant_matrix_cost_nothing():
    variables, constants = {"w": {"shape": [100]}}, {"Q": np.diag(np.arange(2.0, 102))}
    nlp = build_nlp(document(variables=variables, constants=constants, minimize="w @ Q @ w"))
    assert ca.n_nodes(nlp.objective) <= 500


def test_small_powers_become_products():
    nlp = build_nlp(document(minimize="a**2 + a**3 + a**-1 + a**k + sum(x**[2, 4, 1])"))
    assert "pow" not in str(nlp.objective)


def test_definitions_work_in_any_order_and_cycles_are_named():
    nlp = build_nlp(document(definitions={"d1": "2 * d2", "d3": "a", "d2": "d3 + 1"}, minimize="d1"))
    assert float(ca.Function("f", [nlp.w], [nlp.objective])(3)) == 8
    with pytest.raises(InvalidInputError, match="d1 → d2 → d3 → d1"):
        build_nlp(document(definitions={"d1": "d2", "d2": "d3", "d3": "d1"}))


def test_functions_with_kinks_bring_a_warning():
    assert build_nlp(document(minimize="sin(a)")).warnings == ()
    [warning] = build_nlp(document(constraints={"small": "abs(a) <= 1"})).warnings
    assert "abs is not smooth" in warning and "constraints.small" in warning
