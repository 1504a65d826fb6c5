"""Whole training runs, a few hundred steps long."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import lisco_core
from lisco_core.errors import InvalidInputError, TrainingError
from lisco_core.solving import routes
from lisco_core.training.budget import TimeSlice
from lisco_core.training.checkpoint import read_checkpoint
from lisco_core.training.data.collecting import solve_pilots
from lisco_core.training.data.sampling import ParameterSource
from lisco_core.training.data.scaling import conditioned_units
from lisco_core.training.evaluate.evaluation import is_no_worse
from lisco_core.training.options import TrainingOptions
from lisco_core.training.run import train
from tests.support.problems import MIXED, mixed_points
from tests.training.helpers import tick


def one_variable(minimize, low, high, **more):
    document = {"name": "one", "variables": {"x": {}}, "parameters": {"p": {"lower": low, "upper": high}}}
    return lisco_core.load(document | {"minimize": minimize} | more)


@pytest.fixture(scope="module")
def run(solver):
    progress, checkpoints = [], []
    options = TrainingOptions(steps=600)
    result = train(
        solver.nlp,
        options,
        on_progress=progress.append,
        on_checkpoint=checkpoints.append,
        checkpoint_every_s=0.1,
    )
    return result, progress, checkpoints


def test_learned_solver_finds_ipopts_answers(solver, run):
    trained, points = solver.with_model(run[0].model), mixed_points(100, seed=5)
    learned = trained.solve_batch(points, method="learned")
    assert np.mean([answer.solved_by == "learned" for answer in learned]) >= 0.95
    for p, answer in zip(points[:20], learned, strict=False):
        if answer.status == "solved":
            assert_allclose(answer.primal["x"], solver.solve(p, method="ipopt").primal["x"], atol=1e-4)


def test_report_and_progress(run):
    result, progress, _ = run
    report = result.model.report
    assert (report.steps, report.infeasible, set(report.routes)) == (
        600,
        0,
        {"learned", "newton", "auto", "ipopt"},
    )
    assert report.routes["auto"].certified == 1
    assert list(dict.fromkeys(p.phase for p in progress)) == [
        "calibrating",
        "predictor",
        "solver",
        "evaluating",
    ]
    assert progress[-1].loss < -10
    assert progress[-1].certified is not None


def test_run_goes_on_from_a_checkpoint(solver, run):
    progress = []
    resumed = train(solver.nlp, TrainingOptions(steps=600), checkpoint=run[2][-1], on_progress=progress.append)
    assert progress[0].step > 400
    assert "predictor" not in {p.phase for p in progress}
    assert resumed.model.report.steps == 600
    assert resumed.model.report.routes["learned"].certified >= 0.9
    assert train(solver.nlp, TrainingOptions(steps=3), checkpoint=b"damaged").model.report.steps == 3


def test_run_goes_on_while_the_predictor_is_being_fitted(solver, run):
    early = next(data for data in run[2] if (saved := read_checkpoint(data)).step and not saved.predictor_done)
    progress = []
    report = train(solver.nlp, TrainingOptions(steps=300), checkpoint=early, on_progress=progress.append).model.report
    assert progress[0].step > 0
    assert (report.steps, report.routes["auto"].certified) == (300, 1)


def test_promotion_rule(solver, run):
    model, points = run[0].model, run[0].held_out
    good = solver.with_model(model)
    slow = solver.with_model(model.changed(rivals=(routes.UNTRAINED,) * 5))
    unlearned = solver.with_model(model.changed(gamma=-1.0, memory=0, route=routes.learned_then_newton(0)))
    for worse in (slow, unlearned):
        assert not is_no_worse(worse, good, points)
    for incumbent in (slow, good, solver):
        assert is_no_worse(good, incumbent, points)


def test_seed_and_steps_repeat_a_run(solver):
    torch.manual_seed(7)
    state = torch.get_rng_state()
    first, again, other = (train(solver.nlp, TrainingOptions(steps=30, seed=seed)).model for seed in (1, 1, 2))
    for name, array in first.arrays.items():
        assert_array_equal(array, again.arrays[name])
    assert not np.array_equal(first.arrays["weight.0"], other.arrays["weight.0"])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("predictor", [True, False])
def test_papers_recipe_trains(solver, predictor):
    small = {"batch_size": 128, "predictor_width": 48, "solver_width": 64, "solver_depth": 2}
    errors = [
        train(
            solver.nlp,
            TrainingOptions(steps=steps, recipe="paper", predictor=predictor, hyperparameters=small),
        )
        .model.report.routes["learned"]
        .median_kkt_error
        for steps in (2, 1000)
    ]
    assert errors[1] < 0.01 * errors[0]


def test_default_recipe_trains_without_a_predictor(solver):
    model = train(solver.nlp, TrainingOptions(steps=400, predictor=False)).model
    assert model.report.routes["learned"].certified > 0.8
    assert solver.with_model(model).solve(mixed_points(1)[0], trace=True).trace[0]["stage"] == "initial"


def test_samples_stand_in_for_ranges():
    solver = one_variable("(x - p)**2 + x**4", None, None)
    with pytest.raises(InvalidInputError, match="no training range for p"):
        train(solver.nlp)
    samples = np.linspace(5, 6, 50)[:, None]
    result = train(solver.nlp, TrainingOptions(steps=60), samples=samples)
    assert len(result.held_out) == 10
    assert not np.isin(result.held_out, ParameterSource(solver.nlp, samples, 0).samples).any()
    trained = solver.with_model(result.model)
    assert trained.solve({"p": 5.5}, method="learned").status == "solved"
    assert "outside its training range" in trained.solve({"p": 7}).warnings[0]


def test_infeasible_ranges():
    limits = {"constraints": {"room": "p <= x <= 1"}}
    report = train(one_variable("x**2", 0, 2, **limits).nlp, TrainingOptions(steps=20)).model.report
    assert 0.25 < report.infeasible < 0.75
    with pytest.raises(TrainingError, match=r"Only 0 of 200.*room"):
        train(one_variable("x**2", 2, 3, **limits).nlp, TrainingOptions(steps=20))


def test_trained_auto_finds_the_better_of_two_wells():
    solver = one_variable("(x**2 - 1)**2 + p * x", -1, 0.6)
    trained = solver.with_model(train(solver.nlp, TrainingOptions(steps=200)).model)
    for p in (*np.linspace(-1, -0.05, 20), *np.linspace(0.05, 0.6, 20)):
        assert trained.solve({"p": p}).primal["x"] * p < 0


def test_scaled_problem_is_the_same_in_any_units(solver):
    text = {
        name: value.replace("x", "(k * y)").replace("fi(k * y)ed", "fixed")
        for name, value in MIXED["constraints"].items()
    }
    factors = np.array([1000, 0.001, 30])
    other = lisco_core.load(
        MIXED
        | {
            "variables": {
                "y": {
                    "shape": [3],
                    "lower": [-0.002, None, 0],
                    "upper": [0.002, 1500, None],
                    "initial": (0.5 / factors).tolist(),
                },
                "fixed": MIXED["variables"]["fixed"],
            },
            "constants": {"k": factors.tolist()},
            "minimize": f"1000 * ({MIXED['minimize'].replace('x', '(k * y)').replace('fi(k * y)ed', 'fixed')})",
            "constraints": text | {"ball": "0.001 * sumsqr(k * y) <= 0.001 * room"},
        }
    )
    matrices = []
    for each in (solver, other):
        p, z, _ = solve_pilots(each, ParameterSource(each.nlp, None, 0), TimeSlice(float("inf")), tick)
        unit, factor = conditioned_units(each.kkt, z, p)
        matrices.append(factor * each.kkt.symmetric(each.kkt.entries(z[:1], p[:1])[0]).toarray() * unit * unit[:, None])
    assert_allclose(*matrices, atol=0.02)


def test_problem_where_most_variables_hardly_move():
    """As in the settled tail of a long horizon."""
    document = {
        "name": "tail",
        "variables": {"x": {"shape": [40]}},
        "parameters": {"p": {"lower": -1, "upper": 1}},
        "minimize": "sum(cosh(x))",
        "constraints": {"first": "x[0] == p", "decay": "x[1:] == 0.2 * sin(x[:-1])"},
    }
    report = train(lisco_core.load(document).nlp, TrainingOptions(steps=200)).model.report
    assert report.routes["learned"].certified == 1
    assert report.routes["learned"].median_steps <= 5


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_missing_gpu_is_named(solver):
    with pytest.raises(TrainingError, match="no GPU"):
        train(solver.nlp, TrainingOptions(device="cuda"))
