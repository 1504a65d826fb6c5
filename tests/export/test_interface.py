"""The functions of an export's header, against IPOPT and against CasADi's own derivatives."""

import itertools

import numpy as np
import pytest
from pytest import approx

import lisco_core
from benchmarks.export.library import CLOCK, Library, casadi_error
from lisco_core.solving import routes
from lisco_core.solving.routes import Stage
from tests.support.loops import PENDULUM, pendulum_states
from tests.support.problems import mixed_points

ERROR_OPTIONS, ERROR_NOT_FINITE, NOT_CERTIFIED, CERTIFIED, STEP_LIMIT, TIME_LIMIT = range(-2, 4)
TRAINED, UNTRAINED = 1, 2
BY_INITIAL, BY_LEARNED, BY_NEWTON = 1, 3, 4
POINTS = mixed_points(30)


def built(solver, folder, **options):
    return Library(folder, solver.export(folder, **options).name, flags=["-O0"])


@pytest.fixture(scope="module")
def compiled(mixed, tmp_path_factory):
    return built(mixed, tmp_path_factory.mktemp("mixed"))


@pytest.fixture
def library(compiled):
    compiled.functions["init"](compiled.work)
    return compiled


def test_its_answers_are_ipopts_at_the_headers_offsets(mixed, library):
    error, at = casadi_error(mixed.document), library.constants
    assert (at["PARAMETERS"], at["PARAMETER_ROOM"], at["PARAMETER_TARGET"], at["PARAMETER_TARGET_SIZE"]) == (4, 0, 1, 3)
    for p in POINTS:
        result, expected = library.call("solve", p), mixed.solve(p, method="ipopt")
        assert (result["certified"], result["status"], result["route"]) == (1, CERTIFIED, TRAINED)
        assert error(p, result["primal"], result["dual"]) == approx(result["kkt_error"], abs=1e-12)
        assert result["kkt_error"] <= 1e-6 and result["objective"] == approx(expected.objective, abs=1e-5)
        assert result["primal"][at["VARIABLE_X"] :][:3] == approx(expected.primal["x"], abs=1e-4)
        assert result["dual"][at["CONSTRAINT_BAND"]] == approx(expected.dual["constraints"]["band"], abs=1e-4)
        assert result["dual"][at["BOUND_X"] :][:3] == approx(expected.dual["bounds"]["x"], abs=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_parameter_that_is_not_finite_is_an_error_and_leaves_the_loop_alone(library, bad):
    library.call("solve", POINTS[0])
    for function in "continue", "solve":
        result = library.call(function, [2, 0, bad, 0])
        assert (result["certified"], result["status"]) == (0, ERROR_NOT_FINITE) and np.isnan(result["primal"]).all()
        assert (library.call("continue", POINTS[0])["solved_by"] == BY_INITIAL) == (function == "continue")


@pytest.mark.parametrize(("option", "value"), [("tolerance", 0), ("max_steps", -1), ("max_seconds", 1)])
def test_bad_options_are_an_error(library, option, value):
    setattr(library.options, option, value)
    assert library.call("solve", POINTS[0])["status"] == ERROR_OPTIONS


def test_an_infeasible_instance_is_only_not_certified(mixed, library):
    assert mixed.solve([-1, 0, 0, 0]).status == "infeasible"
    result = library.call("solve", [-1, 0, 0, 0])
    assert (result["certified"], result["status"], result["solved_by"]) == (0, NOT_CERTIFIED, 0)
    assert result["primal_feasibility"] >= 1 and result["is_outside_training_range"]


def test_the_limits_hold_for_all_attempts_together(library):
    library.options.max_steps = 7
    result = library.call("solve", [-1, 0, 0, 0])
    assert (result["status"], result["learned_steps"] + result["newton_steps"]) == (STEP_LIMIT, 7)
    ticks = itertools.count()
    library.options.max_steps, library.options.max_seconds = 1000, 4.5
    library.options.clock = CLOCK(lambda: next(ticks))
    result = library.call("solve", [-1, 0, 0, 0])
    assert result["status"] == TIME_LIMIT and 0 < result["learned_steps"] + result["newton_steps"] <= 4


def test_verify_agrees_with_python(mixed, library):
    solved, random = library.call("solve", POINTS[0]).copy(), np.random.default_rng(0)
    assert library.call("verify", POINTS[0], solved["primal"], solved["dual"])["certified"]
    for _ in range(10):
        w, y = (solved[name] + 1e-3 * random.normal(size=len(solved[name])) for name in ("primal", "dual"))
        constraints = dict(zip(("ball", "band", "link"), y, strict=False))
        dual = {"constraints": constraints, "bounds": {"fixed": y[3], "x": y[4:]}}
        expected, result = (
            mixed.verify(POINTS[0], {"fixed": w[0], "x": w[1:]}, dual),
            library.call("verify", POINTS[0], w, y),
        )
        names = "certified", "kkt_error", "stationarity", "primal_feasibility", "dual_feasibility", "complementarity"
        assert [result[name] for name in names] == approx([1 * getattr(expected, name) for name in names])
    assert library.call("continue", POINTS[0])["solved_by"] == BY_INITIAL


def test_a_result_names_the_learned_step_and_the_fallback(mixed, tmp_path):
    """Six learned steps are enough at some points only."""
    solver = mixed.with_model(mixed.model.changed(route=(routes.PREDICTOR, Stage("learned", 6, 100))))
    library, seen = built(solver, tmp_path), set()
    for p in POINTS:
        result, by_learning = library.call("solve", p), solver.solve(p).solved_by == "learned"
        assert (result["route"], result["solved_by"]) == (
            (TRAINED, BY_LEARNED) if by_learning else (UNTRAINED, BY_NEWTON)
        )
        seen.add(by_learning)
    assert seen == {True, False}


def test_an_untrained_loop_with_a_guess_from_its_parameters(tmp_path):
    solver = lisco_core.load(PENDULUM | {"states": {"x": {"shape": [2], "initial": "x_init"}}})
    library, stream, first = built(solver, tmp_path), solver.stream(audit=False), solver.nlp.variables[1].start
    for state in pendulum_states(solver, 0, 8):
        result, expected = library.call("continue", state), stream.solve(state)
        assert (result["route"], result["newton_steps"]) == (UNTRAINED, expected.iterations["newton"])
        assert result["objective"] == approx(expected.objective)

    library.options.max_steps = 0
    assert library.call("solve", [0.3, 0.1])["primal"][first:] == approx([0.3, 0.1] * 26)
    library.options.max_steps = 4
    statuses = [library.call("continue", [0.3, 0.1])["status"] for _ in range(6)]
    assert (statuses[0], statuses[-1]) == (STEP_LIMIT, CERTIFIED)

    stray = library.result["dual"].copy()
    stray[library.constants["BOUND_X"]] = 1e-9  # the states have no bounds
    assert not library.call("verify", [0.3, 0.1], library.result["primal"], stray)["certified"]


def test_gains_are_those_of_python(mixed, tmp_path):
    library = built(mixed, tmp_path, gains=["x[1:]", "fixed"])
    assert [library.constants[name] for name in ("GAINS", "GAIN_X_1", "GAIN_X_1_SIZE", "GAIN_FIXED")] == [3, 0, 2, 2]
    for p in POINTS:
        expected, gain = mixed.solve(p, sensitivities=True).sensitivities["x"], library.call("continue", p)["gain"]
        assert gain == approx(np.vstack([np.c_[expected["room"], expected["target"]][1:], np.zeros(4)]), abs=1e-4)
    assert np.isnan(library.call("solve", [-1, 0, 0, 0])["gain"]).all()
