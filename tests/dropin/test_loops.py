"""The suite's closed loops through the stand-in, against IPOPT's."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import lisco_core
from benchmarks.loops.measure import Recorder, train
from benchmarks.loops.plants import ALL
from lisco_core.problems.ipopt_options import QUIET_IPOPT


def loop_and_ipopt(name, steps):
    loop = ALL[name]()
    loop.steps = steps
    return loop, ca.nlpsol(name, "ipopt", loop.case.nlp, QUIET_IPOPT)


@pytest.mark.parametrize("name", ALL)
def test_untrained_it_solves_every_call_and_steers_as_well(name):
    loop, ipopt = loop_and_ipopt(name, 12)
    ours, expected = Recorder(lisco_core.nlpsol(ipopt)), loop.run(ipopt, 0)
    assert loop.run(ours, 0) < expected + 0.02 * abs(expected)
    assert all(is_solved for _, _, is_solved, _ in ours.rows)


def test_with_a_pinned_state_training_saves_steps_and_changes_no_result():
    loop, ipopt = loop_and_ipopt("car", 40)
    trained, untrained = Recorder(train(ipopt, loop.run, 4, steps=20)), Recorder(lisco_core.nlpsol(ipopt))
    assert loop.run(trained, 0) == approx(loop.run(untrained, 0), rel=1e-5)
    assert np.median([row[3] for row in trained.rows]) <= np.median([row[3] for row in untrained.rows])
    for arguments in trained.calls[-3:]:
        ours, theirs = trained(**arguments), ipopt(**arguments)
        assert ours["x"][:4].full().tobytes() == arguments["lbx"][:4].full().tobytes()
        for name, value in theirs.items():
            assert ours[name].full() == approx(value.full(), abs=1e-3), name


def test_a_loop_that_begins_again_at_its_guess_takes_the_interior_method():
    loop, ipopt = loop_and_ipopt("car", 6)
    solver = lisco_core.nlpsol(ipopt)
    loop.run(solver, 0)
    loop.steps = 1
    loop.run(solver, 1)
    assert solver.answer.stages[1] == "interior"
