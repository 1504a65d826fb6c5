"""The examples run as they are."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import lisco_core
from examples import cart_pole, vehicle
from lisco_core.registry.bundle import write_bundle

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(folder, script, *arguments):
    result = subprocess.run([sys.executable, EXAMPLES / script, *arguments], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_cart_pole_is_balanced_in_closed_loop(tmp_path):
    final = re.search(r"position (\S+) m, angle (\S+) rad", run(tmp_path, "cart_pole.py"))
    assert [float(value) for value in final.groups()] == approx([0, 0], abs=0.1)
    assert (tmp_path / "cart_pole.png").read_bytes().startswith(b"\x89PNG")


def test_cart_pole_model_predicts_the_plant():
    start = np.array([0.5, -0.4, 1, -1])
    plan = lisco_core.load(cart_pole.document()).solve({"x_init": start}).primal
    assert plan["x"][1] == approx(cart_pole.plant(start, plan["force"][0]), abs=1e-3)


def test_vehicle_clears_an_obstacle_that_is_in_its_way(tmp_path):
    answer = lisco_core.load(vehicle.document()).solve({"obstacle": [20, 0.5]})
    distance = np.hypot(*((answer.primal["state"][:, :2] - [20, 0.5]) / vehicle.KEEP_OUT).T)
    assert answer.status == "solved" and distance.min() == approx(1, abs=1e-5)
    output = run(tmp_path, "vehicle.py", "--obstacle", "20", "0.5", "--plot", "plan.png")
    assert f"Cost {answer.objective:.3f}" in output and (tmp_path / "plan.png").exists()


def test_the_experts_weights_are_recovered(tmp_path):
    output = run(tmp_path, "learn_weights.py", "--steps", "100")
    assert int(output.split()[0]) > 5 and (tmp_path / "learn_weights.png").exists()
    assert [float(each) for each in re.search(r"Weights (\S+) and (\S+),", output).groups()] == approx(
        [8, 0.5], rel=0.05
    )


@pytest.mark.parametrize("script", ["hill_drive.py", "learned_pendulum.py", "stiff_reactor.py"])
def test_table_network_and_stiff_model_equal_scipy_s_solution(script, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    assert float(re.search(r"from SciPy's by (\S+)", capsys.readouterr().out)[1]) < 1e-3


def test_power_flow_writes_its_document_uses_a_bundle_and_trains(tmp_path):
    def cost(*options):
        return re.search(r"Cost (\S+)", run(tmp_path, "power_flow.py", EXAMPLES / "four_buses.m", *options))[1]

    run(tmp_path, "power_flow.py", EXAMPLES / "four_buses.m", "--write", "grid.json")
    document = json.loads((tmp_path / "grid.json").read_text())
    (tmp_path / "grid.lisco").write_bytes(write_bundle(document, None))
    expected = f"{lisco_core.load(document).solve({}).objective:.1f}"
    assert cost("--bundle", "grid.lisco") == cost("--train", "2") == expected


def test_power_flow_plots_a_day_and_scales_the_loads_of_a_released_bundle(tmp_path):
    document = json.loads((EXAMPLES.parent / "tests/grid/released/four_buses.json").read_text())
    (tmp_path / "old.lisco").write_bytes(write_bundle(document, None))
    options = "--bundle", "old.lisco", "--load", "0.8", "--plot", "day.png"
    output = run(tmp_path, "power_flow.py", EXAMPLES / "four_buses.m", *options)
    assert f"Cost {lisco_core.load(EXAMPLES / 'four_buses.m').solve({'load_scale': 0.8}).objective:.1f}" in output
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")
