"""Each stage alone, with its count of steps. In a whole solve, a fallback would hide a stage that is broken or slow.

The counts are measured ones. A change that lowers them on purpose writes the new ones here.
"""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import lisco_core
from examples import cart_pole
from lisco_core.core.library import core
from tests.support.cases import problem, starting
from tests.support.problems import MIXED, mixed_points
from tests.support.stages import (
    GIVEN,
    PREDICTOR,
    altered,
    interior,
    learned,
    nearest,
    run,
    run_batch,
    semismooth,
    warm,
    with_gates,
)

RELEASED = Path(__file__).parents[1] / "registry" / "released"
POINTS = mixed_points(40)  # two full sets of lanes and a part of one


def about(steps):
    """Other rounding may move a count by this much."""
    return approx(steps, rel=0.1, abs=1)


def kinds(route):
    return tuple(stage.kind for stage in route)


def with_useless_factors(solver):
    """The stored factor between two that give no useful step, and whose parameters are far away."""
    names = "factor_p", "factor_z", "factor_activity", "factor_compliance"
    arrays = {name: np.repeat(solver.model.arrays[name], 3, axis=0) for name in names}
    arrays["factor_p"][::2] += [[-10], [10]]
    arrays["factor_z"][::2] *= 1000
    return altered(solver, arrays, factors=3)


@pytest.fixture(scope="module")
def solvers():
    network = lisco_core.load(RELEASED / "mixed-1.lisco")
    factor = lisco_core.load(RELEASED / "mixed-2.lisco")
    return {
        "untrained": lisco_core.load(MIXED),
        "network": network,
        "factor": factor,
        "factor without acceleration": altered(factor, memory=0, gamma=0.25),
        "three factors": with_useless_factors(factor),
        "factor and network": with_gates(factor),
        "factor and network without acceleration": altered(with_gates(factor), memory=0, gamma=0.25**2),
    }


@pytest.fixture(scope="module")
def minima(solvers):
    answers = [solvers["untrained"].solve(p, method="ipopt", tolerance=1e-9) for p in POINTS]
    assert {answer.status for answer in answers} == {"solved"}
    return np.array([np.r_[answer.primal["fixed"], answer.primal["x"]] for answer in answers])


def assert_solved(outcomes, route, minima):
    assert all(outcome.certified for outcome in outcomes)
    assert {outcome.stages for outcome in outcomes} == {kinds(route)}
    assert np.array([outcome.w for outcome in outcomes]) == approx(minima, abs=1e-5)


@pytest.mark.parametrize(("model", "distance", "error"), [("network", 0.231, 0.0725), ("factor", 0.0453, 0.0390)])
def test_predictor(solvers, minima, model, distance, error):
    outcomes = [run(solvers[model], (PREDICTOR,), p) for p in POINTS]
    assert {(o.certified, o.stages, o.learned, o.newton) for o in outcomes} == {(False, ("predictor",), 0, 0)}
    assert abs([outcome.w for outcome in outcomes] - minima).max() == approx(distance, rel=0.02)
    assert np.median([outcome.error for outcome in outcomes]) == approx(error, rel=0.02)


@pytest.mark.parametrize("skipped", [0, 1, 2])
def test_nearest(solvers, skipped):
    solver = solvers["factor"]
    arrays = solver.model.arrays
    stored = arrays["nominal"][:4] + arrays["z_unit"][:4] * arrays["start_z"][:, :4]
    for p in POINTS:
        distances = np.linalg.norm((arrays["start_p"] - p) * arrays["p_gain"], axis=1)
        outcome = run(solver, (nearest(skipped),), p)
        assert (outcome.stages, outcome.learned, outcome.newton) == (("nearest",), 0, 0)
        chosen = abs(stored - outcome.w).max(axis=1) < 1e-6
        assert approx(np.sort(distances)[skipped], abs=1e-3) in distances[chosen].tolist()


LEARNED_STEPS = {
    "network": 181,
    "factor": 286,
    "factor without acceleration": 1986,
    "three factors": 286,
    "factor and network": 289,
    "factor and network without acceleration": 1908,
}


