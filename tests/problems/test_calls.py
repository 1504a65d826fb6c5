"""Functions, tables and solves in documents equal CasADi's in value, gradient and Hessian."""

import json

import casadi as ca
import numpy as np
import pytest

from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp
from lisco_core.problems.document import dump_document, parse_document
from tests.problems.derivatives import assert_same_derivatives, program


def document(size, rows, **fields):
    variables = {"x": {"shape": [size]}}
    return {"name": "it", "variables": variables, "minimize": 0, "constraints": {"g": f"{rows} <= 0"}} | fields


def random_text(random, leaves, functions, depth):
    """A scalar expression with calls, and the same with each call replaced by the function's text."""
    if not depth:
        leaf = random.choice([*leaves, f"{random.uniform(0.1, 2):.2f}"])
        return leaf, leaf if leaf[0] not in "uv" else f"{{{leaf}}}"
    parts = [random_text(random, leaves, functions, depth - 1) for _ in range(2)]
    if functions and random.random() < 0.4:
        name = random.choice(list(functions))
        return f"{name}({parts[0][0]}, {parts[1][0]})", f"({functions[name].format(u=parts[0][1], v=parts[1][1])})"
    form = random.choice(["({} + {})", "({} * tanh({}))", "(sin({}) - {})", "({} / (2 + cos({})))"])
    return tuple(form.format(*sides) for sides in zip(*parts, strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_document_with_functions_equals_the_same_one_written_out(seed):
    random, declared, written = np.random.default_rng(seed), {}, {}
    for name in "fh":
        text, written[name] = random_text(random, ["u", "v", "u", "v", "x[0]", "d", "k"], dict(written), 3)
        declared[name] = {"arguments": ["u", "v"], "returns": text}
    rows = [random_text(random, ["x[0]", "x[1]", "x[2]", "d"], written, 2) for _ in range(3)]
    rows.append(("h(x[1], x[2])", written["h"].format(u="x[1]", v="x[2]")))
    shared = {"definitions": {"d": "x[1] * x[2]"}, "constants": {"k": 0.7}}
    called, plain = (f"[{', '.join(texts)}]" for texts in zip(*rows, strict=True))
    ours = program(document(3, called, functions=declared, **shared))
    assert_same_derivatives(ours, program(document(3, plain, **shared)), random.normal(size=(3, 3)))


def test_network_over_rows_equals_casadi():
    random, x = np.random.default_rng(0), ca.SX.sym("x", 12)
    A, B, gain = random.normal(size=(60, 4)), random.normal(size=(60, 4)), random.normal(size=3)
    layer = {"arguments": ["W", "s"], "returns": "tanh(W @ s)"}
    network = {"arguments": ["s", "scale", "c"], "definitions": {"A2": "layer(A, s)"}, "returns": "scale * A2 @ B + c"}
    fields = {"functions": {"layer": layer, "network": network}, "constants": {"A": A, "B": B, "gain": gain}}
    rows = "map(network, [x[:4], x[4:8], x[8:]], gain, x[0]) + tanh([x[:4], x[4:8], x[8:]] @ A.T) @ B"
    expected = [(gain[k] + 1) * B.T @ ca.tanh(A @ x[4 * k : 4 * k + 4]) + x[0] for k in range(3)]
    theirs = ca.Function("g", [x], [ca.vertcat(*expected)])
    assert_same_derivatives(program(document(12, rows, **fields)), theirs, random.normal(size=(2, 12)) / 3)


def test_a_function_s_own_names_hide_the_document_s_and_constants_stay_constant():
    functions = {
        "outer": {"arguments": ["k"], "definitions": {"x": "2 * k"}, "returns": "inner(1) + x"},
        "inner": {"arguments": ["i"], "returns": "k * x[i]"},
        "twice": {"arguments": ["a"], "returns": "2 * a"},
    }
    ours = program(document(2, "outer(x[0]) + x[twice(0.5)]", functions=functions, constants={"k": 100}))
    assert float(ours([3, 5])) == 100 * 5 + 2 * 3 + 5


@pytest.mark.parametrize("method", ["linear", "bspline"])
@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_table_equals_casadi_inside_and_outside_the_grid(method, axes, seed):
    random, x = np.random.default_rng(seed), ca.MX.sym("x", axes)
    grid = [np.cumsum(random.uniform(0.3, 1, length)) for length in (7, 5)[:axes]]
    values = random.normal(size=[len(axis) for axis in grid])
    exact = {"linear_solver": "qr"} if method == "bspline" else {}
    looked_up = ca.interpolant("t", method, grid, values.ravel(order="F"), exact)(x)
    tables = {"t": {"method": method, "grid": grid, "values": values}}
    point, slope = ("x[0]", "1") if axes == 1 else ("x[0], x[1]", "[0, 1]")
    ours = program(document(axes, f"[t({point}), t({point}, derivative={slope})]", tables=tables))
    theirs = ca.Function("g", [x], [ca.vertcat(looked_up, ca.gradient(looked_up, x)[-1])])
    points = random.uniform(-1, 6, (25, axes))
    if method == "linear" and axes == 2:  # CasADi leaves out the mixed derivative
        np.testing.assert_allclose(ours(points.T), theirs(points.T), atol=1e-10)
    else:
        assert_same_derivatives(ours, theirs, points)


def test_table_broadcasts_and_has_a_column_for_each_output():
    tables = {
        "path": {"grid": [0, 1, 3], "values": [[0, 10], [2, 20], [4, 0]]},
        "plane": {"grid": [[0, 1], [0, 1]], "values": [[0, 1], [10, 11]]},
    }
    rows = "concat(path(x), plane(x[:, None], [0, 2]), [path(2)])"
    assert program(document(2, rows, tables=tables))([0.5, 2]).nonzeros() == [1, 15, 3, 10, 5, 7, 20, 22, 3, 10]


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 7])
def test_solve_and_inverse_equal_casadi_also_where_a_pivot_is_zero(rows):
    random, x = np.random.default_rng(rows), ca.MX.sym("x", rows)
    C, B = np.roll(3 * np.eye(rows), 1, axis=0), random.normal(size=(rows, 2))
    fields = {"constants": {"C": C, "B": B}, "definitions": {"A": "C + x[:, None] * sin(2 * x)"}}
    ours = program(document(rows, "concat(solve(A, B)[:, 1], solve(A, x), inv(A)[0], solve(C, x))", **fields))
    A = C + x @ ca.sin(2 * x).T
    parts = [
        ca.solve(A, B[:, 1], "qr"),
        ca.solve(A, x, "qr"),
        ca.solve(A.T, np.eye(rows)[0], "qr"),
        np.linalg.inv(C) @ x,
    ]
    points = np.vstack([np.zeros(rows), random.uniform(-0.5, 0.5, (3, rows))])
    assert_same_derivatives(ours, ca.Function("g", [x], [ca.vertcat(*parts)]), points)


