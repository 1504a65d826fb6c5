"""Training on the ordered calls of a loop."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError
from lisco_core.training.loop.calls import find_shift, follow
from tests.support.loops import PENDULUM, pendulum_states


@pytest.fixture(scope="module")
def untrained():
    return lisco_core.load(PENDULUM)


@pytest.fixture(scope="module")
def log(untrained):
    return np.vstack([pendulum_states(untrained, seed) for seed in range(6)])


def test_the_shift_that_is_found_is_that_by_one_stage(untrained, log):
    shift = find_shift(untrained.kkt, follow(untrained, log, 60, lambda: None))
    (x,) = (block for block in untrained.nlp.variables if block.name == "x")
    early = np.arange(x.start, x.start + 20)
    assert (shift[early] == early + 2).all()


def test_a_stream_needs_fewer_steps_on_a_new_loop_and_its_bundle_keeps_that(untrained, log, tmp_path):
    trained = lisco_core.train(untrained, samples=log, ordered=True, steps=20, progress=False)
    report, states = trained.report.loop, pendulum_states(untrained, 99)
    assert report.auto.points == report.untrained.points == report.over_ipopt.points == int(0.35 * (len(log) - 1))
    assert trained.report.summary.startswith(report.summary) and "warm IPOPT" in report.summary

    def run(solver):
        stream = solver.stream(audit=False)
        answers = [stream.solve(state) for state in states][1:]
        return sum(answer.iterations["newton"] for answer in answers), [answer.objective for answer in answers]

    (plain, expected), (steps, objectives) = run(untrained), run(trained)
    assert objectives == approx(expected, rel=1e-5, abs=1e-6)
    assert steps < 0.8 * plain
    assert run(lisco_core.load(trained.save(tmp_path / "loop.lisco"))) == (steps, objectives)


def test_a_controller_runs_its_own_loops():
    report = lisco_core.train("double_integrator", ordered=True, steps=20, threads=1, progress=False).report
    assert report.loop.auto.points >= 100 and report.loop.auto.certified == 1
    assert report.over_ipopt == report.loop.over_ipopt


def test_order_needs_samples(untrained):
    with pytest.raises(InvalidInputError, match="needs `samples`"):
        lisco_core.train(lisco_core.load("nonconvex_qp"), ordered=True)


@pytest.mark.filterwarnings("ignore::lisco_core.LiscoWarning")
def test_the_manuals_program():
    page = (Path(__file__).parents[2] / "docs/loops.md").read_text("utf-8").replace("time_budget_s=60", "steps=20")
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["state"] == approx([0, 0], abs=1e-4)
    assert "under 20 could be compared" in names["trained"].report.loop.summary