@pytest.mark.parametrize("model", LEARNED_STEPS)
def test_learned(solvers, minima, model):
    route = PREDICTOR, learned()
    outcomes = [run(solvers[model], route, p) for p in POINTS]
    assert_solved(outcomes, route, minima)
    assert sum(outcome.learned for outcome in outcomes) == about(LEARNED_STEPS[model])
    assert not any(outcome.newton for outcome in outcomes)


def test_learned_from_afar_needs_its_patience(solvers, minima):
    route = GIVEN, learned()
    outcomes = [run(solvers["network"], route, p) for p in POINTS]
    assert_solved(outcomes, route, minima)
    assert sum(outcome.learned for outcome in outcomes) == about(284)
    hasty = [run(solvers["network"], (GIVEN, learned(patience=1)), p) for p in POINTS]
    assert sum(outcome.certified for outcome in hasty) == about(17)
    assert sum(outcome.learned for outcome in hasty) == about(123)


@pytest.mark.parametrize("model", LEARNED_STEPS)
@pytest.mark.parametrize("finish", [(learned(),), (learned(1), semismooth())], ids=["learned", "semismooth"])
def test_lanes_of_a_batch_do_as_a_single_lane(solvers, minima, model, finish):
    route = PREDICTOR, *finish
    together = run_batch(solvers[model], route, POINTS)
    alone = [run(solvers[model], route, p) for p in POINTS]
    assert_solved(together, route, minima)
    assert [o.learned for o in together] == about([o.learned for o in alone])
    assert [o.newton for o in together] == about([o.newton for o in alone])


@pytest.mark.parametrize(
    ("stage", "from_guess", "from_prediction"),
    [
        pytest.param(semismooth(), 218, 94, id="semismooth"),
        pytest.param(semismooth(damping=0.03), 221, 95, id="damped"),
        pytest.param(warm(mu=1e-5), 245, 82, id="warm-small-mu"),
        pytest.param(warm(mu=1e-3), 218, 107, id="warm"),
        pytest.param(warm(mu=0.1), 193, 186, id="warm-large-mu"),
        pytest.param(interior(), 268, 254, id="interior"),
        pytest.param(interior("feasibility_first"), 341, 284, id="feasibility-first"),
        pytest.param(interior("patient"), 268, 254, id="patient"),
        pytest.param(interior("elastic"), 641, 541, id="elastic"),
    ],
)
def test_newton_stage(solvers, minima, stage, from_guess, from_prediction):
    for model, start, steps in ("untrained", GIVEN, from_guess), ("factor", PREDICTOR, from_prediction):
        outcomes = [run(solvers[model], (start, stage), p) for p in POINTS]
        assert_solved(outcomes, (start, stage), minima)
        assert sum(outcome.newton for outcome in outcomes) == about(steps)
        assert not any(outcome.learned for outcome in outcomes)


@pytest.mark.parametrize("stage", [learned(2), semismooth(2), warm(2), interior(steps=2)], ids=lambda stage: stage.kind)
def test_stage_keeps_to_its_limit(solvers, stage):
    outcome = run(solvers["network"], (GIVEN, stage), POINTS[0])
    assert (outcome.certified, outcome.stages) == (False, ("given", stage.kind))
    assert outcome.learned + outcome.newton == 2


def test_semismooth_finishes_an_interior_point_in_one_step(solvers, minima):
    route = GIVEN, interior(), semismooth(1)
    outcomes = [run(solvers["untrained"], route, p) for p in POINTS]
    assert_solved(outcomes, route, minima)
    assert max(outcome.error for outcome in outcomes) < 1e-12


def test_damping_tames_a_step_where_the_curvature_fades():
    solver = problem("sqrt(1 + x**2) + sqrt(1 + y**2)", starting(x=10, y=-3))
    outcome = run(solver, (GIVEN, semismooth(damping=1)))
    assert (outcome.certified, outcome.newton) == (True, about(17))
    assert outcome.w == approx([0, 0], abs=1e-6)


