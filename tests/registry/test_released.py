"""Files that earlier releases wrote still open whole. Add to ``released/``; never remake what is there."""

from pathlib import Path

from pytest import approx

import lisco_core

RELEASED = Path(__file__).parent / "released"


def test_bundle_of_format_1():
    solver = lisco_core.load(RELEASED / "mixed-1.lisco")
    assert solver.model.report.steps == 600
    parameters = {"room": 1.5, "target": [1.5, -0.5, 1]}
    answer = solver.solve(parameters, method="learned")
    assert answer.solved_by == "learned"
    assert answer.iterations["learned"] <= 12
    assert answer.primal["x"] == approx(solver.solve(parameters, method="ipopt").primal["x"], abs=1e-5)


def test_model_of_format_2_with_stored_factors_and_a_route():
    solver = lisco_core.load(RELEASED / "mixed-2.lisco")
    assert (solver.model.settings.format_version, solver.report.steps) == (2, 300)
    parameters = {"room": 1.5, "target": [1.5, -0.5, 1]}
    expected = solver.solve(parameters, method="ipopt").primal["x"]
    for method in ("learned", "auto"):
        answer = solver.solve(parameters, method=method)
        assert sum(answer.iterations.values()) <= 12
        assert answer.primal["x"] == approx(expected, abs=1e-5)