def test_spelling_of_a_function_does_not_change_the_stored_document():
    def stored(arguments, definitions):
        functions = {"f": {"arguments": arguments, "definitions": definitions, "returns": "a"}}
        return json.dumps(dump_document(parse_document(document(1, "x", functions=functions))))

    assert stored("a, b", {"d": "a", "c": "b"}) == stored(["a", "b"], {"c": "b", "d": "a"})
    assert stored("a", None) == stored(["a"], {})


def function(returns, arguments=("a",), **more):
    return {"arguments": list(arguments), "returns": returns, **more}


def table(**change):
    return {"tables": {"t": {"grid": [0, 1, 2], "values": [0, 1, 4]} | change}}


@pytest.mark.parametrize(
    ("rows", "fields", "field", "words"),
    [
        ("f(x)", {"functions": {"f": function("f(a)")}}, "functions.f", "cannot call itself: f → f"),
        ("x", {"functions": {"f": function("h(a)"), "h": function("f(a)")}}, "functions.f", "f → h → f"),
        ("d", {"functions": {"f": function("d")}, "definitions": {"d": "f(x)"}}, "definitions.d", "a cycle"),
        ("f(x, x)", {"functions": {"f": function("a")}}, "constraints.g", "f(a) takes 1 argument, not 2"),
        ("f(x)", {"functions": {"f": function("a[2]")}}, "constraints.g", "functions.f.returns: index 2"),
        ("f", {"functions": {"f": function("a")}}, "constraints.g", "needs its arguments"),
        ("x", {"functions": {"f": function("a + b")}}, "functions.f.returns", "unknown name 'b'"),
        ("x", {"functions": {"f": function("a", ["a", "a"])}}, "functions.f", "given twice"),
        ("x", {"functions": {"sin": function("a")}}, "functions.sin", "built-in"),
        ("x", {"functions": {"x": function("a")}}, "functions.x", "already used"),
        ("x", {"functions": {"f": "2 * a"}}, "functions.f", '"returns"'),
        ("map(f, x, [1])", {"functions": {"f": function("a", "ab")}}, "constraints.g", "one row for each call"),
        ("map(sin, x)", {}, "constraints.g", "the document's own"),
        ("t(x, x)", table(), "constraints.g", "takes 1 argument"),
        ("t(x, derivative=-1)", table(), "constraints.g", "0 or more"),
        ("sin(x, derivative=1)", {}, "constraints.g", "only a table"),
        ("x", table(grid=[0, 1, 1]), "tables.t.grid", "1.0 follows 1.0"),
        ("x", table(values=[0, 1]), "tables.t.values", "expected shape [3]"),
        ("x", table(method="bspline"), "tables.t.grid", "at least 4"),
        ("x", table(method="bspline", degree=2), "tables.t.degree", "1, 3 or 5"),
        ("x", table(grid=[[0, 1]] * 3), "tables.t.grid", "one or two axes"),
        ("x", table(values=None), "tables.t", "give grid and values"),
        ("t(x)", table(grid=[0, 1e-320, 1]), "constraints.g", "too steep"),
        ("solve([[1, 2], [2, 4]], x)", {}, "constraints.g", "singular"),
        ("solve([x, [0, 0]], x)", {}, "constraints.g", "singular whatever"),
        ("inv(x)", {}, "constraints.g", "square matrix"),
        ("inv(c[:, None] * c * x[0])", {"constants": {"c": [1] * 25}}, "constraints.g", "make the solution a variable"),
    ],
)
def test_mistake_is_named(rows, fields, field, words):
    with pytest.raises(InvalidInputError) as raised:
        build_nlp(document(2, rows, **fields))
    assert raised.value.details[0].field == field
    assert words in raised.value.message


@pytest.mark.parametrize(
    "change",
    [
        {"name": "a b", "minimise": "x", "variables": {"x": {"lb": 0, "shape": "2"}}},
        {"minimize": "x^2", "constraints": {"a": "x < 1", "b": "2 x <= 1", "c": "x"}},
        {
            "minimize": "y",
            "definitions": {"d": "x[2]"},
            "constraints": {"a": "d <= 1", "b": "ln(x) <= 1", "c": "X <= 1"},
        },
    ],
    ids=["fields", "grammar", "meaning"],
)
def test_each_mistake_of_several_has_a_line(change):
    with pytest.raises(InvalidInputError) as raised:
        build_nlp(document(2, "x") | change)
    assert len(raised.value.details) == 4
    assert raised.value.message.splitlines() == [f"{field}: {message}" for field, message in raised.value.details]
