"""The stand-in gives what CasADi's own solver gives, call by call."""

import pickle
import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from casadi import tools
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError, LiscoWarning

EXACT = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}}


def program(kind=ca.SX):
    """Strictly convex, so that each call has one solution."""
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    f = ca.sumsqr(x - ca.vertcat(p, 1, -1)) + 0.3 * ca.exp(x[0] - x[3])
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(x[0] + x[1] + p[0] * x[2], x[1] - x[3], x[2] + 2 * x[3])}


def assert_same(ours, theirs):
    assert list(ours) == ["x", "f", "g", "lam_x", "lam_g", "lam_p"]
    for name, value in ours.items():
        assert isinstance(value, ca.DM) and value.shape == theirs[name].shape
        assert value.full() == approx(theirs[name].full(), abs=2e-4), name


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_limits_that_move_vanish_and_become_equalities(kind):
    nlp, rng = program(kind), np.random.default_rng(0)
    ours, theirs = lisco_core.nlpsol("S", "ipopt", nlp, tolerance=1e-8), ca.nlpsol("S", "ipopt", nlp, EXACT)
    low, high, start, solvers = np.full(7, -0.5), np.full(7, 0.5), {}, set()
    for number in range(40):
        for row in rng.integers(7, size=2):
            low[row] = rng.choice([rng.uniform(-0.6, -0.2), -np.inf, -1e20], p=[0.7, 0.2, 0.1])
            high[row] = rng.choice([rng.uniform(0.2, 0.6), np.inf], p=[0.7, 0.3])
        call = {"p": rng.uniform(-2, 2, 2), "lbg": low[:3], "ubg": high[:3], "lbx": low[3:] + 0, "ubx": high[3:] + 0}
        if number % 4 == 0:
            call["lbx"][0] = call["ubx"][0] = rng.uniform(-0.1, 0.1)
        result = ours(**call, **start)
        assert_same(result, theirs(**call))
        assert ours.stats()["success"] and ours.stats()["kkt_error"] <= 1e-8
        start = {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}
        solvers.add(ours.solver)
    assert len(solvers) <= 12


def test_own_result_is_a_start_that_needs_no_step():
    solver = lisco_core.nlpsol(program())
    for limit in (0.4, 0.3, np.inf, 0.2):
        call = {"p": [2, -2], "lbx": -limit, "ubx": 0.5, "lbg": -1, "ubg": limit}
        result = solver(**call)
        solver(**call, x0=result["x"], lam_x0=result["lam_x"], lam_g0=result["lam_g"])
        assert (solver.stats()["solved_by"], solver.stats()["iter_count"]) == ("initial", 0)


def test_each_call_starts_at_its_x0():
    x = ca.SX.sym("x")
    solver = lisco_core.nlpsol({"x": x, "f": (x**2 - 1) ** 2})
    assert [float(solver(x0=x0)["x"]) for x0 in (2, -2, 0.7, -0.7)] == approx([1, -1, 1, -1], abs=1e-5)
    assert solver()["g"].shape == (0, 1)


def test_arguments_as_casadi_takes_them():
    w, p = tools.struct_symSX([tools.entry("a", shape=2), "b"]), ca.SX.sym("p", 2, 2)
    nlp = {"x": w, "p": p, "f": ca.sumsqr(w["a"] - p[:, 1]) + (w["b"] - p[1, 0]) ** 2, "g": ca.sum1(w.cat)}
    theirs, upper = ca.nlpsol("S", "ipopt", nlp, EXACT), w(np.inf)
    upper["b"] = 1
    ours, matrix = lisco_core.nlpsol(theirs, tolerance=1e-8), np.array([[1, 2], [3, 4]])
    expected = theirs(p=matrix, ubx=upper, ubg=5, x0=w(0))["x"].full()
    assert ours(p=matrix, ubx=upper, ubg=5, x0=w(0))["x"].full() == approx(expected, abs=1e-6)
    assert ours.call({"p": [ca.DM([1, 3]), 2, 4], "ubx": upper, "ubg": [5]})["x"].full() == approx(expected, abs=1e-6)
    assert ours(0, matrix.tolist(), -np.inf, upper, [], 5, 0, 0)[0].full() == approx(expected, abs=1e-6)


