"""Input at a limit works, and input past it is refused before the work is done."""

import json
import subprocess
import sys

import casadi as ca
import pytest

from examples import cart_pole
from lisco_core.errors import LimitError
from lisco_core.limits import Limits
from lisco_core.problems.build import build_nlp


def problem(size, minimize, **fields):
    return {"name": "big", "variables": {"x": {"shape": size}, "t": {}}, "minimize": minimize} | fields


def chain(length, form):
    definitions = {f"d{k}": form.replace("#", f"d{k - 1}" if k else "t") for k in range(length)}
    return problem([], f"d{length - 1}", definitions=definitions)


NESTED = {
    "brackets": lambda depth: problem([], "(" * depth + "t" + ")" * depth),
    "calls": lambda depth: problem([1], "sin(" * depth + "-x[0]**2" + ")" * depth),
    "signs": lambda depth: problem([], "-" * (depth + 1) + "t"),
    "powers": lambda depth: problem([], "t**" * depth + "t"),
    "definitions": lambda depth: chain(depth, "sin(#) + 1"),
}


@pytest.mark.parametrize("kind", NESTED)
def test_nesting_works_up_to_the_limit(kind):
    assert build_nlp(NESTED[kind](200)).objective.is_scalar()
    with pytest.raises(LimitError, match="LISCO_MAX_NESTING"):
        build_nlp(NESTED[kind](201))
    assert build_nlp(NESTED[kind](3000), Limits(max_nesting=3000)).objective.is_scalar()


def test_shared_definitions_grow_linearly_however_long_their_chain():
    assert ca.n_nodes(build_nlp(chain(1000, "# * cos(#)")).objective) == 2001


def test_sum_of_five_thousand_terms():
    nlp = build_nlp(problem([5000], " + ".join(f"{k} * x[{k}]" for k in range(5000))))
    assert float(ca.Function("f", [nlp.w], [nlp.objective])(1)) == 4999 * 5000 / 2


@pytest.mark.parametrize(
    "document",
    [
        problem([3], "t", constraints={"a": "0 <= x <= [0, 1, 1e20]", "b": "x == t", "c": "x[0] >= t"}),
        cart_pole.document() | {"soft": {"x": 10}, "constraints": {"push": "force * x[2] <= 9"}},
    ],
    ids=["nlp", "mpc"],
)
def test_limit_on_unknowns_counts_what_the_solver_gets(document):
    unknowns = build_nlp(document).unknowns
    spare = 60 if "soft" in document else 0  # an entry without any limit counts as one
    assert build_nlp(document, Limits(max_unknowns=unknowns + spare)).unknowns == unknowns
    with pytest.raises(LimitError, match="LISCO_MAX_UNKNOWNS"):
        build_nlp(document, Limits(max_unknowns=unknowns - 1))


@pytest.mark.parametrize(
    "document",
    [
        problem([19_999], "100 * sumsqr(x[1:] - x[:-1]**2) + sumsqr(1 - x)"),
        problem([9000], "t * sumsqr(x)", constraints={"steps": "x[1:] == x[:-1] + t * sin(x[:-1])"}),
        problem([9000], "sumsqr(x) + t**2", constraints={"total": "sum(x) == t"}),
        problem([150], "sum(1 / (1 + (x[:, None] - x)**2))"),
        cart_pole.document(horizon=1000),
    ],
    ids=["banded", "free final time", "one dense row", "all pairs", "long horizon"],
)
def test_large_ordinary_problems_pass(document):
    assert build_nlp(document).unknowns > 150


def test_graph_grows_linearly_with_the_horizon():
    short, long = (ca.n_nodes(build_nlp(cart_pole.document(horizon)).body) for horizon in (20, 200))
    assert 9 < long / short < 10.1


DOUBLING = {f"d{k + 1}": f"concat(d{k}, d{k})" for k in range(60)} | {"d0": "x"}
ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))
WIDE = {"c": list(range(1, 9000))}


def tower(height, returns):
    """Each function calls the one below it, where ``returns`` has a #."""
    texts = ["sin(a) * c", *(returns.replace("#", f"f{k}") for k in range(height))]
    functions = {f"f{k}": {"arguments": ["a", "c"], "returns": text} for k, text in enumerate(texts)}
    return problem([], f"f{height}(t, 1)", functions=functions)


