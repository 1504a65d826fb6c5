"""Approximate MPC for the double integrator: a network fitted to IPOPT's first controls."""

import itertools
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from benchmarks.problems import Problem
from benchmarks.reference import ipopt
from lisco_core import load
from lisco_core.problems.nlp import Vector
from lisco_core.training.options import TrainingOptions

STATE_LIMIT, CONTROL_LIMIT = 10.0, 2.0
TRAJECTORY = 5  # steps in closed loop from each start
_MOST_PAIRS = 25_000
_DATA_SHARE = 0.5  # of the budget, at most
_SIZES = (2, 64, 64, 64, 1)  # those of our predictor's hidden layers


def advance(x: Vector, u: Vector) -> Vector:
    """The next state for each row of x and entry of u."""
    return x @ [[1.0, 0], [1, 1]] + np.outer(u, [0.5, 1]) + 0.025 * (x**2).sum(axis=1, keepdims=True)


def closed_loop(problem: Problem, count: int, seed: int, seconds: float = math.inf) -> tuple[Vector, Vector]:
    """States and IPOPT's controls along trajectories from uniform starts. One that meets an infeasible state
    is dropped whole."""
    random, deadline = np.random.default_rng([seed, 2000]), time.monotonic() + seconds
    pairs = np.empty((0, 3))
    with ipopt(problem, load(problem.document)) as solve:
        while len(pairs) < count and (not len(pairs) or time.monotonic() < deadline):
            x = random.uniform(-STATE_LIMIT, STATE_LIMIT, (min(count // TRAJECTORY + 1, 50), 2))
            paths = np.empty((len(x), 0, 3))
            for _ in range(TRAJECTORY):
                u = np.array([r.outcome.point.w[0] if r.certified else np.nan for r in solve(x)])
                alive = np.isfinite(u)
                paths = np.concatenate([paths, np.c_[x, u][:, None]], axis=1)[alive]
                x = advance(x[alive], u[alive])
            pairs = np.vstack([pairs, paths.reshape(-1, 3)])
    return pairs[:count, :2].copy(), pairs[:count, 2]


def approximate_mpc(problem: Problem, options: TrainingOptions, models: Path) -> tuple[Callable[[Vector], float], int]:
    """The control law, and how many pairs it learned from. The budget covers the data and the fit."""
    budget = f"{options.steps}steps" if options.steps else f"{options.time_budget_s:g}"
    path = models / f"{problem.name}-supervised-{budget}.npz"
    if not path.exists():
        print(f"Training {path.name}", file=sys.stderr, flush=True)
        models.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, format_version=1, **_train(problem, options))
        partial.replace(path)
    with np.load(path) as saved:
        layers = [(saved[f"weight{k}"], saved[f"bias{k}"]) for k in range(len(_SIZES) - 1)]
        pairs = int(saved["pairs"])

    def control(x: Vector) -> float:
        x = x / STATE_LIMIT
        for weight, bias in layers[:-1]:
            x = weight @ x + bias
            x *= ndtr(x)
        return float(layers[-1][0][0] @ x + layers[-1][1][0])

    return control, pairs


def _train(problem: Problem, options: TrainingOptions) -> dict[str, Vector]:
    import torch

    torch.manual_seed(options.seed)
    torch.set_num_threads(1)
    budget, steps, began = options.time_budget_s or math.inf, options.steps or math.inf, time.monotonic()
    states, controls = closed_loop(problem, min(_MOST_PAIRS, steps), seed=1, seconds=_DATA_SHARE * budget)
    x, u = torch.tensor(states / STATE_LIMIT).float(), torch.tensor(controls).float()
    linear = [torch.nn.Linear(*sizes) for sizes in itertools.pairwise(_SIZES)]
    network = torch.nn.Sequential(*[part for layer in linear for part in (layer, torch.nn.GELU())][:-1])
    optimizer = torch.optim.Adam(network.parameters(), amsgrad=True, fused=True)
    fitting = time.monotonic()
    seconds = max(budget - (fitting - began), 0.25 * budget)
    for step in itertools.count():
        done = max(step / steps, (time.monotonic() - fitting) / seconds)
        if done >= 1:
            break
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 - done)
        batch = torch.randint(len(x), (256,))
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(network(x[batch])[:, 0], u[batch]).backward()
        optimizer.step()
    arrays = {
        f"{name}{k}": value.double().numpy()
        for k, layer in enumerate(linear)
        for name, value in layer.state_dict().items()
    }
    return arrays | {"pairs": np.array(len(x))}