def test_failure_is_no_success_and_options_carry_over():
    nlp, impossible = program(), {"lbx": 0, "ubx": 1, "lbg": [-9, 5, -9]}
    solver = lisco_core.nlpsol("S", "ipopt", nlp, {"ipopt.print_level": 0})
    solver(**impossible)
    assert (solver.stats()["success"], solver.stats()["return_status"]) == (False, "Infeasible_Problem_Detected")
    with pytest.raises(RuntimeError, match="iteration_limit"):
        lisco_core.nlpsol("S", "ipopt", nlp, {"error_on_fail": True, "ipopt": {"max_iter": 1}})(lbx=0, ubx=0.5)
    with pytest.raises(InvalidInputError, match="continuous"):
        lisco_core.nlpsol("S", "bonmin", nlp, {"discrete": [True, False, False, False]})


@pytest.mark.parametrize(("tol", "word"), [(1e-10, "Solve_Succeeded"), (1e-30, "Solved_To_Acceptable_Level")])
def test_tight_tol_is_an_aim_as_it_is_for_ipopt(tol, word):
    solver = lisco_core.nlpsol("S", "ipopt", program(), {"ipopt.tol": tol})
    solver(p=[2, -2], lbx=-0.4, ubx=0.5)
    assert (solver.stats()["success"], solver.stats()["return_status"]) == (True, word)
    assert solver.stats()["kkt_error"] <= (tol if tol > 1e-20 else 1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"lbx": [0, 0, 2, 0], "ubx": 1}, r"lbx\[2\] = 2.0 and ubx\[2\] = 1.0"),
        ({"lbg": np.nan}, r"lbg\[0\] = nan"),
        ({"p": [1, 2, 3]}, r"p: expected shape \[2\]"),
        ({"x0": "zeros"}, "must be numbers"),
        ({"lam_x": 0}, "Did you mean 'lam_x0'"),
    ],
)
def test_bad_call_names_its_cause(call, cause):
    with pytest.raises(InvalidInputError, match=cause):
        lisco_core.nlpsol(program())(**call)


def test_trains_on_its_calls_and_keeps_the_model(tmp_path):
    nlp, rng = program(), np.random.default_rng(1)
    ours, theirs = lisco_core.nlpsol(nlp, tolerance=1e-8), ca.nlpsol("S", "ipopt", nlp, EXACT)

    def draw():
        state, room = rng.uniform(-0.3, 0.3), rng.choice([rng.uniform(0.2, 0.6), np.inf])
        return {"p": rng.uniform(-2, 2, 2), "lbx": [state, -1, -1, -1], "ubx": [state, room, 1, 1], "lbg": -1}

    with pytest.raises(InvalidInputError, match="at least 10 solved calls"):
        ours.train()
    for _ in range(60):
        ours(**draw())
    ours.train(steps=30, progress=False).save(tmp_path / "S.lisco")
    restored = lisco_core.nlpsol(nlp, bundle=tmp_path / "S.lisco", tolerance=1e-8)
    for solver in (ours, restored, pickle.loads(pickle.dumps(ours))):
        assert_same(solver(**(call := draw())), theirs(**call))
        assert solver.stats()["trained"] and solver.stats()["success"]
    result = ours(**(call := draw() | {"p": [9, -9]}))  # far outside its range
    ours(**call, x0=result["x"], lam_x0=result["lam_x"], lam_g0=result["lam_g"])
    assert ours.stats()["solved_by"] == "initial"
    with pytest.warns(LiscoWarning, match="solved untrained"):
        assert_same(ours(**(call := draw() | {"lbg": 0})), theirs(**call))
    assert not ours.stats()["trained"]
    with pytest.raises(InvalidInputError, match="problem of this size"):
        lisco_core.nlpsol(nlp | {"g": nlp["g"][0]}, bundle=tmp_path / "S.lisco")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_the_manuals_do_mpc_controller_acts_as_it_does_with_ipopt(tmp_path, monkeypatch):
    pytest.importorskip("do_mpc")
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/nlpsol.md").read_text("utf-8").replace("time_budget_s=60", "steps=30")
    plain, controller, training = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(plain, {})
    ours, theirs = {}, {}
    exec(controller, ours)
    exec(re.sub(r"mpc\.S = .*", "", controller), theirs)
    assert isinstance(theirs["mpc"].S, ca.Function) and ours["mpc"].S.stats()["solved_by"]
    assert ours["mpc"].data["success"].all() and len(ours["mpc"].data["success"]) == 30
    assert ours["mpc"].data["_u"] == approx(theirs["mpc"].data["_u"], abs=2e-3)
    exec(training, ours)
    for scope in (ours, theirs):
        scope["mpc"].make_step(np.array([0.9, 0.6]))
    assert ours["mpc"].solver_stats["trained"] and ours["mpc"].solver_stats["success"]
    assert ours["mpc"].data["_u"][-1] == approx(theirs["mpc"].data["_u"][-1], abs=2e-3)
