"""Training pays or changes nothing: routes, the safety net, and the report."""

import casadi as ca
import numpy as np
import pytest
import torch
from pytest import approx

import lisco_core
from benchmarks.suite import problems
from benchmarks.suite.subjects import of_case
from lisco_core.errors import LimitError, TrainingError
from lisco_core.solving import Model, routes
from lisco_core.training import device
from lisco_core.training.evaluate.evaluation import evaluate
from lisco_core.training.evaluate.measuring import Outcomes
from lisco_core.training.evaluate.plain_ipopt import time_ipopt
from lisco_core.training.evaluate.reporting import make_report
from lisco_core.training.options import TrainingOptions
from lisco_core.training.run import train
from tests.support.problems import mixed_points
from tests.training.helpers import tick

PAPER = TrainingOptions(recipe="paper", steps=2, hyperparameters={"batch_size": 8, "solver_width": 8})
CHAIN = {
    "name": "chain",
    "variables": {"x": {"shape": [900]}, "u": {"shape": [899], "lower": -0.3, "upper": 0.3}},
    "parameters": {"start": {"lower": -1, "upper": 1}, "pull": {"lower": 0.05, "upper": 0.2}},
    "minimize": "sumsqr(x) + sumsqr(u)",
    "constraints": {"first": "x[0] == start", "next": "x[1:] == x[:-1] + pull * sin(x[:-1]) + u"},
}


def steps(solver, points):
    answers = [solver.solve(p) for p in points]
    assert all(answer.status == "solved" for answer in answers)
    return sum(sum(answer.iterations.values()) for answer in answers)


@pytest.mark.parametrize("problem", [problems.rover, problems.crane], ids=["flat", "bang-bang"])
def test_five_seconds_leave_no_problem_slower(problem):
    case = problem()
    solver = lisco_core.load(of_case(case).document)
    model = train(solver.nlp, TrainingOptions(time_budget_s=5), samples=case.logged and case.draw(1, 2000)).model
    points = case.draw(2, 40)
    assert steps(solver.with_model(model), points) <= steps(solver, points)


def test_model_that_only_slows_it_keeps_the_untrained_route(solver, make_learner):
    model, points = make_learner().export(), mixed_points(40)
    arrays = {name: array for name, array in model.arrays.items() if not name.startswith("start_")}
    useless = Model(model.settings, arrays | {"nominal": np.full(solver.kkt.nz, 1e200)})
    result = evaluate(solver.with_model(useless), points, Outcomes.of([]), 0.5, 30, tick)
    assert result.model.settings.route == ()
    trained = solver.with_model(result.model)
    assert steps(trained, points) == steps(solver, points)
    assert "outside its training range" in trained.solve([9, 0, 0, 0]).warnings[0]

    facts = {"recipe": "default", "seed": 0, "device": "cpu", "steps": 1, "training_time_s": 1, "hyperparameters": {}}
    short, long = (make_report(result, was_cut_short, False, **facts) for was_cut_short in (True, False))
    assert short.summary.startswith("Training gained nothing")
    assert (short.route, short.over_ipopt, long.warnings) == ("untrained", None, [])
    assert "larger" in short.warnings[0]


def test_large_sparse_problem_trains_with_nothing_of_size_unknowns_squared():
    solver = lisco_core.load(CHAIN)
    model = train(solver.nlp, TrainingOptions(steps=60)).model
    assert solver.kkt.nz > 4000
    assert max(array.size for array in model.arrays.values()) <= 500_000
    trained, points = solver.with_model(model), np.random.default_rng(0).uniform([-1, 0.05], [1, 0.2], (10, 2))
    for p in points:
        answer = trained.solve(p, method="learned")
        assert answer.solved_by == "learned"
    assert answer.objective == approx(solver.solve(p, method="ipopt").objective, abs=1e-5)
    assert steps(trained, points) < steps(solver, points)
    with pytest.raises(LimitError, match="convexify"):
        train(lisco_core.load(CHAIN | {"variables": CHAIN["variables"] | {"y": {"shape": [300]}}}).nlp, PAPER)


def test_papers_recipe_sees_no_answer(solver):
    model = train(solver.nlp, PAPER).model
    assert model.report.answers is None
    assert not {"start_z", "factor_z"} & set(model.arrays)
    assert not model.arrays["nominal"].any()


def test_report_counts_each_rows_points(solver):
    report = train(solver.nlp, TrainingOptions(steps=300)).model.report
    rows = [*report.routes.values(), report.untrained]
    assert all(1 <= row.points <= report.held_out for row in rows)
    assert report.over_ipopt.points == report.routes["ipopt"].points
    assert f"on {report.over_ipopt.points} points" in report.summary
    assert report.answers > 1000


def test_ipopt_in_the_report_is_ipopt_run_plainly():
    case = problems.crane()
    points = case.draw(0, 2)
    ours = time_ipopt(lisco_core.load(of_case(case).document), points, 100, 100, 0, tick)
    ipopt = ca.nlpsol("plain", "ipopt", case.nlp, {"ipopt.tol": 1e-6, "ipopt.print_level": 0, "print_time": 0})
    for k, p in enumerate(points):
        assert ours.objective[k] == approx(float(ipopt(p=p, **case.limits)["f"]))
        assert ours.steps[k] == ipopt.stats()["iter_count"]
    assert (ours.error < 1e-4).all()


def test_rival_route_gives_the_better_minimum():
    wells = {"name": "wells", "variables": {"x": {}}, "parameters": {"p": {}}, "minimize": "(x**2 - 1)**2 + p * x"}
    solver = lisco_core.load(wells)
    plain = Model.plain(solver.kkt)
    arrays = plain.arrays | {"nominal": np.ones(1), "start_p": np.zeros((1, 1)), "start_z": np.array([[-2.0]])}
    model = Model(plain.settings, arrays).changed(route=routes.learned_then_newton(0))
    assert solver.with_model(model).solve([0.5]).primal["x"] > 0
    with_rival = solver.with_model(model.changed(rivals=((routes.NEAREST, routes.SEMISMOOTH),)))
    assert [np.sign(with_rival.solve([p]).primal["x"]) for p in (0.5, -0.5)] == [-1, 1]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_gpu_that_cannot_compute_is_not_used(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert device.usable_devices("auto") == [device.CPU]
    with pytest.raises(TrainingError, match="cannot compute on the GPU"):
        device.usable_devices("cuda")


def test_the_quicker_device_is_taken(monkeypatch):
    now, cost = [0.0], {"slow": 3.0, "quick": 1.0}
    monkeypatch.setattr(device.time, "perf_counter", lambda: now[0])

    def make_step(name):
        def step():
            now[0] += cost[name]
            return torch.zeros(())

        return step

    assert device.quickest(["slow", "quick"], make_step) == 1
    assert device.quickest(["quick", "slow"], make_step) == 0
