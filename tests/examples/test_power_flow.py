"""The power flow example, against published optima and against the network's admittance matrix."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import lisco_core
from examples import power_flow
from lisco_core.errors import InvalidInputError
from lisco_core.solving.fallback import evidence

DATA = Path(__file__).parents[3] / "shared" / "data"
CASE = Path(__file__).parents[2] / "examples" / "four_buses.m"


def solve(path):
    answer = lisco_core.load(power_flow.document(path)).solve({}, time_limit_ms=20_000)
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
    solver = lisco_core.load(power_flow.document(CASE))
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
    loads = power_flow.document(CASE)["parameters"]["qd"]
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
    document = power_flow.document(altered(tmp_path, old, new, encoding))
    assert document == power_flow.document(CASE) | {"name": "altered_case"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("'2'", "'1'", "version 2"),
        ("2 0 0 3 0.01", "1 0 0 3 0.01", "piecewise linear"),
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
        power_flow.document(altered(tmp_path, old, new))
