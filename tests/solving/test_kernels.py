"""The dense products and the factorisation against NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver
from lisco_core.solving.kernels.dense import PADDING, add_product, pack
from lisco_core.solving.kkt import Kkt
from tests.support.factors import factorise_and_solve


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

    storage, factor = kkt.new_factor()
    storage[kkt.entry_place] = kkt.entries(z, p)[0]
    storage[kkt.position[60:]] = -0.1
    b, permuted = random.normal(size=90), np.empty(90)
    permuted[kkt.position] = b
    assert factorise_and_solve(kkt.pattern, factor, permuted) == 60
    matrix = np.block([[np.diag(np.cosh(x)), a.T], [a, -0.1 * np.eye(30)]])
    assert_allclose(permuted[kkt.position], np.linalg.solve(matrix, b), atol=1e-9)
