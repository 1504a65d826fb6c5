"""The comparison and its command."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

import lisco_core
from app.cli import cli
from benchmarks.problems import double_integrator
from lisco_core.bench import loop, native
from lisco_core.bench.certification import Result, point_of
from lisco_core.bench.child import PeerResult
from lisco_core.bench.measuring import Measurement, take_turns
from lisco_core.bench.program import Point, Program
from lisco_core.bench.setups import Setup
from lisco_core.bench.summary import percent, summarise
from lisco_core.bench.trial import Choice
from lisco_core.errors import InvalidInputError


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("LISCO_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.json").write_text(json.dumps(double_integrator(4)))
    return lambda *arguments: CliRunner().invoke(cli, ["bench", *arguments], catch_exceptions=False).stdout


def test_the_command_compares_everyone_on_the_feasible_points(bench, tmp_path):
    (tmp_path / "points.csv").write_text("x_init[0],x_init[1]\n3,1\n-2,0.5\n10,10\n1,-2\n")
    options = "--block 1 --trial-points 2 --batch 70 --loop 0 --no-generated-code --json out.json --plots plots"
    printed = bench("plant.json", "--parameters", "points.csv", *options.split())
    figures = json.loads((tmp_path / "out.json").read_text())
    assert (figures["points"], figures["dropped"]) == (3, 1)
    assert list(figures["solvers"]) == ["auto", "newton", "ipopt", "ipopt-warm", "fatrop", "sqp"]
    for name, own in figures["solvers"].items():
        assert f"| {name} " in printed
        assert own["certified"] > 0.5 and own["no_worse_than_ipopt"] == own["certified"]
        assert 0 < own["time_ms"]["median"] <= own["time_ms"]["p99"] <= own["time_ms"]["max"]
        assert own["steps"]["median"] >= 1
    assert figures["solvers"]["auto"]["solved_by"] == {"newton": 3}
    assert figures["batch"]["certified"] == 1
    assert 0 < figures["floor"]["compiled_ms"] < figures["floor"]["call_ms"] and "The floor" in printed
    assert "not trained" in printed
    assert figures["machine"]["versions"]["casadi"]
    assert sorted(path.name for path in (tmp_path / "plots").iterdir()) == ["speedups.png", "times.png"]


@pytest.mark.parametrize("compiler", [None, "absent-compiler", "false"])
def test_closed_loop_with_generated_code_where_it_can_be_had(bench, tmp_path, monkeypatch, compiler):
    if compiler:
        monkeypatch.setenv("CC", compiler)
    elif native.compiler() is None:
        pytest.skip("there is no C compiler")
    options = f"--points 6 --trial-points 2 --batch 0 --loop {0 if compiler else 25} --solvers auto,fatrop"
    printed = bench("plant.json", *options.split(), "--json", "out.json")
    figures = json.loads((tmp_path / "out.json").read_text())
    assert figures["solvers"]["fatrop"]["generated_code"] == ("without generated C" not in printed) == (not compiler)
    if not compiler:
        looped = figures["loop"]["solvers"]
        assert figures["loop"]["points"] == 25 and "Closed loop" in printed
        assert {n: own["certified"] for n, own in looped.items()} == {"auto": 1, "auto-warm": 1, "fatrop": 1}
        assert looped["fatrop"]["generated_code"] and "previous" in looped["fatrop"]["setup"]


def test_loop_follows_the_plant_and_a_shifted_start_is_next_to_its_solution():
    solver = lisco_core.load(double_integrator(10))
    rows = loop._steps(solver, np.array([[3.0, 1]]), 3, np.random.default_rng(0), {})
    assert rows[0, :2] == pytest.approx(solver.solve([3, 1]).primal["x"][1], abs=1e-5)
    for row in rows:
        solution = point_of(solver.nlp, solver.solve(row[:2]))
        shifted, unshifted = (Program(solver.nlp, False).previous(row[2:], shifts) for shifts in (True, False))
        assert np.concatenate(shifted) == pytest.approx(np.concatenate(solution), abs=0.01)
        assert abs(unshifted.w - solution.w).max() > 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--solvers", "auto,ipotp"], "ipopt"),
        (["--solvers", "learned"], "not trained"),
        (["--json", "missing/out.json"], "cannot write"),
        (["--solvers", "auto", "--parameters", '{"x_init": [10, 10]}'], "No solver certified"),
    ],
)
def test_bad_input_names_its_cause(bench, arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        bench("plant.json", *arguments)


def test_parameters_without_a_range_must_be_given(bench, tmp_path):
    document = {
        "name": "hill",
        "variables": {"x": {}},
        "parameters": {"a": {}},
        "maximize": "-(x - a)**2 + 1",
    }
    (tmp_path / "hill.json").write_text(json.dumps(document))
    with pytest.raises(InvalidInputError, match="Give --parameters"):
        bench("hill.json")
    bench("hill.json", "-p", '{"a": 2}', "--solvers", "auto,ipopt-stock", "--batch", "0", "--json", "out.json")
    figures = json.loads((tmp_path / "out.json").read_text())
    assert [own["certified"] for own in figures["solvers"].values()] == [1, 1]


def test_turns_rotate_and_cover_every_point():
    turns = []

    def contender(name):
        return lambda points: turns.append(name) or list(points)

    results = take_turns({name: contender(name) for name in "abc"}, np.arange(5), block=2)
    assert "".join(turns) == "abcbcacab"
    assert all(own == [0, 1, 2, 3, 4] for own in results.values())


def test_the_fastest_peer_must_certify_and_a_failure_is_never_no_worse():
    def results(seconds, errors, objectives=(1, 1)):
        return [Result(PeerResult(seconds, seconds, None, f), e) for e, f in zip(errors, objectives, strict=True)]

    measured = {
        "auto": results(1, [0, 0], [0.5, 1.1]),
        "ipopt": results(20, [0, 0]),
        "fatrop": results(8, [0, 1e-6]),
        "sqp": results(2, [0, math.nan]),
    }
    choices = {name: Choice(Setup.first(name), 1, []) for name in list(measured)[1:]}
    figures = summarise(Measurement(np.zeros((2, 1)), 0, 1, measured, choices))
    auto = figures["solvers"]["auto"]
    assert figures["fastest_peer"] == "fatrop"
    assert (auto["speedup_over_ipopt"], auto["speedup_over_fastest_peer"]) == (20, 8)
    assert auto["no_worse_than_ipopt"] == figures["solvers"]["sqp"]["no_worse_than_ipopt"] == 0.5
    assert [percent(share) for share in (0.99999, 0.999, 1)] == ["99.99%", "99.9%", "100%"]


@pytest.mark.parametrize(("running", "warnings"), [(0.99, 0), (0.5, 1)])
def test_a_busy_machine_is_reported(running, warnings):
    results = {"ipopt": [Result(PeerResult(1, running, Point(*np.zeros((3, 1)))), 0)]}
    choices = {"ipopt": Choice(Setup.first("ipopt"), 1, [])}
    assert len(summarise(Measurement(np.zeros((1, 1)), 0, 1, results, choices))["notes"]) == warnings