def test_damping_gives_a_linear_objective_a_step():
    solver = problem("x - y", starting(x=-10, y=10), ellipse="3*x**2 - 2*x*y + y**2 <= 1")
    outcome = run(solver, (GIVEN, semismooth(damping=0.03)))
    assert (outcome.certified, outcome.newton) == (True, about(9))
    assert outcome.w == approx([0, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("mode", "steps"), [("usual", 16 if core.lisco_fuses() else 22), ("feasibility_first", 11), ("elastic", 19)]
)
def test_interior_passes_where_a_line_search_alone_stalls(mode, steps):
    """Wächter and Biegler's example of 2000. How long the steps jam depends on their rounding."""
    variables = {"x": {"initial": -2}, "y": {"initial": 1, "lower": 0}, "z": {"initial": 1, "lower": 0}}
    solver = problem("x", variables, parabola="x**2 - y == 1", line="x - z == 0.5")
    outcome = run(solver, (GIVEN, interior(mode)))
    assert (outcome.certified, outcome.stages, outcome.newton) == (True, ("given", "interior"), about(steps))
    assert outcome.w == approx([1, 0, 0.5], abs=1e-6)


@pytest.mark.parametrize(("mode", "steps"), [("usual", 80), ("feasibility_first", 54), ("patient", 111)])
def test_interior_where_the_limits_jam_its_steps(mode, steps):
    """A pole that has fallen. The usual mode restores feasibility at the jam, and the patient one sits it out."""
    solver = lisco_core.load(cart_pole.document())
    states = [0, 1.5, 0, 0], [1.8, -1, 2, 0]
    outcomes = [run(solver, (GIVEN, interior(mode)), state) for state in states]
    assert {(outcome.certified, outcome.stages) for outcome in outcomes} == {(True, ("given", "interior"))}
    assert [o.objective for o in outcomes] == approx([solver.solve(x, method="ipopt").objective for x in states])
    assert sum(outcome.newton for outcome in outcomes) == about(steps)


@pytest.mark.parametrize(("mode", "steps"), [("usual", 17), ("feasibility_first", 10), ("patient", 17)])
def test_restoration_ends_the_route_at_the_least_violation(mode, steps):
    solver = problem("x + y", starting(x=3, y=-1), never="(x - 1)**2 + (y - 2)**2 <= -1")
    outcome = run(solver, (GIVEN, interior(mode), semismooth(), GIVEN, warm()))
    assert (outcome.certified, outcome.infeasible, outcome.stages) == (False, True, ("given", "interior"))
    assert outcome.newton == about(steps)
    assert outcome.w == approx([1, 2], abs=1e-4)
    assert outcome.violation == approx(1)


@pytest.mark.parametrize(("stage", "steps"), [(interior(), 8), (semismooth(), 43)], ids=["interior", "semismooth"])
def test_saddle_is_left(stage, steps):
    """No gradient leads off the line y = 0."""
    outcome = run(problem("x**2 + (y**2 - 1)**2", starting(x=1e-4, y=0)), (GIVEN, stage))
    assert (outcome.certified, outcome.stages, outcome.newton) == (True, ("given", stage.kind), about(steps))
    assert abs(outcome.w) == approx([0, 1], abs=1e-6)


@pytest.mark.parametrize(("stage", "steps"), [(interior(), 18), (semismooth(), 21)], ids=["interior", "semismooth"])
def test_maximum_on_a_circle_is_left(stage, steps):
    outcome = run(problem("y", starting(x=0, y=1.5), circle="x**2 + y**2 == 1"), (GIVEN, stage))
    assert (outcome.certified, outcome.stages, outcome.newton) == (True, ("given", stage.kind), about(steps))
    assert outcome.w == approx([0, -1], abs=1e-6)


def test_a_limit_that_joins_or_leaves_needs_no_new_factor_and_loses_no_exactness():
    """On a quadratic program each step is exact for its active set, so these take one wrong step and one right one."""
    document = {
        "name": "qp",
        "variables": {"x": {"shape": [3], "upper": [1, 9, 9]}},
        "parameters": {"p": {"shape": [3]}},
        "minimize": "sumsqr(x - p) + x[0] * x[1]",
        "constraints": {"c": "x[1] + 2 * x[2] <= 3"},
    }
    solver = lisco_core.load(document)
    inside, outside = [1.45, 0.95 + 0.5, 0.98], [1.55, 1.5, 1.04]
    for first, second in (inside, outside), (outside, inside):
        answer = solver.solve(second, initial=solver.solve(first, tolerance=1e-12), method="newton")
        assert (answer.stages, answer.iterations["newton"]) == (["initial", "semismooth"], 2)
        assert answer.primal["x"] == approx(solver.solve(second, method="ipopt", tolerance=1e-9).primal["x"], abs=1e-6)
