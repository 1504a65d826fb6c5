"""Recovers a controller's cost weights from demonstrations, by gradients through the solver, and plots the progress.

A cart must reach the origin with a limited speed. The demonstrations are the forces of an expert's plans, with noise.
"""

from pathlib import Path
from typing import Any

import numpy as np

import lisco_core

TRUE_WEIGHTS, MAX_SPEED = np.array([8.0, 0.5]), 1.0


def document() -> dict[str, Any]:
    return {
        "name": "learn_weights",
        "kind": "mpc",
        "description": "A cart with drag. x is its position (m) and speed (m/s). The force's weight is 1.",
        "horizon": 25,
        "time_step": 0.15,
        "states": {"x": {"shape": [2], "lower": [None, -MAX_SPEED], "upper": [None, MAX_SPEED]}},
        "controls": {"force": {"lower": -3, "upper": 3}},
        "parameters": {
            "x_init": {"shape": [2], "lower": [-3, -0.8], "upper": [3, 0.8]},
            "weights": {"shape": [2], "lower": 0.1, "upper": 12},
        },
        "dynamics": {"x": "[x[1], force - 0.3 * x[1]**3]"},
        "stage_cost": "weights @ x**2 + force**2",
    }


def main() -> None:
    import common
    import torch

    parser = common.make_parser(__doc__)
    parser.add_argument("--steps", type=int, default=150, help="of gradient descent (default: 150)")
    parser.add_argument("--plot", type=Path, default=Path("learn_weights.png"), help="default: learn_weights.png")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")
    layer = lisco_core.layer(common.make_solver(document(), arguments))

    random = np.random.default_rng(0)
    starts = torch.tensor(random.uniform([-3, -0.8], [3, 0.8], (64, 2)))
    expert = layer(x_init=starts, weights=TRUE_WEIGHTS)
    shown = expert["force"] + 0.02 * torch.tensor(random.standard_normal(expert["force"].shape))
    at_limit = int((expert["x"][:, :, 1].abs() > MAX_SPEED - 1e-6).any(dim=1).sum())
    print(f"{at_limit} of {len(starts)} demonstrations reach the speed limit")

    logarithms = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer, losses, history = torch.optim.Adam([logarithms], lr=0.1, betas=(0.8, 0.9)), [], []
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.02, arguments.steps)
    for _ in range(arguments.steps):
        optimizer.zero_grad()
        loss = (layer(x_init=starts, weights=logarithms.exp())["force"] - shown).square().mean()
        loss.backward()
        losses.append(loss.item())
        history.append(logarithms.detach().exp().numpy())
        optimizer.step()
        schedule.step()
    print(f"Weights {history[-1][0]:.2f} and {history[-1][1]:.2f}, where the expert's are {TRUE_WEIGHTS.tolist()}")

    figure = common.figure(figsize=(7, 5))
    error, weights = figure.subplots(2, sharex=True)
    error.semilogy(losses)
    error.set(ylabel="mean squared error (N²)", title="Learning cost weights from demonstrations")
    for name, learned, true in zip(("position", "speed"), np.transpose(history), TRUE_WEIGHTS, strict=True):
        (line,) = weights.plot(learned, label=name)
        weights.axhline(true, color=line.get_color(), linestyle="dashed")
    weights.set(ylabel="weight (dashed: the expert's)", xlabel="step")
    weights.legend()
    figure.savefig(arguments.plot)
    print(f"Wrote {arguments.plot}")


if __name__ == "__main__":
    main()
