"""Problems for loops. The pendulum's motor is weak, so its limits bind for much of the way down."""

import casadi as ca
import numpy as np

PENDULUM = {
    "name": "pendulum",
    "kind": "mpc",
    "horizon": 25,
    "time_step": 0.1,
    "states": {"x": {"shape": [2]}},
    "controls": {"u": {"lower": -0.6, "upper": 0.6}},
    "dynamics": {"x": "[x[1], u - sin(x[0]) - 0.1 * x[1]]"},
    "stage_cost": "sumsqr(x) + 0.01 * u**2",
}


def pendulum_states(solver, seed, steps=40):
    """Of a loop from a random start, whose plant is the model with a little noise."""
    random = np.random.default_rng(seed)
    states = [random.uniform([1.5, 0], [2, 0.5])]
    while len(states) < steps:
        states.append(solver.solve(states[-1]).primal["x"][1] + 1e-3 * random.normal(size=2))
    return np.array(states)


def two_wells():
    """For nlpsol. The well at −1 is the lower one for a positive p."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    return {"x": x, "p": p, "f": (x**2 - 1) ** 2 + p * x}
