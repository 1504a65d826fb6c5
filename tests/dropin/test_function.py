"""The stand-in as a CasADi function, and in a loop, against CasADi's own solver."""

import copy
import gc
import pickle

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import lisco_core
from tests.support.loops import two_wells

X, P = ca.SX.sym("x", 2), ca.SX.sym("p")
NLP = {"x": X, "p": P, "f": (X[0] - P) ** 2 + (X[1] + 2) ** 4 + X[1] ** 2, "g": X[0] + X[1]}
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-10}
COLUMNS = ca.DM([[1, 2, 3]])


@pytest.fixture
def both():
    return lisco_core.nlpsol("solver", "ipopt", NLP, QUIET), ca.nlpsol("solver", "ipopt", NLP, QUIET)


def assert_same(ours, theirs):
    assert {name: value.full() for name, value in ours.items()} == {
        name: approx(value.full(), abs=1e-6) for name, value in theirs.items()
    }


def test_it_has_the_sizes_and_defaults_of_casadis(both):
    def facts(f):
        inputs = [(f.name_in(k), f.size_in(k), f.default_in(k)) for k in range(f.n_in())]
        return isinstance(f, ca.Function), inputs, [(name, f.size_out(name)) for name in f.name_out()]

    assert facts(both[0]) == facts(both[1])


def test_several_columns_are_several_instances(both):
    assert_same(*(solver(p=COLUMNS, ubg=0.5) for solver in both))


@pytest.mark.parametrize("how", ["serial", "thread"])
def test_a_map_keeps_the_limits_that_are_left_out_and_outlives_its_solver(both, how):
    mapped = lisco_core.nlpsol("solver", "ipopt", NLP, QUIET).map(3, how)
    gc.collect()
    lisco_core.nlpsol(NLP)  # which releases the callbacks that are no longer used
    assert_same(mapped(p=COLUMNS, ubg=0.5), both[1].map(3)(p=COLUMNS, ubg=0.5))


def test_it_can_be_part_of_an_expression(both):
    p = ca.MX.sym("p")
    ours, theirs = (ca.Function("f", [p], [2 * solver(p=p + 1, ubg=0)["x"]])(1).full() for solver in both)
    assert ours == approx(theirs, abs=1e-6)
    with pytest.raises(RuntimeError, match="no value lies between"):
        both[0].map(2)(lbx=1, ubx=0)


def test_the_history_has_ipopts_keys_and_ends_at_the_answer(both):
    results = [solver(x0=[3, 1], p=1, ubg=-1) for solver in both]
    ours, theirs = (solver.stats()["iterations"] for solver in both)
    assert ours.keys() == theirs.keys()
    assert {len(column) for column in ours.values()} == {1 + both[0].stats()["iter_count"]}
    assert (ours["obj"][0], ours["inf_pr"][0]) == approx((theirs["obj"][0], 5))
    assert ours["obj"][-1] == approx(float(results[1]["f"])) and ours["inf_du"][-1] < 1e-9


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
def test_a_copy_is_a_stand_in_with_stats_of_its_own(both, clone):
    both[0](p=1)
    other = clone(both[0])
    assert_same(other(p=2, lbx=0), both[1](p=2, lbx=0))
    assert other.answer.objective != approx(both[0].answer.objective)


def test_the_last_x_alone_brings_its_multipliers_along(both):
    both[0](x0=both[0](p=1, ubg=-1)["x"], p=1, ubg=-1)
    assert both[0].stats()["iter_count"] == 0


@pytest.mark.filterwarnings("ignore::lisco_core.LiscoWarning")
def test_training_leaves_the_callers_start_its_branch():
    solver = lisco_core.nlpsol(two_wells())
    solver(x0=1, p=-0.1)
    for p in np.linspace(0.1, 0.5, 50):
        solver(x0=-1, p=p)
    solver.train(steps=30, progress=False)
    assert float(solver(x0=-1, p=0.3)["f"]) == approx(-0.305, abs=1e-3)
    assert solver.stats()["trained"] and solver.solver.report.loop.auto.points == 17
    assert float(solver(x0=0.9, p=0.3)["x"]) > 0
