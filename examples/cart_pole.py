"""Balances a pole on a cart by model predictive control, in closed loop, and plots the run.

The state is the position (m), the angle from upright (rad) and their rates. The control is the force (N).
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

CART_MASS, POLE_MASS, POLE_LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81
TIME_STEP, MAX_FORCE, RAIL = 0.05, 20.0, 2.0


def document(horizon: int = 20) -> dict[str, Any]:
    return {
        "name": "cart_pole",
        "kind": "mpc",
        "description": "Balances a pole. x is position (m), angle (rad) and their rates; force is in N.",
        "horizon": horizon,
        "time_step": TIME_STEP,
        "states": {"x": {"shape": [4], "lower": [-RAIL, None, None, None], "upper": [RAIL, None, None, None]}},
        "controls": {"force": {"lower": -MAX_FORCE, "upper": MAX_FORCE}},
        "parameters": {"x_init": {"shape": [4], "lower": [-1, -0.5, -1, -1], "upper": [1, 0.5, 1, 1]}},
        "constants": {
            "M": CART_MASS,
            "m": POLE_MASS,
            "l": POLE_LENGTH,
            "g": GRAVITY,
            "q": [10, 10, 0.5, 0.5],
        },
        "definitions": {
            "s": "sin(x[1])",
            "c": "cos(x[1])",
            "acceleration": "(force + m * s * (g * c - l * x[3]**2)) / (M + m * s**2)",
            "deviation": "q @ x**2",
        },
        "dynamics": {"x": "[x[2], x[3], acceleration, (g * s + c * acceleration) / l]"},
        "stage_cost": "deviation + 0.01 * force**2",
        "terminal_cost": "deviation",
    }


def plant(state: np.ndarray, force: float) -> np.ndarray:
    """The real cart one time step later, from Lagrange's equations and an adaptive integrator."""

    def rates(_: float, x: np.ndarray) -> np.ndarray:
        sin, cos, moment = np.sin(x[1]), np.cos(x[1]), POLE_MASS * POLE_LENGTH
        inertia = [[CART_MASS + POLE_MASS, -moment * cos], [-cos, POLE_LENGTH]]
        return np.r_[x[2:], np.linalg.solve(inertia, [force - moment * sin * x[3] ** 2, GRAVITY * sin])]

    return solve_ivp(rates, (0, TIME_STEP), state, rtol=1e-9, atol=1e-9).y[:, -1]


def main() -> None:
    import common

    parser = common.make_parser(__doc__)
    parser.add_argument("--steps", type=int, default=100, help="control steps of 50 ms (default: 100)")
    parser.add_argument("--plot", type=Path, default=Path("cart_pole.png"), help="default: cart_pole.png")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")
    solver = common.make_solver(document(), arguments)

    states, answers = [np.array([0.8, 0.4, 0.0, 0.0])], []
    for _ in range(arguments.steps):
        answers.append(common.require_solved(solver.solve({"x_init": states[-1]})))
        states.append(plant(states[-1], answers[-1].primal["force"][0]))
    print(f"Final position {states[-1][0]:.3f} m, angle {states[-1][1]:.3f} rad")
    print(f"Median solve {np.median([answer.solve_time_ms for answer in answers]):.2f} ms")
    print("Solved by", dict(Counter(answer.solved_by for answer in answers)))

    time = TIME_STEP * np.arange(len(states))
    figure = common.figure(figsize=(7, 6))
    position, angle, force = figure.subplots(3, sharex=True)
    position.plot(time, np.array(states)[:, 0])
    angle.plot(time, np.array(states)[:, 1])
    force.stairs([answer.primal["force"][0] for answer in answers], time, baseline=None, linewidth=1.5)
    force.hlines([-MAX_FORCE, MAX_FORCE], 0, time[-1], colors="grey", linestyles="dashed")
    position.set(ylabel="position (m)", title="Cart-pole in closed loop")
    angle.set(ylabel="angle (rad)")
    force.set(ylabel="force (N)", xlabel="time (s)")
    figure.savefig(arguments.plot)
    print(f"Wrote {arguments.plot}")


if __name__ == "__main__":
    main()