EXCESSIVE = {
    "calls": (tower(30, "#(#(a, c), c)"), "OPERATIONS"),
    "calls with constants": (tower(30, "#(a, 2 * c) + #(a, 2 * c + 1)"), "OPERATIONS"),
    "depth of calls": (tower(2000, "#(a, c)"), "nested more than 32"),
    "map": (tower(10, "#(#(a, c), c)") | {"constants": WIDE, "minimize": "sum(map(f10, t, c))"}, "OPERATIONS"),
    "table": (problem([], "t", tables={"f": {"grid": [[*range(600)]] * 2, "values": [[0] * 600] * 600}}), "TABLE"),
    "collocation": (cart_pole.document() | {"integrator": "collocation", "substeps": 10**9}, "UNKNOWNS"),
    "shape": (problem([10**9, 10**9], "t"), "UNKNOWNS"),
    "variables": (problem([], "t", variables={f"v{k}": {} for k in range(100_001)}), "UNKNOWNS"),
    "rows": (problem([2000], "t", constraints={"c": "x[:, None] <= x"}), "UNKNOWNS"),
    "horizon": (cart_pole.document(10**12), "UNKNOWNS"),
    "substeps": (cart_pole.document() | {"substeps": 10**9}, "OPERATIONS"),
    "idle substeps": (cart_pole.document() | {"substeps": 10**9, "dynamics": {"x": "x"}}, "OPERATIONS"),
    "stages": (
        cart_pole.document(1000) | {"stage_cost": "sum(force + [" + "1, " * 9000 + "1])"},
        "OPERATIONS",
    ),
    "parameter": (problem([], "t", parameters={"p": {"shape": [10**6, 10**6]}}), "OPERATIONS"),
    "broadcast": (problem([19_000], "sum(x[:, None] + x)"), "OPERATIONS"),
    "constants": (problem([], "t * sum(c[:, None] * c)", constants=WIDE), "OPERATIONS"),
    "gather": (problem([1, 9000], "sum(x[0 * c])", constants=WIDE), "OPERATIONS"),
    "doubling": (problem([2], "sum(d60)", definitions=DOUBLING), "OPERATIONS"),
    "text": (problem([], "t+" * 6_000_000 + "t"), "OPERATIONS"),
    "square of a sum": (problem([15_000], "sum(x)**2"), "derivatives"),
    "sine of a sum": (problem([15_000], "sin(sum(x))"), "derivatives"),
    "dense Jacobian": (problem([9000], "t", constraints={"c": "x + sum(x) == 0"}), "derivatives"),
    "all pairs": (problem([1200], "sum(sin(x[:, None] * x))"), "derivatives"),
    "costly Hessian": (problem([300], "sum(sin(c * sumsqr(x)))", constants=WIDE), "derivatives"),
    "brackets": (problem([], "(" * 1_000_000 + "t"), "NESTING"),
    "definitions": (chain(5000, "#"), "NESTING"),
    "deep.json": ("[" * 1_000_000, "nested too deep"),
    "deep.yaml": ("[" * 1_000_000, "NESTING"),
    "aliases.yaml": (ALIASES, "BODY_BYTES"),
    "long.json": (" " * 2**25 + "{}", "BODY_BYTES"),
}
UNDER_A_CAP = """
import json, os, pathlib, resource, sys, time
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from lisco_core.errors import LimitError
from lisco_core.problems.build import build_nlp
from lisco_core.problems.inputs.files import read_document
for path in pathlib.Path(sys.argv[1]).iterdir():
    start, message = time.process_time(), "accepted"
    try:
        build_nlp(read_document(path))
    except LimitError as error:
        message = error.message
    print(json.dumps([path.name, [message, time.process_time() - start]]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
def test_excess_is_refused_within_two_seconds_and_two_gigabytes(tmp_path):
    for name, (content, _) in EXCESSIVE.items():
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP, tmp_path], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    outcomes = dict(map(json.loads, run.stdout.splitlines()))
    for name, (_, words) in EXCESSIVE.items():
        message, seconds = outcomes[name]
        assert words in message, name
        assert seconds < 2, name
