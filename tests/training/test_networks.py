"""Torch against the core, and the training step on a device that is not the host."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lisco_core.core.layout import Trace
from lisco_core.solving import routes
from lisco_core.solving.engine import plan_of
from lisco_core.solving.points import warm_start
from lisco_core.training.conditions import Conditions
from lisco_core.training.optimizers import make_optimizer
from lisco_core.training.products import linear
from lisco_core.training.step.loop import Sampler, SolverLoop
from tests.support.problems import mixed_points


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"recipe": "paper"},
        {"predictor": False},
        {"gated_layers": 0},
        {"rank": 5, "solver_depth": 2},
        {"factors": 3},
    ],
)
@torch.no_grad()
def test_compiled_networks_equal_torch(solver, make_learner, options):
    learner = make_learner(**options)
    learner.fit_preconditioner()
    loss = learner.solver_loop().__self__.loss
    for weight in learner.parameters():
        weight += 0.1 * torch.randn_like(weight)
    learner.step.clip = np.inf if learner.paper else learner.step.clip
    trained = solver.with_model(learner.export())
    kept, unit, engine = learner.arrays["kept"], learner.arrays["z_unit"], trained.engine

    p = torch.tensor(mixed_points(19))
    z = learner.start(p)
    stepped = z + learner.step(z, loss.residual(z, p), learner.sampler.as_input(p))
    assert (stepped - z).norm(dim=1).min() > 1e-3

    # The trace has the KKT error of every iterate, including those that are not the best.
    table = engine.table(p.numpy(), traced_steps=1)
    engine.run(table, plan_of(routes.learned_alone(1), 1e-6))
    traced = table[:, engine.width + Trace.KKT_ERROR :: len(Trace)]
    for column, point in enumerate((z, stepped)):
        full = np.zeros((len(p), solver.kkt.nz))
        full[:, kept] = point.numpy() * unit[kept]
        values, first = solver.kkt.conditions_at(full, p.numpy()), solver.kkt.first_lam
        lam, g = full[:, first:], values[:, first:]
        errors = np.c_[abs(values[:, :first]), g, -lam, abs(lam * g)].max(1)
        assert_allclose(traced[:, column], errors, rtol=2e-4, atol=3e-5)  # the core's weights have 16 bits
    best = np.where((traced[:, 1] < traced[:, 0])[:, None], stepped, z) * unit[kept]
    nw = solver.kkt.nw
    assert_allclose(table[:, engine.w], best[:, :nw], rtol=1e-4, atol=1e-4)


def test_residual_vanishes_at_a_solution(solver, make_learner):
    learner, p = make_learner(), mixed_points(5)
    z = np.array([warm_start(solver.kkt, solver.solve(row, tolerance=1e-11)) for row in p]) / learner.arrays["z_unit"]
    assert learner.loss.residual(torch.tensor(z[:, learner.arrays["kept"]]), torch.tensor(p)).r.abs().max() < 1e-8


def test_large_products_equal_torchs_own():
    torch.manual_seed(0)
    tensors = [torch.randn(shape, requires_grad=True) for shape in ((256, 100), (70, 100), (70,))]
    ours, theirs = (f(*tensors).sin().sum() for f in (linear, torch.nn.functional.linear))
    assert_close(torch.autograd.grad(ours, tensors), torch.autograd.grad(theirs, tensors), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"factors": 3}])
def test_torch_path_gives_the_compiled_paths_gradients(make_learner, options):
    gradients = []
    for engine in (True, False):
        learner = make_learner(**options)
        learner.loss.conditions.engine = engine
        learner.predictor_loop()()
        learner.fit_preconditioner()
        step = learner.solver_loop()
        for _ in range(3):
            step()
        gradients.append([weight.grad for weight in learner.parameters()])
    assert_close(*gradients, rtol=1e-3, atol=1e-5)


class NoHostTensors(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{operation} touched the host"
        return result


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_whole_step_stays_on_the_device(solver, make_learner, recipe):
    """Meta tensors have no values, so reading one on the host raises."""
    learner, meta = make_learner(recipe), torch.device("meta")
    learner.fit_preconditioner()
    learner.solver_loop()
    arrays, loss = learner.arrays, learner.loss
    hessian = np.eye(solver.kkt.nw) if learner.recipe.convexify else None
    loss.conditions = Conditions(solver.kkt, arrays["kept"], arrays["z_unit"], learner.factor, hessian, meta)
    loss.conditions._product  # noqa: B018  (made on first use, from arrays on the host)
    loss.metric = None if loss.metric is None else loss.metric.to(meta)
    learner.sampler = Sampler(*(tensor.to(meta) for tensor in vars(learner.sampler).values()))
    learner.to(meta)
    with NoHostTensors():
        loop = SolverLoop(learner.step, loss, learner.sampler, learner.start, learner.recipe)
        for network, backward in ((learner.predictor, learner.predictor_loop()), (learner.step, loop.step)):
            optimizer = make_optimizer(network, learner.recipe)
            assert backward().is_meta
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            for _ in range(42):
                optimizer.step()


@pytest.mark.parametrize(
    ("rule", "lifetime"),
    [
        ({}, None),
        ({"delta": 1.0}, 1),
        ({"max_age": 3}, 3),
        ({"patience": 2, "gamma": 1e-12, "clip": 1e-12}, 2),
        ({"gamma": 1e12}, 1),
    ],
    ids=["none", "converged", "old", "stalled", "overflowed"],
)
def test_each_resampling_rule(make_learner, rule, lifetime):
    learner = make_learner(**{"patience": 50, "gamma": 1e-3} | rule)
    learner.fit_preconditioner()
    if "delta" in rule:
        object.__setattr__(learner.recipe, "delta", 1e6)
    loop = SolverLoop(learner.step, learner.loss, learner.sampler, learner.start, learner.recipe)
    first = loop.batch.p
    for step in range(1, (lifetime or 4) + 1):
        loop.step()
        replaced = (loop.batch.p != first).any(dim=1)
        assert replaced.all() if step == lifetime else not replaced.any()
    if lifetime:
        assert_close(loop.batch.z, learner.start(loop.batch.p))
