"""Routes and their stages, on a bang-bang problem whose answer is known."""

import numpy as np
import pytest
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError
from lisco_core.core.layout import Column
from lisco_core.solving import Model, routes
from lisco_core.solving.engine import plan_of
from lisco_core.solving.points import warm_start
from lisco_core.solving.routes import Stage

# As far as it gets in a time of 2, from rest to a speed v: full push until 1 + v / 2, then full brake.
DASH = {
    "name": "dash",
    "variables": {"u": {"shape": [40], "lower": -1, "upper": 1}, "v": {"shape": [41]}},
    "parameters": {"speed": {"lower": -1, "upper": 1}},
    "maximize": "0.025 * sum(v[1:] + v[:-1])",
    "constraints": {"rest": "v[0] == 0", "end": "v[40] == speed", "push": "v[1:] == v[:-1] + 0.05 * u"},
}


def distance(speed):
    return 1 + speed - speed**2 / 4


@pytest.fixture(scope="module")
def solver():
    return lisco_core.load(DASH)


def with_answers(solver, speeds, route):
    plain = Model.plain(solver.kkt)
    z = np.array([warm_start(solver.kkt, solver.solve([speed])) for speed in speeds])
    arrays = plain.arrays | {"start_p": np.array(speeds)[:, None], "start_z": z - plain.arrays["nominal"]}
    return Model(plain.settings, arrays).changed(route=route)


def test_warm_finish_moves_a_switch(solver):
    engine, near = solver.engine, warm_start(solver.kkt, solver.solve([0.0]))
    row = engine.solve(np.array([0.3]), near, plan_of((routes.GIVEN, Stage("warm", 15, 1e-3)), 1e-6))
    assert row[Column.CERTIFIED] == 1
    assert row[Column.OBJECTIVE] == approx(distance(0.3), abs=1e-5)


def test_initial_is_finished_without_starting_afresh(solver):
    answer = solver.solve([0.6], initial=solver.solve([0.0]))
    assert (answer.solved_by, answer.objective) == ("newton", approx(distance(0.6), abs=1e-5))
    assert answer.iterations["ipopt"] == 0


def test_nearest_stored_answer_is_the_start(solver):
    stored = solver.with_model(with_answers(solver, [-0.5, 0.0, 0.5], (routes.NEAREST, *routes.WARM)))
    assert stored.solve([0.5], tolerance=1e-5).solved_by == "initial"
    assert stored.solve([0.4], max_iterations=0).primal["v"][-1] == approx(0.5, abs=1e-6)
    assert stored.solve([0.4]).objective == approx(distance(0.4), abs=1e-5)
    second = stored.engine.solve(np.array([0.4]), None, plan_of((Stage("nearest", 0, 1),), 1e-6))
    assert second[stored.engine.w][-1] == approx(0.0, abs=1e-6)


def test_later_attempt_takes_over_and_newton_gets_the_credit(solver):
    route = routes.PREDICTOR, Stage("warm", 1, 1e-3), routes.NEAREST, *routes.WARM
    answer = solver.with_model(with_answers(solver, [0.5], route)).solve([0.5], trace=True)
    assert answer.solved_by == "newton"
    assert len(answer.trace) == 1 + answer.iterations["newton"]
    assert routes.describe(route) == "predictor, warm (μ 0.001); else nearest, warm (μ 0.001), semismooth"


def test_safety_net_is_in_the_untrained_units(solver):
    plain = Model.plain(solver.kkt)
    absurd = Model(plain.settings, plain.arrays | {"z_unit": np.geomspace(1e-30, 1e30, solver.kkt.nz)})
    answer = solver.with_model(absurd).solve([0.2])
    assert (answer.solved_by, answer.objective) == ("newton", approx(distance(0.2), abs=1e-5))


@pytest.mark.parametrize(
    "route",
    [
        [["semismooth", 5, 0]],
        [["given", 0, 0]],
        [["predictor", 0, 0], ["learned", 5, 4]],
        [["predictor", 0, 0], ["magic", 5, 0]],
        [["nearest", 0, -1]],
    ],
)
def test_unsound_route_in_a_bundle_is_refused(solver, route):
    meta, arrays = Model.plain(solver.kkt).to_parts()
    with pytest.raises(InvalidInputError, match="route"):
        solver.with_model(Model.from_parts(meta | {"route": route}, arrays))


@pytest.mark.parametrize("name", ["nominal", "p_center", "p_gain", "start_z"])
def test_nan_in_a_model_is_refused(solver, name):
    model = with_answers(solver, [0.0], None)
    with pytest.raises(InvalidInputError, match="does not fit"):
        solver.with_model(Model(model.settings, model.arrays | {name: model.arrays[name] * np.nan}))


def test_answer_lists_the_stages_that_ran(solver):
    cold = solver.solve([0.5])
    assert (cold.stages, cold.learned_step) == (["guess", "interior", "semismooth"], None)
    assert solver.solve([0.5], initial=cold).stages == ["initial"]
    assert solver.solve([0.5], method="ipopt").stages[:2] == ["guess", "ipopt"]
    route = routes.PREDICTOR, Stage("warm", 1, 1e-3), routes.NEAREST, *routes.WARM
    stages = solver.with_model(with_answers(solver, [0.5], route)).solve([0.5]).to_dict()["stages"]
    assert stages[:4] == ["guess", "warm", "nearest", "warm"]


def test_answer_says_what_its_learned_step_is_made_of():
    solver = lisco_core.load("double_integrator")
    answer = solver.solve([3, 1], method="learned")
    assert (answer.stages, answer.learned_step) == (["predictor", "learned"], "network")
    assert solver.solve([3, 1], method="newton").learned_step is None
