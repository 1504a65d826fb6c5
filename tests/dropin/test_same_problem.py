"""The stand-in solves the problem that CasADi would solve, or refuses."""

import pickle

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import lisco_core
from lisco_core import InvalidInputError, LiscoWarning

QUIET = {"print_time": 0, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
X, P = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
NLP = {"x": X, "p": P, "f": ca.sumsqr(X - 3 - P[0]), "g": ca.vertcat(2 * X[0] + P[0], X[0] + X[1] ** 3)}
LIMITS = {"p": [0.2, 0], "ubg": [1, np.inf], "ubx": [np.inf, 1]}


def ipopt(nlp, opts=None):
    return ca.nlpsol("S", "ipopt", nlp, QUIET | (opts or {}))


@pytest.fixture(params=["options", "ready"])
def stand_in(request):
    """Makes ours from the options, or from a solver that CasADi made with them."""
    if request.param == "ready":
        return lambda nlp, opts: lisco_core.nlpsol(ipopt(nlp, opts))
    return lambda nlp, opts: lisco_core.nlpsol("S", "ipopt", nlp, QUIET | opts)


def assert_same(ours, theirs, call, names=("x", "f", "g", "lam_x", "lam_g", "lam_p")):
    found, expected = ours(**call), theirs(**call)
    for word in ("success", "return_status", "unified_return_status"):
        assert ours.stats()[word] == theirs.stats()[word]
    for name in names:
        assert found[name].sparsity() == expected[name].sparsity(), name
        assert found[name].full() == approx(expected[name].full(), rel=1e-5, abs=1e-5, nan_ok=True), name
    return found


def test_integers_are_refused():
    opts = {"discrete": [True, False], "bonmin.print_level": 0, "print_time": 0}
    theirs = ca.nlpsol("S", "bonmin", NLP, opts)
    assert theirs(p=0.39)["x"].full().ravel() == approx([3, 3.39])
    for arguments in ((theirs,), ("S", "bonmin", NLP, opts), (NLP, {"discrete": np.array([0, 1])})):
        with pytest.raises(InvalidInputError, match="continuous"):
            lisco_core.nlpsol(*arguments)
    relaxed = ca.nlpsol("S", "bonmin", NLP, opts | {"discrete": [False, False], "bonmin.max_iter": 0})
    ours = lisco_core.nlpsol(relaxed)
    ours(**LIMITS)
    assert ours.stats()["return_status"] == "Maximum_Iterations_Exceeded"


@pytest.mark.parametrize("weights", [{}, {"sos1_weights": [[1.0, 2.0]]}])
def test_special_ordered_sets_are_refused(weights):
    opts = {"sos1_groups": [[0, 1]], "bonmin.print_level": 0, "print_time": 0} | weights
    theirs = ca.nlpsol("S", "bonmin", NLP, opts)
    assert theirs(lbx=0, ubx=5)["x"].full().min() == approx(0, abs=1e-6)
    for arguments in ((theirs,), (NLP, opts)):
        with pytest.raises(InvalidInputError, match="continuous"):
            lisco_core.nlpsol(*arguments)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_do_mpc_controller_with_an_integer_input_is_refused():
    do_mpc = pytest.importorskip("do_mpc")
    model = do_mpc.model.Model("discrete")
    level = model.set_variable("_x", "level")
    model.set_rhs("level", level + model.set_variable("_u", "pumps", input_type_integer=True))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = mpc.settings.t_step = 2
    mpc.set_objective(lterm=(level - 0.39) ** 2, mterm=level**2)
    mpc.set_rterm(pumps=0.1)
    mpc.setup()
    with pytest.raises(InvalidInputError, match="continuous"):
        lisco_core.nlpsol(mpc.S)


def test_simple_bounds_never_vanish():
    opts = {"detect_simple_bounds": True}
    assert_same(lisco_core.nlpsol(NLP, opts), ipopt(NLP, opts), LIMITS, ("x", "f", "lam_g", "lam_x"))
    with pytest.raises(InvalidInputError, match="detect_simple_bounds"):
        lisco_core.nlpsol(ipopt(NLP, opts))
    none_found = ipopt(NLP | {"g": NLP["g"][1]}, opts | {"ipopt.obj_scaling_factor": 2})
    assert_same(lisco_core.nlpsol(none_found), none_found, {"ubg": 5})


@pytest.mark.parametrize(
    "opts",
    [
        {"ipopt.max_iter": 1e3},
        {"ipopt.obj_scaling_factor": 50},
        {"ipopt.obj_scaling_factor": 0.01},
        {"ipopt.nlp_upper_bound_inf": 1},
        {"ipopt.nlp_upper_bound_inf": 2e19, "ipopt.nlp_lower_bound_inf": -2e19},
        {"ipopt.fixed_variable_treatment": "relax_bounds"},
        {"ipopt.hessian_approximation": "limited-memory"},
        {"ipopt.resto.max_iter": 0},
        {"equality": [True, False]},
        {"grad_f": ca.Function("grad_f", [X, P], [0, 2 * (X - 3 - P[0])])},
        {"jac_g": ca.Function("jac_g", [X, P], [NLP["g"], ca.densify(ca.jacobian(NLP["g"], X))])},
        {"hess_lag": ca.Function("hessian", [X, P, ca.SX.sym("s"), ca.SX.sym("lam", 2)], [2 * ca.SX.eye(2)])},
    ],
    ids=lambda opts: next(iter(opts)),
)
def test_options_give_casadis_solution(stand_in, opts):
    ours, theirs = stand_in(NLP, opts), ipopt(NLP, opts)
    assert_same(ours, theirs, LIMITS)
    assert_same(ours, theirs, {"lbx": [2, -1], "ubx": [2, 0.5]})


def test_lower_bound_inf(stand_in):
    opts = {"ipopt.nlp_lower_bound_inf": -2}
    found = assert_same(stand_in(NLP, opts), ipopt(NLP, opts), {"p": -8, "lbx": [-2, -1]})
    assert found["x"].full().ravel() == approx([-5, -1], abs=1e-5)
    with pytest.raises(InvalidInputError, match=r"lbx\[0\] = -1e\+20"):
        stand_in(NLP, {"ipopt.nlp_lower_bound_inf": -1e30})(lbx=-1e20)


@pytest.mark.parametrize(
    "opts",
    [
        {"ipopt.max_iter": 1},
        {"ipopt__max_iter": 1.0},
        {"ipopt.max_iter": 1, "ipopt": {"max_iter": 99}},
        {"ipopt.max_cpu_time": 1e-9, "ipopt.max_wall_time": 100},
        {"ipopt.max_cpu_time": 100, "ipopt.max_wall_time": 1e-9},
    ],
)
def test_limits_on_steps_and_time(stand_in, opts):
    assert_same(ours := stand_in(NLP, opts), ipopt(NLP, opts), LIMITS, ())
    assert not ours.stats()["success"]
    for make in (stand_in, ipopt):
        with pytest.raises(RuntimeError):
            make(NLP, opts | {"error_on_fail": True})(**LIMITS)


@pytest.mark.parametrize(
    ("opts", "most"),
    [({"ipopt.tol": 1e-11}, 1e-11), ({"ipopt.compl_inf_tol": 1e-11}, 1e-11), ({"ipopt.tol": 0.5}, 1e-4)],
)
def test_tolerances(stand_in, opts, most):
    assert_same(ours := stand_in(NLP, opts), ipopt(NLP, opts), LIMITS, ())
    assert ours.stats()["kkt_error"] <= most


def test_later_options_override_a_ready_solvers():
    ready = ipopt(NLP, {"ipopt.max_iter": 1, "calc_lam_p": False})
    for ours in (lisco_core.nlpsol(ready, {"ipopt": {"max_iter": 99}}), lisco_core.nlpsol(ready, max_iterations=99)):
        assert assert_same(ours, ipopt(NLP), LIMITS, ("x",))["lam_p"].is_zero()


@pytest.mark.parametrize("factor", [-1, -1e-3, -40])
def test_negative_scaling_maximises(stand_in, factor):
    nlp = NLP | {"f": -NLP["f"]}
    opts = {"ipopt.obj_scaling_factor": factor, "ipopt.tol": 1e-10}
    ours, theirs = stand_in(nlp, opts), ipopt(nlp, opts)
    for room in (1, 0.5):
        found = assert_same(ours, theirs, call := LIMITS | {"lbx": -9, "ubx": [9, room]})
        ours(**call, x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
        assert ours.stats()["iter_count"] == 0


def test_large_scaling_resolves_a_small_objective(stand_in):
    nlp = {"x": X, "f": 1e-8 * ca.sumsqr(X - 3)}
    opts = {"ipopt.obj_scaling_factor": 1e8}
    assert assert_same(stand_in(nlp, opts), ipopt(nlp, opts), {})["x"].full() == approx(3)


@pytest.mark.parametrize("named", [False, True])
def test_option_file(stand_in, named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "# maximise\nobj_scaling_factor -1d0\nobj_scaling_factor 1\nmax_iter 0 # overridden\n"
    (tmp_path / ("other.opt" if named else "ipopt.opt")).write_text(text)
    nlp = NLP | {"f": -NLP["f"]}
    opts = {"ipopt.max_iter": 99} | ({"ipopt.option_file_name": "other.opt"} if named else {})
    assert_same(stand_in(nlp, opts), ipopt(nlp, opts), LIMITS | {"lbx": -9})


OTHER_F = ca.sumsqr(X + 1)
OTHER_GRADIENT = ca.Function("nlp_grad_f", [X, P], [OTHER_F, 2 * (X + 1)], ["x", "p"], ["f", "grad_f_x"])


@pytest.mark.parametrize(
    ("opts", "cause"),
    [
        ({"ipopt.mu_target": 0.1}, "mu_target"),
        ({"ipopt.bound_relax_factor": 0.1, "ipopt.constr_viol_tol": 1}, "bound_relax_factor"),
        ({"ipopt.obj_scaling_factor": 0}, "obj_scaling_factor"),
        ({"oracle_options": {"is_diff_out": [False, True]}}, "oracle_options"),
        ({"grad_f": OTHER_GRADIENT}, "grad_f: differs"),
        ({"cache": {"nlp_grad_f": OTHER_GRADIENT}}, "grad_f: differs"),
        ({"jac_g": ca.Function("jacobian", [X, P], [NLP["g"], ca.DM([[2, 1], [1, 1]])])}, "jac_g: differs"),
    ],
)
def test_options_that_move_casadis_solution_are_refused(stand_in, opts, cause):
    moved = ipopt(NLP, opts | {"ipopt.max_iter": 30})(**LIMITS | {"ubx": [9, 4]})["x"]
    assert moved.full() != approx(ipopt(NLP)(**LIMITS | {"ubx": [9, 4]})["x"].full(), abs=1e-3)
    with pytest.raises(InvalidInputError, match=cause):
        stand_in(NLP, opts)(**LIMITS)


@pytest.mark.parametrize("opts", [{"ipopt.max_iter": "5"}, {"ipopt.max_iter": -1}, {"ipopt.tol": 0}, {"grad_f": 1}])
def test_bad_options_are_refused_at_once(opts):
    for make in (ipopt, lisco_core.nlpsol):
        with pytest.raises(RuntimeError):
            make(NLP, opts)


class Watcher(ca.Callback):
    def get_n_in(self):
        return 6

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(1 if index == 1 else 2)


def test_what_is_not_heeded_is_said(stand_in):
    watcher = Watcher()
    watcher.construct("watcher", {})
    for name, value in (("iteration_callback", watcher), ("ipopt.nlp_scaling_obj_target_gradient", 1)):
        with pytest.warns(LiscoWarning, match=name):
            stand_in(NLP, {name: value})
    x = ca.MX.sym("x")
    with pytest.warns(LiscoWarning, match="stop_diff"):
        stand_in({"x": x, "f": (x - 2) ** 2 + x * ca.stop_diff(x, 1)}, {})


def test_other_plugins():
    quiet = {"print_header": False, "print_iter": False, "print_info": False}
    opts = {"qpsol": "qrqp", "qpsol_options": quiet, "print_header": False, "print_iteration": False}
    with pytest.warns(LiscoWarning, match="not taken over"):
        ours = lisco_core.nlpsol(ca.nlpsol("S", "sqpmethod", NLP, opts))
    assert_same(ours, ipopt(NLP), LIMITS)
    with pytest.warns(LiscoWarning, match="snopt"):
        lisco_core.nlpsol("S", "snopt", NLP, {"snopt": {"Maximize": 1}})
    with pytest.raises(InvalidInputError, match="must be an nlpsol"):
        lisco_core.nlpsol(ca.qpsol("S", "qrqp", {"x": X, "f": ca.sumsqr(X)}, quiet))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("sparsity", [ca.Sparsity.dense(2, 3), ca.Sparsity.triplet(2, 3, [1, 0, 1], [0, 1, 2])])
def test_matrix_parameter(kind, sparsity):
    x, p = kind.sym("x", 2), kind.sym("p", sparsity)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p @ ca.DM([1, 2, 4]))}
    theirs, matrix = ipopt(nlp), np.arange(1.0, 7).reshape(2, 3)
    for ours in (lisco_core.nlpsol(nlp), lisco_core.nlpsol(theirs)):
        for value in (matrix, ca.DM(matrix), sparse.csc_matrix(matrix), ca.DM(sparsity, 2), [1, 2], 2):
            assert_same(ours, theirs, {"p": value, "ubx": 1})
        assert ours(p=list(matrix))["x"].full() == approx(theirs(p=matrix)["x"].full())
        for solver in (ours, theirs):
            for call in ({"p": matrix.T}, {"p": ca.DM(matrix.T)}, {"p": [1, 2, 3]}, {"x0": np.ones((3, 2))}):
                with pytest.raises(RuntimeError, match="shape"):
                    solver(**call)


def test_rows_come_back_as_rows():
    nlp = NLP | {"x": X.T, "p": P.T, "g": NLP["g"].T}
    assert_same(lisco_core.nlpsol(nlp), ipopt(nlp), LIMITS)


def test_errors_are_caught_as_casadis_are():
    for error in (RuntimeError, ValueError):
        for call in ({"lbx": 2, "ubx": 1}, {"ubg": np.nan}, {"p": [1, 2, 3]}, {"lam": 0}):
            with pytest.raises(error):
                lisco_core.nlpsol(NLP)(**call)
        with pytest.raises(error):
            lisco_core.nlpsol(NLP, method="none")()
    for solver in (ipopt(NLP), lisco_core.nlpsol(NLP)):
        with pytest.raises(RuntimeError):
            solver.stats()


@pytest.mark.parametrize(
    "bad", [{"p": [np.nan, 0]}, {"p": [-np.inf, 0]}, {"x0": [np.nan, 1]}, {"x0": [0, np.inf]}, {"lam_g0": np.nan}]
)
def test_a_loop_outlives_invalid_numbers(stand_in, bad):
    opts = {"ipopt.warm_start_init_point": "yes"}
    ours, theirs = stand_in(NLP, opts), ipopt(NLP, opts)
    for _ in range(2):
        assert_same(ours, theirs, LIMITS | bad, ("x", "lam_x", "lam_g"))
        assert ours.stats()["return_status"] == "Invalid_Number_Detected"
        assert next(iter(bad)) in ours.stats()["message"] and not ours.answer.certificate.certified
        assert_same(ours, theirs, LIMITS)
    with pytest.raises(RuntimeError, match=next(iter(bad))):
        stand_in(NLP, opts | {"error_on_fail": True})(**bad)


@pytest.mark.parametrize(
    ("term", "call"),
    [
        (0, {"p": [1, np.inf]}),
        (0, {"p": [1, np.nan]}),
        (0, {"lam_x0": np.nan, "ubx": 1}),
        (0, {"x0": [np.nan, 0], "lbx": [5, 0], "ubx": [5, 9]}),
        (X[0] * ca.fmin(P[1], 2), {"p": [1, np.inf]}),
        (X[0] * ca.exp(P[1]), {"p": [1, -np.inf]}),
        (X[0] / P[1], {"p": [1, np.inf]}),
        (X[0] * ca.if_else(P[1] > 5, 1, 2), {"p": [1, np.inf]}),
        (X[0] * ca.if_else(P[0] > 5, P[1], 2), {"p": [1, np.nan]}),
    ],
)
def test_numbers_that_reach_no_value_do_no_harm(term, call):
    nlp = NLP | {"f": NLP["f"] + term}
    assert_same(ours := lisco_core.nlpsol(nlp), ipopt(nlp), call, ("x", "f", "g", "lam_x"))
    assert ours.stats()["success"]
    assert_same(pickle.loads(pickle.dumps(ours)), ipopt(nlp), call, ("x",))


def test_a_substitute_for_nan_never_earns_success():
    nlp = NLP | {"f": NLP["f"] + X[0] * ca.fmin(P[1], 2)}
    ours = lisco_core.nlpsol(nlp)
    assert ipopt(nlp)(p=[0, np.nan])["x"][0].full() == approx(2)  # and 3 with a 0 in place of the NaN
    ours(p=[0, np.nan])
    assert (ours.stats()["return_status"], ours.stats()["message"]) == ("Invalid_Number_Detected", "p[1] is nan.")


def test_an_undefined_problem_has_ipopts_status():
    nlp = NLP | {"f": NLP["f"] + X[0] * ca.sqrt(P[1])}
    assert_same(lisco_core.nlpsol(nlp), ipopt(nlp), {"p": -1}, ())


@pytest.mark.parametrize("steepness", [1, 1e4])
def test_a_solution_lies_within_its_calls_bounds_and_is_certified_there(steepness):
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 3)
    nlp = {"x": x, "p": p, "f": steepness * ca.sumsqr(x - p) + ca.exp(x[0] * x[1]), "g": ca.sum1(x)}
    ours, theirs, rng = lisco_core.nlpsol(nlp), ipopt(nlp), np.random.default_rng(0)
    gradient = ca.Function("gradient", [x, p], [ca.gradient(nlp["f"], x)])
    low, high, start = np.array([-0.3, -0.3, 0.1]), np.array([0.3, 0.3, 0.1]), {}
    for number in range(30):
        if number % 3:  # by so little that the last solution is still within the tolerance
            low, high = low + np.array([4e-7, 4e-7, 4e-7]), high + np.array([-4e-7, -4e-7, 4e-7])
        else:
            target = rng.uniform(-1, 1, 3)
        call = {"p": target, "lbx": low, "ubx": high, "ubg": 5}
        found = ours(**call, **start)
        point, lam_x = found["x"].full().ravel(), found["lam_x"].full().ravel()
        assert ours.stats()["success"] and (low <= point).all() and (point <= high).all()
        assert point == approx(theirs(**call)["x"].full().ravel(), abs=1e-4)
        assert (ours.answer.primal["x"] == point).all() and ours.answer.objective == float(found["f"])
        residual = abs(gradient(point, target).full().ravel() + float(found["lam_g"]) + lam_x).max()
        assert residual <= 1e-6 and residual == approx(ours.answer.certificate.stationarity, abs=1e-10)
        start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}


def test_no_success_beyond_a_moving_bound_where_a_table_ends():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    table = ca.interpolant("table", "bspline", [[0, 1, 2, 3]], [1, 2, 8, 18])
    ours = lisco_core.nlpsol({"x": x, "p": p, "f": (table(x) - p) ** 2})
    found = ours(p=10, lbx=0, ubx=2.9, x0=2)
    for target in range(10, 22):
        found = ours(p=target, lbx=0, ubx=3, x0=found["x"], lam_x0=found["lam_x"])
        assert ours.stats()["success"] and float(found["x"]) <= 3
        assert float(found["f"]) == approx(max(target - 18, 0) ** 2, abs=1e-4)
