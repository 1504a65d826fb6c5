"""The scripts under benchmarks/, at tiny sizes."""

import json
import shutil

import numpy as np
import pytest

import lisco_core
from benchmarks import problems, targets
from benchmarks.study import baseline, command, qp
from lisco_core.errors import InvalidInputError


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    command.main(["--quick", "--models", str(folder), "--output", str(folder)])
    return folder


def reference(name):
    path = problems.DATA / f"{name}_reference.npz"
    if not path.exists():
        pytest.skip(f"{path} is absent")
    return np.load(path)


def test_the_quick_study_writes_our_rows_beside_the_quoted_ones(study):
    rows = [[cell.strip() for cell in line.split("|")[1:3]] for line in (study / "study.md").read_text().splitlines()]
    for name in ("approximate MPC", "predictor", "to the end", "with predictor", "without predictor", "10"):
        assert rows[rows.index([name, "**measured**"]) + 1] == [name, "quoted"]
    assert ["DC3", "quoted"] in rows and ["DC3", "**measured**"] not in rows
    for name in ("double_integrator.png", "nonconvex_qp.png"):
        assert (study / name).read_bytes().startswith(b"\x89PNG")


def test_targets_use_the_saved_model_and_match_the_published_answers(study, tmp_path, capsys):
    reference("double_integrator")
    model = shutil.copy(
        study / "double_integrator-default-20steps.lisco", tmp_path / "double_integrator-default-600.lisco"
    )
    places = ["--models", str(tmp_path), "--output", str(tmp_path)]
    sizes = ["--points", "10", "--speed-points", "5", "--solvers", "auto,learned,no-networks"]
    targets.main(["double_integrator_10", *sizes, *places])
    accuracy, speed = (
        json.loads((tmp_path / f"double_integrator-default-600-{part}.json").read_text())
        for part in ("accuracy", "speed")
    )
    assert accuracy["training"]["steps"] == 20
    assert (accuracy["ipopt_solved"], accuracy["ipopt_solved_but_not_auto"]) == (10, 0)
    assert accuracy["auto_no_worse_than_ipopt"] == 1
    assert accuracy["distance_to_published"]["median"] < 1e-4
    assert speed["solvers"]["no-networks"]["solved_by"] == {"newton": 5}
    assert "10 published" in capsys.readouterr().out

    shutil.copy(model, tmp_path / "double_integrator_20-default-600.lisco")
    with pytest.raises(InvalidInputError, match="Delete it"):
        targets.main(["double_integrator_20", "--train-only", *places])


def test_other_units_leave_the_optimum_where_it_is():
    original = problems.double_integrator(3)
    document, factor = problems.with_other_units(original, seed=1, most=30)
    before, after = (lisco_core.load(own).solve(np.array([3.0, 1.0])) for own in (original, document))
    assert before.status == after.status == "solved"
    assert after.objective == pytest.approx(factor * before.objective, rel=1e-5)
    ratios = after.primal["x"] / np.r_[before.primal["u"].ravel(), before.primal["x"].ravel()]
    assert 1 / 30 < ratios.min() < 0.3 and 3 < ratios.max() < 30


def test_the_study_s_own_formulas_agree_with_the_published_solutions():
    control = reference("double_integrator")
    assert baseline.advance(control["x_init"], control["u"][:, 0, 0]) == pytest.approx(control["x"][:, 1], abs=1e-5)

    data = reference("nonconvex_qp")
    p, w = data["p"][:1], data["w"][:1]
    best = lisco_core.load(problems.problem("reference_qp").document).solve(p[0]).objective
    assert max(qp.gap_row(data, p, w, np.array([best]))) < 1e-3
    assert qp.gap_row(data, p + 0.5, w, np.array([2 * best]))[:3] == pytest.approx([50, 50, 0.5], abs=1e-3)
