"""Methods, limits, warm starts, batches and threads, on the shipped models."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import lisco_core
from benchmarks.qp_instance import document_from_arrays
from lisco_core import InvalidInputError
from lisco_core.registry.loading import BUILTIN_DIRECTORY
from lisco_core.solving import Model, routes
from tests.support.problems import MIXED, mixed_points, reference

START = {"x_init": [3, 1]}


@pytest.fixture(scope="module")
def solver():
    return lisco_core.load("double_integrator")


@pytest.fixture(scope="module")
def qp():
    return lisco_core.load("nonconvex_qp")


def without_time(answer):
    return answer.to_dict() | {"solve_time_ms": None}


@pytest.mark.parametrize("method", ["learned", "newton", "ipopt"])
def test_answer_names_the_stage_that_found_it(solver, method):
    answer = solver.solve(START, method=method, trace=True)
    assert (answer.status, answer.solved_by) == ("solved", method)
    assert answer.objective == approx(25.09508, abs=1e-4)
    assert answer.primal["u"][:2, 0] == approx([-2, -1.43046], abs=1e-5)
    assert {stage for stage, count in answer.iterations.items() if count} == {method}
    first = "initial" if method == "ipopt" else "predictor"
    assert [entry["stage"] for entry in answer.trace] == [first] + [method] * answer.iterations[method]
    assert answer.trace[-1]["kkt_error"] == answer.certificate.kkt_error


def test_predictor_gets_the_credit_only_when_its_point_is_certified(solver):
    assert solver.solve(START, tolerance=10).solved_by == "predictor"
    assert solver.solve(START, max_iterations=0).solved_by is None


def test_learned_never_falls_back(solver):
    answer = solver.solve({"x_init": [10, 10]}, method="learned")
    assert (answer.status, answer.solved_by) == ("iteration_limit", None)
    assert answer.iterations["newton"] == answer.iterations["ipopt"] == 0
    with pytest.raises(InvalidInputError, match="not trained"):
        solver.with_model(None).solve(START, method="learned")


def test_auto_moves_on_from_a_learned_stage_that_stalls(solver):
    useless = solver.with_model(solver.model.changed(gamma=-1.0, route=routes.learned_then_newton(30)))
    answer = useless.solve(START)
    assert answer.solved_by == "newton"
    assert 0 < answer.iterations["learned"] < 10


def test_published_double_integrator_answers(solver):
    data = reference("double_integrator_reference.npz")
    points = data["x_init"].reshape(-1, 2)
    for method in ("learned", "auto"):
        answers = solver.solve_batch(points, method=method)
        solved = np.array([answer.solved_by in ("predictor", "learned", "newton") for answer in answers])
        assert solved.mean() >= (0.995 if method == "learned" else 0.998)
        distance = abs(np.array([answer.primal["u"].ravel() for answer in answers]) - data["u"].reshape(-1, 10))
        assert distance[solved].max() < 2.5e-3
        assert np.median(distance.max(axis=1)) < 2e-6


def test_dense_problem_has_the_certificate_that_numpy_finds(qp):
    constants = json.loads((BUILTIN_DIRECTORY / "nonconvex_qp.json").read_text())["constants"]
    q, c, a, g, h = (np.array(constants[name]) for name in "QcAGh")
    p = np.linspace(-1, 1, 50)
    for limit in (0, None):
        answer = qp.solve(p, method="learned", max_iterations=limit)
        w, y = answer.primal["w"], answer.dual["constraints"]
        gradient = q @ w + c * np.cos(w) + a.T @ y["balance"] + g.T @ y["limits"]
        assert answer.certificate.stationarity == approx(abs(gradient).max(), abs=1e-13)
        assert answer.certificate.primal_feasibility == approx(max(*abs(a @ w - p), *(g @ w - h)), abs=1e-13)


def test_published_qp_answers():
    data = reference("nonconvex_qp_reference.npz")
    untrained = lisco_core.load(document_from_arrays(*(data[name] for name in "QcAGh")))
    answers = untrained.solve_batch(data["p"].reshape(-1, 50)[:20])
    assert_allclose([answer.primal["w"] for answer in answers], data["w"].reshape(-1, 100)[:20], atol=3e-5)


@pytest.mark.parametrize("method", ["auto", "learned", "newton", "ipopt"])
def test_limits_return_the_best_point_so_far(solver, method):
    for limit in (0, 1, 2):
        answer = solver.solve(START, method=method, max_iterations=limit, tolerance=1e-14, trace=True)
        assert (answer.status, sum(answer.iterations.values())) == ("iteration_limit", limit)
        assert answer.certificate.kkt_error == approx(min(entry["kkt_error"] for entry in answer.trace), abs=1e-13)
        assert solver.verify(START, answer.primal, answer.dual, 1e-14) == answer.certificate
    assert solver.solve(START, method=method, time_limit_ms=1e-6).status == "time_limit"


def test_tolerance_out_of_reach_is_not_called_solved(solver):
    answer = solver.solve(START, tolerance=1e-300)
    assert (answer.status, answer.solved_by) == ("numerical_error", None)
    assert answer.certificate.kkt_error < 1e-10


def test_warm_starts(solver):
    answer = solver.solve(START)
    again = solver.solve(START, initial=answer)
    assert (again.solved_by, sum(again.iterations.values())) == ("initial", 0)
    body = answer.to_dict()
    for initial in (
        {"primal": body["primal"], "dual": body["dual"]},
        {"primal": {"u": np.full((10, 1), 1e200)}},
    ):
        nearby = solver.solve({"x_init": [3.1, 1]}, initial=initial)
        assert nearby.objective == approx(solver.solve({"x_init": [3.1, 1]}).objective, abs=1e-4)


def test_outputs_and_pickling(solver):
    answer = solver.solve(START, outputs=["u"])
    assert (list(answer.primal), answer.dual) == (["u"], None)
    assert "dual" not in answer.to_dict()
    assert pickle.loads(pickle.dumps(answer)).to_dict() == answer.to_dict()


@pytest.mark.parametrize(
    ("parameters", "options", "cause"),
    [
        (np.zeros(3), {}, "2 numbers in the order x_init"),
        (np.zeros(1), {}, "shape \\[1\\]"),
        (np.array([1, np.nan]), {}, "x_init\\[1\\] is nan"),
        ("ab", {}, "not numbers"),
        (START, {"method": "fast"}, "auto, learned"),
        (START, {"tolerance": 0}, "tolerance"),
        (START, {"tolerance": float("inf")}, "tolerance"),
        (START, {"max_iterations": -1}, "max_iterations"),
        (START, {"time_limit_ms": float("nan")}, "time_limit_ms"),
        (START, {"outputs": ["v"]}, "They are u, x"),
        (START, {"initial": {"x": 1}}, "primal and dual"),
    ],
)
def test_bad_arguments_name_their_cause(solver, parameters, options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        solver.solve(parameters, **options)


def test_flat_vectors_of_any_number_type(solver):
    expected = without_time(solver.solve(START))
    for flat in ([3, 1], np.array([3, 1]), np.array([3, 1], np.float32), np.array([3.0, 9, 1])[::2]):
        assert without_time(solver.solve(flat)) == expected


def test_batch_equals_single_calls(solver, qp):
    random = np.random.default_rng(0)
    states = np.r_[random.uniform(-3, 3, (150, 2)), [[10, 10]]]
    for model, points in ((qp, random.uniform(-1, 1, (150, 50))), (solver, states)):
        for method in ("auto", "learned"):
            batch = model.solve_batch(points, method=method, threads=3)
            assert [without_time(a) for a in batch] == [without_time(model.solve(p, method=method)) for p in points]
    assert len(solver.solve_batch([])) == 0


def test_threads_get_the_answers_that_one_thread_gets():
    solver = lisco_core.load(MIXED)
    jobs = [(p, "ipopt" if k % 10 == 0 else "auto") for k, p in enumerate(mixed_points(400))]

    def solve(job):
        return without_time(solver.solve(job[0], method=job[1]))

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(solve, jobs)) == list(map(solve, jobs))


def test_quick_form_leaves_slow_work_to_the_caller(solver):
    assert solver.solve_quickly({"x_init": [10, 10]}) is None
    assert solver.solve_quickly(START, method="ipopt") is None
    assert solver.solve_quickly(START, tolerance=10).solved_by == "predictor"


def test_model_of_another_shape_is_refused(solver, qp):
    with pytest.raises(InvalidInputError, match="does not fit"):
        solver.with_model(qp.model)
    meta, arrays = solver.model.to_parts()
    for name, array in arrays.items():
        for broken in ({name: array[:-1]}, {name: array[None]}):
            with pytest.raises(InvalidInputError):
                solver.with_model(Model.from_parts(meta, arrays | broken))
    with pytest.raises(InvalidInputError, match="kept"):
        solver.with_model(Model.from_parts(meta, arrays | {"kept": arrays["kept"] * 2}))
    with pytest.raises(InvalidInputError, match="format version 4"):
        Model.from_parts(meta | {"format_version": 4}, arrays)
