"""A report claims only what was measured, and a budget that is eaten up trains or fails."""

from types import SimpleNamespace

import numpy as np
import pytest

import lisco_core
from app.cli.report import report_text
from lisco_core.errors import TrainingError
from lisco_core.results.report import Report
from lisco_core.solving import Solver
from lisco_core.training import budget, schedule
from lisco_core.training.data import sampling
from lisco_core.training.evaluate.evaluation import evaluate
from lisco_core.training.evaluate.measuring import Outcomes
from lisco_core.training.evaluate.plain_ipopt import time_ipopt
from lisco_core.training.evaluate.reporting import make_report
from lisco_core.training.options import TrainingOptions
from lisco_core.training.run import train
from tests.training.helpers import tick

ROOM = {  # infeasible exactly where p > 1
    "name": "room",
    "variables": {"x": {}},
    "parameters": {"p": {"lower": -1, "upper": 1}},
    "minimize": "cosh(x)",
    "constraints": {"room": "p <= x <= 1"},
}
FACTS = {"recipe": "default", "seed": 0, "device": "cpu", "steps": 1, "training_time_s": 1, "hyperparameters": {}}


@pytest.fixture(scope="module")
def trained():
    solver = lisco_core.load(ROOM)
    return solver.with_model(train(solver.nlp, TrainingOptions(steps=30)).model)


def feasible(count):
    return np.linspace(0.1, 0.9, count)[:, None]


def report_on(solver, points, with_ipopt=False):
    ipopt = time_ipopt(solver, points, 100, 100, len(points), tick) if with_ipopt else Outcomes.of([])
    return make_report(evaluate(solver, points, ipopt, 0.2, len(points), tick), False, True, **FACTS)


def limit_solves(monkeypatch, points, **limit):
    """Real solves, of which those at these points meet a limit at once."""
    solve = Solver.solve
    monkeypatch.setattr(
        Solver, "solve", lambda self, p, **rest: solve(self, p, **rest | (limit if p in points else {}))
    )


def one_line(report):
    return " ".join(report_text(report).split())


@pytest.mark.parametrize(
    ("limit", "status", "words"),
    [
        ({"time_limit_ms": 1e-6}, "time_limit", "40.0% ran out of time"),
        ({"max_iterations": 0}, "iteration_limit", "40.0% stayed unsolved"),
    ],
)
def test_a_limit_is_not_infeasibility(trained, monkeypatch, limit, status, words):
    points = feasible(25)
    limit_solves(monkeypatch, points[15:], **limit)
    report = report_on(trained, points)
    assert (report.held_out, report.infeasible, report.unsolved) == (25, 0, {status: 10})
    assert [words in warning for warning in report.warnings] == [True]
    assert f"left out: 10 {status}." in one_line(report)


def test_a_point_that_ipopt_solved_counts_against_auto(trained, monkeypatch):
    points = feasible(25)
    limit_solves(monkeypatch, points[15:], time_limit_ms=1e-6)
    report = report_on(trained, points, with_ipopt=True)
    auto = report.routes["auto"]
    assert (report.unsolved, auto.points, auto.certified, auto.timed_out) == ({}, 25, 0.6, 10)
    assert "auto 10" in one_line(report)


@pytest.mark.parametrize(("each", "words"), [(2, "2 of 4"), (10, "50.0%")])
def test_infeasible_points_are_counted(trained, each, words):
    report = report_on(trained, np.r_[feasible(each), feasible(each) + 1])
    assert (report.infeasible, report.unsolved) == (0.5, {"infeasible": each})
    assert report.warnings == [f"Of the held-out points, {words} were found infeasible."]


@pytest.mark.parametrize("count", [1, 2, 19, 20])
def test_shares_and_ratios_need_twenty_points(trained, count):
    report, enough = report_on(trained, feasible(count), with_ipopt=True), count >= 20
    text = one_line(report)
    assert (report.over_untrained is not None, report.over_ipopt is not None) == (enough, enough)
    assert ("%" in text, "×" in text, f"auto {count} {count} of {count}" in text) == (enough, enough, not enough)
    assert report.routes["auto"].certified == 1  # released clients need a number


def test_an_older_report_is_not_read_as_infeasibility(trained):
    stored = trained.report.model_dump(exclude={"unsolved"}) | {"infeasible": 0.4, "held_out": 5}
    assert "The 2 of 5 that no route solved" in one_line(Report(**stored))


@pytest.fixture
def clock(monkeypatch):
    """The budget's time, which passes only as the test says and by 2 ms at each reading."""

    def read():
        clock.now += 0.002
        return clock.now

    clock = SimpleNamespace(now=0.0, monotonic=read)
    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(sampling, "HELD_OUT", 3)  # or the evaluation's readings would add up
    return clock


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("held_up", ["calibrating", "predictor"])
def test_a_budget_that_setting_up_ate_still_trains(trained, clock, recipe, held_up):
    delays = {held_up: 60.0}

    def hold_up(progress):
        clock.now += delays.pop(progress.phase, 0.0)

    small = {"batch_size": 8, "predictor_width": 8, "solver_width": 8}
    options = TrainingOptions(time_budget_s=3, recipe=recipe, hyperparameters=small)
    report = train(trained.nlp, options, on_progress=hold_up).model.report
    assert report.steps >= 20
    assert "budget of 3 s" in report.warnings[0]
    assert report.training_time_s < 60 + 3


def test_a_slow_optimiser_set_up_does_not_skip_the_predictor(trained, clock, monkeypatch):
    make_optimizer, progress = schedule.make_optimizer, []

    def slowly(*arguments):
        clock.now += 60
        return make_optimizer(*arguments)

    monkeypatch.setattr(schedule, "make_optimizer", slowly)
    train(trained.nlp, TrainingOptions(time_budget_s=3), on_progress=progress.append)
    assert next(each.step for each in progress if each.phase == "solver") >= 20


def test_a_budget_that_is_enough_is_kept(trained, clock):
    report = train(trained.nlp, TrainingOptions(time_budget_s=3)).model.report
    assert report.training_time_s <= 3.1
    assert not any("budget of" in warning for warning in report.warnings)


def test_a_resumed_run_gets_no_more_time(clock):
    assert budget.Budget(TrainingOptions(time_budget_s=20), spent_s=25, step=500).time_slice(1).over


@pytest.mark.parametrize("steps", [None, 5])
def test_a_budget_too_short_to_train_fails_and_is_named(trained, clock, steps):
    with pytest.raises(TrainingError, match=r"budget of 0\.001 s was too short"):
        train(trained.nlp, TrainingOptions(time_budget_s=0.001, steps=steps))
