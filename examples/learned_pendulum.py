"""Brings a pendulum to an angle, with a neural network for its dynamics.

The network is fitted to simulated measurements first. The state is the angle (rad) and its rate; the control is the
torque per inertia (rad/s²).
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

HORIZON, TIME_STEP, MAX_TORQUE, WIDTH = 15, 0.1, 4.0, 48
REACH = np.array([2, 4, MAX_TORQUE])  # of the measurements


def plant(states: np.ndarray, torques: np.ndarray) -> np.ndarray:
    """Each row's state one time step later."""

    def rates(_: float, flat: np.ndarray) -> np.ndarray:
        angle, rate = flat.reshape(2, -1)
        return np.r_[rate, torques - 5 * np.sin(angle) - 0.4 * rate]

    return solve_ivp(rates, (0, TIME_STEP), states.T.ravel(), rtol=1e-8).y[:, -1].reshape(2, -1).T


@cache
def weights() -> dict[str, np.ndarray]:
    """Two random hidden layers, and an output layer by ridge regression. Weights from any framework would do."""
    random = np.random.default_rng(0)
    net = {"W1": random.normal(0, 0.5, (WIDTH, 3)) / REACH, "W2": random.normal(0, WIDTH**-0.5, (WIDTH, WIDTH))}
    net |= {"b1": random.normal(0, 0.3, WIDTH), "b2": random.normal(0, 0.3, WIDTH)}
    seen = random.uniform(-REACH, REACH, (2000, 3))
    features, changes = hidden(net, seen), plant(seen[:, :2], seen[:, 2]) - seen[:, :2]
    return net | {"W3": np.linalg.solve(features.T @ features + 1e-4 * np.eye(WIDTH), features.T @ changes).T}


def hidden(net: dict[str, np.ndarray], inputs: np.ndarray) -> np.ndarray:
    return np.tanh(np.tanh(inputs @ net["W1"].T + net["b1"]) @ net["W2"].T + net["b2"])


def document() -> dict[str, Any]:
    return {
        "name": "learned_pendulum",
        "kind": "mpc",
        "horizon": HORIZON,
        "states": {"x": {"shape": [2]}},
        "controls": {"torque": {"lower": -MAX_TORQUE, "upper": MAX_TORQUE}},
        "parameters": {"x_init": {"lower": -1, "upper": 1}, "goal": {"lower": -0.8, "upper": 0.8}},
        "constants": {name: array.tolist() for name, array in weights().items()},
        "functions": {
            "layer": {"arguments": ["W", "b", "inputs"], "returns": "tanh(W @ inputs + b)"},
            "network": {"arguments": ["inputs"], "returns": "W3 @ layer(W2, b2, layer(W1, b1, inputs))"},
        },
        "dynamics": {"x": "x + network(concat(x, torque))"},
        "stage_cost": "100 * (x[0] - goal)**2 + x[1]**2 + 0.01 * torque**2",
    }


def reference(start: np.ndarray, goal: float) -> np.ndarray:
    """The best torques by NumPy and SciPy alone: a simulation of the network, and bounded least squares."""

    def misses(torques: np.ndarray) -> np.ndarray:
        state, rows = start, []
        for torque in torques:
            rows += [10 * (state[0] - goal), state[1], 0.1 * torque]
            state = state + weights()["W3"] @ hidden(weights(), np.r_[state, torque])
        return np.array(rows)

    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-12}
    return least_squares(misses, np.zeros(HORIZON), "3-point", (-MAX_TORQUE, MAX_TORQUE), **tight).x


def main() -> None:
    import common

    parser = common.make_parser(__doc__)
    parser.add_argument("--goal", type=float, default=0.6, help="the angle in rad (default: 0.6)")
    arguments = parser.parse_args()
    solver = common.make_solver(document(), arguments)

    state = np.array([-0.5, 0.0])
    answer = common.require_solved(solver.solve({"x_init": state, "goal": arguments.goal}))
    print(f"Cost {answer.objective:.2f}, {common.summary(answer)}")
    difference = abs(answer.primal["torque"] - reference(state, arguments.goal)).max()
    print(f"The torques differ from SciPy's by {difference:.1e}")
    for _ in range(30):
        answer = common.require_solved(solver.solve({"x_init": state, "goal": arguments.goal}))
        [state] = plant(state[None], answer.primal["torque"][:1])
    print(f"After 3 s in closed loop the real pendulum is at {state[0]:.3f} rad")


if __name__ == "__main__":
    main()
