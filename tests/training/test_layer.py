"""The solver as a module of PyTorch."""

from pathlib import Path

import numpy as np
import pytest
import torch
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError, LiscoError, LiscoWarning
from tests.support.loops import PENDULUM
from tests.support.problems import MIXED, mixed_points

CLIP = {
    "name": "clip",
    "variables": {"x": {"lower": 0}},
    "parameters": {"p": {}, "room": {"default": 4}},
    "minimize": "(x - p)**2",
    "constraints": {"c": "x**2 <= room"},
}


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def test_gradcheck_with_active_constraints_and_a_parameter_that_the_batch_shares():
    layer, target = lisco_core.layer(lisco_core.load(MIXED), tolerance=1e-12), leaf(mixed_points(6)[:, 1:])

    def solve(room, target):
        solution = layer(room=room, target=target)
        return solution["x"], solution.objective

    answers = layer(room=1.5, target=target).answers
    assert all(any(answer.dual["constraints"][name] for answer in answers) for name in ("ball", "band"))
    assert torch.autograd.gradcheck(solve, (leaf(1.5), target))


def test_gradcheck_on_a_controller_at_its_limits():
    document = PENDULUM | {"parameters": {"weight": {}}, "stage_cost": "sumsqr(x) + weight * u**2"}
    layer = lisco_core.layer(lisco_core.load(document), tolerance=1e-12, outputs="u")
    solution = layer({"x_init": [1.7, 0.2], "weight": 0.3})
    assert (list(solution), solution.status, solution["u"].shape) == (["u"], "solved", (25,))
    assert 3 < (solution["u"].abs() > 0.6 - 1e-9).sum() < 22
    assert torch.autograd.gradcheck(lambda x, w: layer(x_init=x, weight=w)["u"], (leaf([1.7, 0.2]), leaf(0.3)))


def test_results_have_the_inputs_type_and_any_number_of_threads_gives_the_same():
    solver, gradients = lisco_core.load(PENDULUM), []
    for threads in 1, 3:
        states = leaf(np.random.default_rng(0).uniform(-1, 1, (300, 2)), torch.float32)
        solution = lisco_core.layer(solver, threads=threads)(x_init=states)
        assert (solution["x"].dtype, solution["x"].shape, solution.objective.shape) == (
            torch.float32,
            (300, 26, 2),
            (300,),
        )
        solution["u"].square().sum().backward()
        gradients.append(states.grad)
    assert torch.equal(*gradients) and gradients[0].abs().min() > 0


def test_an_unsolved_instance_raises_or_is_masked():
    solver, p, room = lisco_core.load(CLIP), leaf([1.0, 1, 3]), leaf([4.0, -1, 4])
    with pytest.raises(LiscoError, match=r"Instance 1 is not solved \(infeasible\)"):
        lisco_core.layer(solver)(p=p, room=room)
    solution = lisco_core.layer(solver, on_failure="mask")(p=p, room=room)
    assert (solution.status, solution.solved.tolist()) == (["solved", "infeasible", "solved"], [True, False, True])
    solution["x"].sum().backward()
    assert (p.grad.tolist(), room.grad.tolist()) == (approx([1, 0, 0], abs=1e-6), approx([0, 0, 0.25], abs=1e-6))


def test_an_instance_without_a_derivative_raises_or_is_masked_with_a_warning():
    solver, p = lisco_core.load(CLIP), leaf([1.0, 0])
    with pytest.raises(LiscoError, match=r"Instance 1 has no derivative: .*lower bound of x"):
        lisco_core.layer(solver)(p=p)["x"].sum().backward()
    with pytest.warns(LiscoWarning, match="Instance 1 has no derivative"):
        lisco_core.layer(solver, on_failure="mask")(p=p)["x"].sum().backward()
    assert p.grad.tolist() == approx([1, 0])

    room = leaf(4.0)  # in which there is one, as in p there is for the objective
    lisco_core.layer(solver)(p=p.detach(), room=room)["x"].sum().backward()
    assert (
        room.grad == 0 and torch.autograd.grad(lisco_core.layer(solver)(p=p).objective.sum(), p)[0].abs().max() < 1e-6
    )


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "missing"),
        ({"p": 1, "rom": 1}, "room"),
        ({"p": torch.ones(2, 2)}, "shape"),
        ({"p": torch.ones(2), "room": torch.ones(3)}, "different sizes"),
        ({"p": torch.nan}, "finite"),
    ],
)
def test_bad_parameters(given, cause):
    with pytest.raises(InvalidInputError, match=cause):
        lisco_core.layer(lisco_core.load(CLIP))(given)


def test_bad_options_are_refused_at_once():
    for options in {"on_failure": "ignore"}, {"tolerance": -1}:
        with pytest.raises(InvalidInputError):
            lisco_core.layer(lisco_core.load(CLIP), **options)


def test_the_manuals_program():
    names = {}
    exec((Path(__file__).parents[2] / "docs/layer.md").read_text("utf-8").split("```")[1].removeprefix("python"), names)
    assert names["p"].grad.tolist() == approx([1, 0], abs=1e-6)
