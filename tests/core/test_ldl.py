"""The factorisation against NumPy: sparse columns, tiles, and generated code."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from lisco_core.codegen import jit, panels, tasks, unroll
from lisco_core.codegen.elimination import Elimination, new_factor
from lisco_core.core.library import address_of, core
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver


def random_system(seed):
    """Quasi-definite, with sparse parts, dense blocks, and dense rows that share no entry with each other."""
    random, n = np.random.default_rng(seed), 20 + 13 * seed
    matrix = random.normal(size=(n, n)) * (random.random((n, n)) < 1.5 / n)
    for first in random.integers(n, size=3):
        matrix[first : first + 12 + 2 * seed, first : first + 12 + 2 * seed] = random.normal()
    if seed % 2:
        matrix[: n // 2], matrix[-18:, : n // 3] = 0, random.normal(size=(18, n // 3))
    matrix = np.tril(matrix, -1)
    signs = random.choice([-1, 1], n)
    matrix += matrix.T + np.diag(signs * (2 + abs(matrix + matrix.T).sum(axis=0)))
    added = np.where(random.random(n) < 0.3, matrix.diagonal(), random.normal(size=n))  # some have no entry there
    lower = sp.coo_array(np.tril(matrix) - np.diag(added))
    return Elimination.of(n, lower.row.astype(int), lower.col.astype(int)), lower.data, added, matrix


def solved(ldl, entries, added, b):
    (factor, scratch), x = new_factor(ldl), b.copy()
    factor[:] = np.nan  # what an earlier matrix left
    positive = core.lisco_factorise(ldl, entries, added, factor, scratch)
    core.lisco_substitute(ldl, factor, scratch, x, 1, len(x))
    return positive, x


@pytest.fixture(params=["columns", "tiles"])
def has_tiles(request, monkeypatch):
    monkeypatch.setattr(panels, "_FEWEST_PRODUCTS", 0 if request.param == "tiles" else np.inf)
    return request.param == "tiles"


@pytest.mark.parametrize("seed", range(8))
def test_solution_and_inertia(seed, has_tiles):
    elimination, entries, added, matrix = random_system(seed)
    ldl, b = elimination.plan(), np.arange(len(matrix), dtype=float)
    assert bool(ldl.panel_count) == has_tiles
    positive, x = solved(ldl, entries, added, b)
    assert positive == (np.linalg.eigvalsh(matrix) > 0).sum()
    assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-11)
    assert solved(ldl, 0 * entries, 0 * added, b)[0] == solved(ldl, np.nan * entries, added, b)[0] == -1


@pytest.mark.parametrize("seed", range(8))
def test_an_infinite_diagonal_equals_leaving_the_unknown_out(seed, has_tiles):
    elimination, entries, added, matrix = random_system(seed)
    kept = np.random.default_rng(seed).random(len(matrix)) < 0.7
    added[~kept], b, part = -np.inf, kept * np.arange(len(matrix), dtype=float), matrix[kept][:, kept]
    for ldl in elimination.plan(), elimination.keeping(kept).plan():
        positive, x = solved(ldl, entries, added, b)
        assert positive == (np.linalg.eigvalsh(part) > 0).sum()
        assert_allclose(x[kept], np.linalg.solve(part, b[kept]), atol=1e-11)
        assert not x[~kept].any()


@pytest.mark.parametrize("seed", range(3))
def test_generated_code_equals_the_loops_in_every_bit_whichever_part_has_arrived(seed):
    elimination, entries, added, matrix = random_system(seed)
    ldl, b = elimination.plan(), np.arange(len(matrix), dtype=float)
    positive, x = solved(ldl, entries, added, b)
    routines = [getattr(unroll, task.routine)(*task.arguments) for task in tasks.for_factor(ldl)]
    code = jit.translate(routines, core.lisco_fuses())
    _engine, addresses = jit.load(code, ["routine0", "routine1"], address_of(core.lisco_apply))
    assert all(addresses)
    for arrived in (1, 0), (0, 1), (1, 1):
        ldl.factorise[0], ldl.substitute[0] = np.multiply(addresses, arrived)
        assert solved(ldl, entries, added, b)[0] == positive
        assert_array_equal(solved(ldl, entries, added, b)[1], x)


@pytest.mark.parametrize("density", [0.05, 0.3, 1])
def test_dense_constraints_on_a_separable_cost(density):
    random = np.random.default_rng(1)
    a = random.normal(size=(30, 60)) * (random.random((30, 60)) < density) + np.eye(30, 60)
    document = {"name": "qp", "variables": {"x": {"shape": [60]}}, "constants": {"A": a.tolist()}}
    solver = Solver(build_nlp(document | {"minimize": "sum(cosh(x))", "constraints": {"c": "A @ x == 1"}}))
    kkt, z, p = solver.kkt, random.normal(size=(1, 90)), np.zeros((1, 0))
    assert bool(kkt.dense_blocks) == (density > 0.2)
    x, nu = z[0, :60], z[0, 60:]
    assert_allclose(kkt.conditions_at(z, p)[0], np.r_[np.sinh(x) + a.T @ nu, a @ x - 1], atol=1e-12)

    certificate = solver.verify({}, {"x": x}, {"constraints": {"c": nu}})
    assert_allclose(certificate.stationarity, abs(np.sinh(x) + a.T @ nu).max())
    assert_allclose(certificate.primal_feasibility, abs(a @ x - 1).max())

    b, added = random.normal(size=90), np.r_[np.zeros(60), np.full(30, -0.1)]
    positive, solution = solved(kkt.ldl, kkt.entries(z, p)[0], added, b)
    matrix = np.block([[np.diag(np.cosh(x)), a.T], [a, -0.1 * np.eye(30)]])
    assert positive == 60
    assert_allclose(solution, np.linalg.solve(matrix, b), atol=1e-9)
    assert len(kkt.ldl.tile_row) * 16 < 2 * kkt.factor_entries  # the independent columns share their panels
