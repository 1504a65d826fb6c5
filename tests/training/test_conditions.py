"""The batched conditions, compiled and in torch, against the solver's own."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from lisco_core.solving.kkt import Kkt
from lisco_core.training.conditions import Conditions
from tests.support.expressions import repeated_problem, stage_of_every_operation, stage_with_network_and_tables


@pytest.mark.parametrize("make_stage", [stage_of_every_operation, stage_with_network_and_tables])
@pytest.mark.parametrize("convexified", [False, True])
def test_values_and_products_in_the_solvers_units(make_stage, convexified):
    kkt, random = Kkt(repeated_problem(make_stage, 0, stages=4)), np.random.default_rng(0)
    kept, unit = np.delete(np.arange(kkt.nz), [-1, -4] if convexified else []), random.uniform(0.5, 2, kkt.nz)
    hessian = np.diag(random.normal(size=kkt.nw)) if convexified else None
    conditions = Conditions(kkt, kept, unit, 0.3, hessian, torch.device("cpu"))
    z, p, v = (random.normal(size=(5, size)) for size in (len(kept), kkt.np, len(kept)))
    full = np.zeros((5, kkt.nz))
    full[:, kept] = z * unit[kept]
    matrices = np.array([0.3 * kkt.symmetric(e).toarray() * unit * unit[:, None] for e in kkt.entries(full, p)])
    if convexified:
        matrices[:, : kkt.nw, : kkt.nw] = hessian
    values, products = 0.3 * unit * kkt.conditions_at(full, p), matrices[:, :, kept] @ v[..., None]
    z, p, v = map(torch.tensor, (z, p, v))
    for conditions.compiled in (True, False):
        assert_allclose(conditions.values(z, p), values[:, kept], rtol=1e-8, atol=1e-9)
        assert_allclose(conditions.product(z, p, v), products[:, kept, 0], rtol=1e-8, atol=1e-9)
