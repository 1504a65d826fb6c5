"""The dense products and the factorisation against NumPy."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from lisco_core.solving.kernels.dense import PADDING, add_product, pack
from lisco_core.solving.kernels.rounded import Rounded, add_rounded_product, pack_rounded
from lisco_core.solving.kernels.vectors import sum_of_logs
from numpy.testing import assert_allclose

from lisco_core.codegen.elimination import new_factor
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver
from lisco_core.solving.kkt import Kkt
from tests.support.factors import factorise_and_solve

SHAPES = (1, 1), (33, 7), (64, 64), (70, 129)
LANES = np.array([0, 1, 2, 4, 5, 7], np.uint32)


@numba.njit
def multiply(matrices, x, y, lanes):
    add_product(matrices, 1, x, 2, y, 3, lanes)


def multiply_rounded(matrices, x, y, room, lanes):
    add_rounded_product(matrices, 1, x, y, room, lanes)


def test_dense_products_equal_numpy():
    random = np.random.default_rng(0)
    for outputs, inputs in SHAPES:
        matrix, x = random.normal(size=(outputs, inputs)), random.normal(size=(8, inputs + 2))
        y, expected = np.ones((2, 8, outputs + 3 + PADDING))
        multiply(pack([np.ones((5, 3)), matrix]), x, y, LANES)
        expected[LANES, 3 : 3 + outputs] += x[LANES, 2:] @ matrix.T
        assert_allclose(y, expected, atol=1e-13)


def check_rounded_products():
    random, compiled = np.random.default_rng(0), numba.njit(multiply_rounded)
    for outputs, inputs in (*SHAPES, (3, 20_000)):
        matrix = random.normal(size=(outputs, inputs)) * 10 ** random.uniform(-6, 6, (outputs, 1))
        x = np.float32(random.normal(size=(8, inputs)) * 10 ** random.uniform(-6, 6, (8, 1)))
        x[0], x[1], x[2] = matrix[0], -matrix[0], 0  # the largest sums that there can be, and the least
        room = Rounded(np.full((8, inputs + 1), 999, np.int16), np.zeros(8, np.float32))
        y = np.zeros((8, outputs + PADDING), np.float32)
        compiled(pack_rounded([np.ones((5, 3)), matrix]), x, y, room, LANES)
        sizes = np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(matrix, axis=1))
        assert (abs(y[:, :outputs] - x @ matrix.T) <= 5e-5 * sizes)[LANES].all()
        assert not y[[3, 6]].any() and not y[:, outputs:].any()


def test_rounded_products_are_near_numpys_and_never_overflow():
    check_rounded_products()


def test_rounded_products_on_a_processor_without_their_instruction():
    code = "from tests.solving.test_kernels import check_rounded_products as check; check()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_CPU_NAME": "generic"}, check=True)


def test_sum_of_logs_equals_numpys_and_notices_what_has_none():
    random, compiled = np.random.default_rng(0), numba.njit(lambda x: sum_of_logs(x))
    for x in (np.zeros(0), np.full(3001, 1.999), 10 ** random.uniform(-300, 300, 2500), random.uniform(0.5, 2, 7)):
        assert_allclose(compiled(x), np.log(x).sum(), rtol=1e-12)
    assert all(np.isnan(compiled(np.r_[np.ones(9), bad])) for bad in (0, -1, np.inf, np.nan))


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

    b, added = random.normal(size=90), np.r_[np.zeros(60), np.full(30, -0.1)]
    solution = b.copy()
    assert factorise_and_solve(kkt.ldl, new_factor(kkt.ldl), kkt.entries(z, p)[0], added, solution) == 60
    matrix = np.block([[np.diag(np.cosh(x)), a.T], [a, -0.1 * np.eye(30)]])
    assert_allclose(solution, np.linalg.solve(matrix, b), atol=1e-9)
