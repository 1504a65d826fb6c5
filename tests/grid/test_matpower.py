"""MATPOWER cases, against published optima and against the network's admittance matrix."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

import lisco_core
from lisco_core import grid
from lisco_core.errors import InvalidInputError
from lisco_core.solving.fallback import evidence

DATA = Path(__file__).parents[3] / "shared" / "data"
CASE = Path(__file__).parents[2] / "examples" / "four_buses.m"


def solve(path):
    answer = lisco_core.load(path).solve({}, time_limit_ms=20_000)
    assert answer.status == "solved", answer.message
    return answer


def altered(tmp_path, old, new, encoding="utf-8"):
    assert old in CASE.read_text()
    (tmp_path / "altered case.m").write_text(CASE.read_text().replace(old, new), encoding=encoding)
    return tmp_path / "altered case.m"


@pytest.mark.parametrize(("case", "optimum"), [("14_ieee", 2178.1), ("30_ieee", 8208.5), ("240_pserc", 3.3297e6)])
def test_published_optimum_at_nominal_load(case, optimum):
    path = DATA / f"pglib_opf_case{case}.m"
    if not path.exists():
        pytest.skip(f"needs {path.name} from PGLib-OPF")
    assert float(f"{solve(path).objective:.5g}") == optimum


def test_ipopt_is_stopped_once_it_idles_at_a_conflict_that_other_attempts_agree_on(monkeypatch):
    solver = lisco_core.load(grid.document(CASE, ["loads"]))
    patient = solver.solve(3 * solver.nlp.parameter_default)
    monkeypatch.setattr(evidence, "_IPOPT_IDLE", 3)
    hasty = solver.solve(3 * solver.nlp.parameter_default)
    assert patient.status == hasty.status == "infeasible"
    assert 3 < hasty.iterations["ipopt"] < patient.iterations["ipopt"] - 5


def test_dispatchable_load_keeps_its_power_factor(tmp_path):
    path = altered(tmp_path, "35 0 0  50  -50 1 100 0 100  0", "35 0 0 0 -2 1 100 1 0 -5")
    path.write_text(path.read_text().replace("2 0 0 2 1 ", "2 0 0 2 500 "))  # it bids more than power costs
    answer = solve(path)
    assert (answer.primal["pg"][1], answer.primal["qg"][1]) == approx((-5, -2), abs=1e-4)


def test_solution_obeys_the_complex_network_equations():
    answer = solve(CASE)
    pg, qg, va = (answer.primal[name] for name in ("pg", "qg", "va"))
    voltage = answer.primal["vm"] * np.exp(1j * va)
    drawn = np.array([0, 20 + 5j, 90 + 30j, 60 - 10j]) + abs(voltage) ** 2 * np.array([0, 0, 2 - 15j, 0])
    branches = [
        (0, 1, 0.01 + 0.08j, 0.04, 1),
        (0, 2, 0.02 + 0.10j, 0.02, 1),
        (1, 3, 0.01 + 0.09j, 0, 0.97 * np.exp(1j * np.radians(2))),
        (2, 3, 0.03 + 0.15j, 0.02, 1),
    ]
    apparent = []
    for start, end, impedance, charging, ratio in branches:
        ends = np.array([voltage[start] / ratio, voltage[end]])  # behind an ideal transformer
        power = 100 * ends * np.conj((ends - ends[::-1]) / impedance + 0.5j * charging * ends)
        drawn[[start, end]] += power
        apparent.append(abs(power).max())
    assert drawn == approx(np.r_[pg + 1j * qg, 0, 0], abs=1e-5)
    assert answer.objective == approx(np.polyval([0.01, 12, 50], pg[0]) + np.polyval([1e-4, 0.02, 25, 0], pg[1]))
    assert apparent[1] == approx(90)
    assert np.degrees(va[:2]) == approx([5, 4.15])


def test_loads_are_parameters_with_ten_percent_ranges():
    loads = grid.document(CASE)["parameters"]["qd"]
    assert loads["default"] == [5, 30, -10]
    assert (loads["lower"], loads["upper"]) == (approx([4.5, 27, -11]), approx([5.5, 33, -9]))


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-16"),
        (";\n", "; % it's a note ]\n", "utf-8-sig"),
        (" 230 ", ", 230, ...\n", "utf-8"),
    ],
)
def test_spelling_of_the_file_changes_nothing(tmp_path, old, new, encoding):
    document = grid.document(altered(tmp_path, old, new, encoding))
    assert document == grid.document(CASE) | {"name": "altered_case"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("'2'", "'1'", "version 2"),
        ("2 0 0 3 0.01", "1 0 0 3 0.01", "fewer coefficients"),
        ("2 0 0 3 0.01   12   50", "1 0 0 2 60 12 50", "must rise"),
        ("90  30 2", "NaN 30 2", "a load or a shunt is not a finite number"),
        ("mpc.baseMVA", "mpc.dcline = [10 20 1];\nmpc.baseMVA", "mpc.dcline is not supported"),
        ("mpc.gencost", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nmpc.gencost", "holds code"),
        ("10 3 ", "10 2 ", "no reference bus"),
        ("35 70 0.03", "35 71 0.03", "bus 71"),
        ("0.01 0.08", "0 0", "without impedance"),
        ("0.01 0.08", "0.01 8/100", "plain numbers"),
    ],
)
def test_unsupported_case_is_refused(tmp_path, old, new, words):
    with pytest.raises(InvalidInputError, match=words):
        grid.document(altered(tmp_path, old, new))


def test_with_loads_alone_it_is_the_document_that_released_bundles_were_trained_for():
    assert grid.document(CASE, ["loads"]) == json.loads(
        (Path(__file__).parent / "released/four_buses.json").read_text()
    )


def two_buses(**more):
    """A lossless line from a generator with a piecewise linear cost to a load, beside a generator at 25 $/MWh."""
    return {
        "version": "2",
        "baseMVA": 100,
        "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], [2, 1, 80, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]],
        "gen": [[bus, 0, 0, 50, -50, 1, 100, 1, 100, 0] for bus in (1, 2)],
        "branch": [[1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1]],
        "gencost": [[1, 0, 0, 3, 0, 0, 50, 500, 100, 2000], [2, 0, 0, 2, 25, 7, 0, 0, 0, 0]],
    } | more


def test_mat_file_with_a_piecewise_linear_cost(tmp_path):
    savemat(tmp_path / "two.mat", {"mpc": two_buses()})
    answer = solve(tmp_path / "two.mat")
    assert answer.primal["pg"] == approx([50, 30], abs=1e-5)
    assert answer.objective == approx(500 + 30 * 25 + 7)


@pytest.mark.parametrize(
    ("given", "pg", "cost"),
    [
        ({"load_scale": 0.5}, [40, 0], 407),
        ({"available": [20, 100]}, [20, 60], 1707),
        ({"price": [0, 5]}, [0, 80], 407),
        ({"gen_status": [1, 0]}, [80, 0], 1400),
        ({"gen_status": [0, 1]}, [0, 80], 2007),
        ({"available": [0, 100]}, [0, 80], 2007),
    ],
)
def test_parameters_by_choice(tmp_path, given, pg, cost):
    savemat(tmp_path / "two.mat", two_buses())
    document = grid.document(tmp_path / "two.mat", ["load_scale", "available", "price", "gen_status"])
    answer = lisco_core.load(document).solve(given)
    assert answer.status == "solved"
    assert (answer.primal["pg"], answer.objective) == (approx(pg, abs=1e-5), approx(cost))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"gencost": [[1, 0, 0, 3, 0, 0, 50, 1500, 100, 2000]] * 2}, "not convex"),
        ({"dcline": [[1, 2, 1]]}, "mpc.dcline is not supported"),
        ({"gen": {"a": 1}}, "mpc.gen must hold plain numbers"),
    ],
)
def test_unsupported_mat_file_is_refused(tmp_path, more, words):
    savemat(tmp_path / "two.mat", {"mpc": two_buses(**more)})
    with pytest.raises(InvalidInputError, match=words):
        lisco_core.load(tmp_path / "two.mat")


def test_unknown_choice_is_named():
    with pytest.raises(InvalidInputError, match="Did you mean 'price'"):
        grid.document(CASE, ["prices"])
