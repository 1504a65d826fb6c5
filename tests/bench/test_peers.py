"""Peers get the right problem, are judged by the certificate alone, and cannot take the benchmark down."""

import contextlib
import os
import signal

import numpy as np
import pytest

import lisco_core
from benchmarks.problems import double_integrator, problem
from lisco_core.bench.certification import judge
from lisco_core.bench.child import PeerResult, _Call
from lisco_core.bench.native import compiler
from lisco_core.bench.peers import Peer, SetupError
from lisco_core.bench.program import Point, Program
from lisco_core.bench.setups import KNOBS, Setup, solver_options
from lisco_core.bench.trial import Trial
from lisco_core.errors import NotFoundError

# The nearest point to (p, p) in a band whose upper edge moves with y: for p = 3, x = 1.5 and y = 2.
BAND = {
    "name": "band",
    "variables": {"x": {}, "y": {"upper": 2}},
    "parameters": {"p": {"lower": 2.5, "upper": 4}},
    "minimize": "(x - p)**2 + (y - p)**2",
    "constraints": {"band": "-p <= x <= y - 0.5", "sum": "-10 <= x + y <= 10"},
}


def solve_here(solver, setup, p):
    program = Program(solver.nlp, setup.has("structure", "stages"))
    return judge(solver, p, _Call(program, setup, None).solve(p, limit_s=0))


@pytest.fixture(scope="module")
def band():
    return lisco_core.load(BAND)


@pytest.fixture(scope="module")
def control():
    return lisco_core.load(double_integrator(10))


@pytest.mark.parametrize("name", KNOBS)
def test_each_peer_finds_the_known_point_and_multipliers(band, name):
    setup = Setup.first(name).turned("structure", "none") if name == "fatrop" else Setup.first(name)
    result = solve_here(band, setup, np.array([3.0]))
    assert result.certified
    assert result.outcome.point.w == pytest.approx([1.5, 2], abs=1e-6)
    assert result.outcome.point.constraints == pytest.approx([3, 0], abs=1e-5)
    assert result.outcome.point.bounds == pytest.approx([0, 5], abs=1e-5)
    assert result.outcome.objective == pytest.approx(3.25, abs=1e-5)


@pytest.mark.skipif(compiler() is None, reason="there is no C compiler")
@pytest.mark.parametrize("hessian", ["exact", "objective's"])
def test_every_function_that_a_peer_calls_is_generated_c(band, tmp_path, hessian):
    setup = Setup.first("sqp").turned("hessian", hessian)._replace(generated=True)
    call = _Call(Program(band.nlp, False), setup, None, tmp_path)
    assert call.solve(np.array([3.0]), limit_s=0).point.w == pytest.approx([1.5, 2], abs=1e-6)
    called = [name for name in call.solver.get_function() if call.buffer.stats().get(f"n_call_{name}")]
    assert len(called) >= 2 and {call.solver.get_function(name).class_name() for name in called} == {"External"}


def test_bounds_are_no_rows_and_hints_are_true(band, control):
    assert Program(control.nlp, False).symbols["g"].numel() == 22
    assert Program(control.nlp, False).constant_derivatives() == (False, True, False)
    assert Program(band.nlp, False).symbols["g"].numel() == 3  # only the moving limit has a row of its own
    assert Program(band.nlp, False).constant_derivatives() == (True, True, True)


def test_casadi_accepts_every_setting(control):
    for name, knobs in KNOBS.items():
        for knob, settings in knobs.items():
            for setting in settings:
                result = solve_here(control, Setup.first(name).turned(knob, setting), np.array([1.0, 0.5]))
                assert result.kkt_error < 1e-4, (name, knob, setting)


def test_fatrop_is_not_failed_for_widening_the_limits(control):
    result = solve_here(control, Setup.first("fatrop"), np.array([-2.41934225, 4.62341911]))
    assert abs(result.outcome.point.bounds).max() > 200
    assert result.certified


def test_a_claim_of_success_counts_for_nothing(band):
    wrong = Point(np.array([1.5, 2]), np.array([3.0, 0]), np.array([0, 5.001]))
    assert not judge(band, np.array([3.0]), PeerResult(1, 1, wrong, claimed=True)).certified


def test_a_peer_survives_a_kill_a_hang_and_a_refusal(control, capfd):
    points, chatty = np.array([[3.0, 1], [1, 1]]), Setup.first("sqp").turned("qp", "qpoases")
    with contextlib.closing(Peer(double_integrator(10))) as peer:
        assert all(outcome.claimed for outcome in peer.solve(chatty, points))
        os.kill(peer._process.pid, signal.SIGKILL)
        crashed, after = peer.solve(chatty, points)
        assert crashed.point is None
        assert judge(control, points[1], after).certified
        with pytest.raises(SetupError):
            peer.solve(Setup.first("ipopt")._replace(tolerance=-1.0), points)
        (hung,) = peer.solve(Setup.first("ipopt"), points[:1], limit_s=1e-5)
        assert hung.point is None and hung.seconds == 1e-5
    assert capfd.readouterr() == ("", "")


def test_the_trial_rescues_ipopt_from_a_guess_on_its_bounds():
    try:
        document = problem("power_flow").document
    except NotFoundError as error:
        pytest.skip(error.message)
    solver = lisco_core.load(document)
    points = solver.nlp.parameter_default[None]
    with contextlib.closing(Peer(document)) as peer:
        choice = Trial(solver, peer, points).choose("ipopt")
        (outcome,) = peer.solve(choice.setup, points)
    assert judge(solver, points[0], outcome).certified
    assert outcome.objective == pytest.approx(8208.5, abs=0.1)  # PGLib's published optimum
    assert outcome.steps < 50  # against more than 200 with the stock options
    assert solver_options(choice.setup, Program(solver.nlp, False))["ipopt.compl_inf_tol"] >= 1e-7
