"""The kernels against CasADi, NumPy and libm."""

import casadi as ca
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lisco_core.errors import InvalidInputError
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver
from lisco_core.solving.kernels.dense import PADDING, add_product, pack
from lisco_core.solving.kernels.ldl import Factor, factorise, substitute
from lisco_core.solving.kernels.tape import run, run_batch, widen
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.recording import record
from tests.support.expressions import assert_uses_every_operation, random_functions


@numba.njit
def run_one(tape, function, values, result):
    run(tape, 0, values, result)
    run(tape, function, values, result)


@pytest.mark.parametrize("seed", range(12))
def test_tapes_equal_casadi_over_every_operation(seed):
    x, functions = random_functions(seed)
    tape, values = record(x, functions)
    assert_uses_every_operation(tape)
    points = np.random.default_rng(seed).normal(size=(37, 6))
    for k, function in enumerate(functions):
        expected = ca.Function("f", [x], [function])(points.T).full().T
        assert np.isfinite(expected).all()
        assert_allclose(run_batch(tape, k, widen(values, len(points)), points), expected, rtol=1e-9, atol=1e-11)
        result, values[:6] = np.empty(len(tape.outputs)), points[0]
        run_one(tape, k, values, result)
        assert_allclose(result[: expected.shape[1]], expected[0], rtol=1e-9, atol=1e-11)


def test_sines_equal_libm_at_every_size():
    x = ca.SX.sym("x")
    tape, values = record(x, [ca.vertcat(ca.sin(x), ca.cos(x))])
    sizes = np.logspace(-300, 20, 4000) * np.resize([1, -1], 4000)
    near_zeros = np.arange(-2000, 2000) * np.pi / 2
    points = np.r_[sizes, near_zeros, np.linspace(-9e4, 9e4, 4000), 0, np.inf, np.nan]
    with np.errstate(invalid="ignore"):
        expected = np.c_[np.sin(points), np.cos(points)]
    assert_allclose(run_batch(tape, 0, widen(values, 32), points[:, None]), expected, rtol=5e-16, atol=1e-30)


def test_maximum_keeps_a_nan():
    x = ca.SX.sym("x", 2)
    tape, values = record(x, [ca.vertcat(ca.fmax(x[0], x[1]), ca.fmin(x[0], x[1]))])
    assert np.isnan(run_batch(tape, 0, widen(values, 2), np.array([[np.nan, 1], [1, np.nan]]))).all()


def test_unknown_operation_is_refused_by_name():
    x = ca.SX.sym("x")
    with pytest.raises(InvalidInputError, match="OP_FLOOR"):
        record(x, [ca.floor(x)])


@numba.njit
def multiply(matrices, x, y, lanes):
    add_product(matrices, 1, x, 2, y, 3, lanes)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dense_products_equal_numpy_and_ignore_their_neighbours(dtype):
    random = np.random.default_rng(0)
    for outputs, inputs in [(1, 1), (33, 7), (64, 64), (70, 129)]:
        matrix, x = random.normal(size=(outputs, inputs)), random.normal(size=(8, inputs + 2)).astype(dtype)
        packed = pack([np.ones((5, 3)), matrix], dtype)
        together, alone = np.ones((2, 8, outputs + 3 + PADDING), dtype)
        multiply(packed, x, together, np.array([0, 1, 2, 4, 5, 7]))
        for lane in (0, 1, 2, 4, 5, 7):
            multiply(packed, x, alone, np.array([lane]))
        expected = np.ones_like(together)
        expected[:, 3 : 3 + outputs] += x[:, 2:] @ matrix.T
        expected[[3, 6]] = 1
        assert_allclose(together, expected, atol=300 * np.finfo(dtype).eps)
        assert_array_equal(together, alone)


@numba.njit
def factorise_and_solve(pattern, factor, b):
    positive = factorise(pattern, factor)
    substitute(pattern, factor, b)
    return positive


@pytest.mark.parametrize("density", [0.05, 0.3, 1])
def test_factorisation_and_dense_terms_equal_numpy(density):
    random = np.random.default_rng(1)
    a = random.normal(size=(30, 60)) * (random.random((30, 60)) < density) + np.eye(30, 60)
    document = {
        "name": "qp",
        "variables": {"x": {"shape": [60]}},
        "constants": {"A": a.tolist()},
        "minimize": "sum(cosh(x))",
        "constraints": {"c": "A @ x == 1"},
    }
    kkt = Kkt(build_nlp(document))
    assert bool(kkt.dense_blocks) == (density > 0.2)
    z, p = random.normal(size=(1, 90)), np.zeros((1, 0))
    x, nu = z[0, :60], z[0, 60:]
    assert_allclose(kkt.conditions_at(z, p)[0], np.r_[np.sinh(x) + a.T @ nu, a @ x - 1], atol=1e-12)

    primal, dual = {"x": x}, {"constraints": {"c": nu}}
    certificate = Solver(kkt.nlp).verify({}, primal, dual)
    assert_allclose(certificate.stationarity, abs(np.sinh(x) + a.T @ nu).max())
    assert_allclose(certificate.primal_feasibility, abs(a @ x - 1).max())

    storage = np.zeros(90 + len(kkt.pattern.row))
    storage[kkt.entry_place] = kkt.entries(z, p)[0]
    storage[kkt.position[60:]] = -0.1
    b, permuted = random.normal(size=90), np.empty(90)
    permuted[kkt.position] = b
    assert factorise_and_solve(kkt.pattern, Factor(storage[90:], storage[:90], np.zeros(90)), permuted) == 60
    matrix = np.block([[np.diag(np.cosh(x)), a.T], [a, -0.1 * np.eye(30)]])
    assert_allclose(permuted[kkt.position], np.linalg.solve(matrix, b), atol=1e-9)
