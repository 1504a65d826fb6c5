"""The loss's gradient against autograd and finite differences, on a problem written again in torch."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lisco_core
from lisco_core.training.conditions import Conditions
from lisco_core.training.loss import Loss

EPSILON, RHO, SIGMA, FACTOR = 1e-3, 0.8, 1e-4, 0.7
DOCUMENT = {
    "name": "wavy",
    "variables": {"w": {"shape": [3]}},
    "parameters": {"p": {"shape": [2]}},
    "minimize": "sum(sin(w)) + p[0] * w[0] * w[1]",
    "constraints": {"a": "w[0] * w[2] == p[1]", "b": "sumsqr(w) <= 2", "c": "exp(w[1]) <= w[2] + p[0]"},
}
RANDOM = np.random.default_rng(0)
UNIT = torch.tensor(RANDOM.uniform(0.5, 2, 6))
HESSIAN, METRIC = (torch.tensor(m @ m.T + np.eye(len(m))) for m in (RANDOM.normal(size=(n, n)) for n in (3, 6)))


def objective(w, p):
    w = w * UNIT[:3]
    return FACTOR * (w.sin().sum() + p[0] * w[0] * w[1])


def limits(w, p):
    w = w * UNIT[:3]
    return FACTOR * UNIT[3:] * torch.stack([w[0] * w[2] - p[1], w @ w - 2, w[1].exp() - w[2] - p[0]])


def paper_loss(z, p, at, convexify, omega, metric):
    """The paper's equations. ``at`` is the fixed copy of z that convexification and ω expand around."""
    w, multipliers = z[:3], z[3:]
    point = at[:3] if convexify else w
    jacobian = torch.func.jacrev(limits)(point, p)
    stationarity = torch.func.grad(objective)(point, p) + jacobian.T @ multipliers + HESSIAN @ (w - point)
    values = limits(point, p) + jacobian @ (w - point) - omega * (multipliers - at[3:])
    lam, g = multipliers[1:], values[1:]
    phi = RHO * (lam - g - (lam**2 + g**2 + EPSILON**2).sqrt()) + (1 - RHO) * lam.relu() * (-g).relu()
    r = torch.cat([stationarity, values[:1], phi])
    return (0.5 * r @ (r if metric is None else metric @ r) + SIGMA).log()


@pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "torch"])
@pytest.mark.parametrize("convexify", [False, True])
@pytest.mark.parametrize(("omega", "metric"), [(0, None), (0.01, None), (0.3, METRIC)])
def test_gradient_equals_autograd_and_finite_differences(compiled, convexify, omega, metric):
    hessian = HESSIAN.numpy() if convexify else None
    conditions = Conditions(
        lisco_core.load(DOCUMENT).kkt, np.arange(6), UNIT.numpy(), FACTOR, hessian, torch.device("cpu")
    )
    conditions.compiled = compiled
    loss = Loss(conditions, EPSILON, RHO, omega, metric)
    zs, ps = torch.tensor(np.random.default_rng(1).normal(size=(8, 8))).split([6, 2], dim=1)
    gradients, sizes = loss.gradient(zs, ps, loss.residual(zs, ps), SIGMA)
    for z, p, gradient, size in zip(zs, ps, gradients, sizes, strict=True):

        def written_out(moved, z=z, p=p):
            return paper_loss(moved, p, z, convexify, omega, metric)

        assert_close((size + SIGMA).log(), written_out(z))
        assert_close(gradient, torch.func.grad(written_out)(z), rtol=1e-10, atol=1e-12)
        differences = [(written_out(z + e) - written_out(z - e)) / 2e-6 for e in 1e-6 * torch.eye(6).double()]
        assert_close(gradient, torch.stack(differences), rtol=1e-5, atol=1e-7)
