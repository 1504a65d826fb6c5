"""The problems as acados takes them. Both processes import this, each with its own CasADi."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np


@dataclass(frozen=True)
class Plant:
    """The cost is the weighted sum of the squares of all states and controls. Limits are symmetric."""

    dynamics: Callable[[ca.SX, ca.SX], ca.SX]  # the rates, or the next state if there is no time step
    time_step: float | None
    horizon: int
    state_weights: list[float]
    control_weights: list[float]
    state_limits: dict[int, float]
    control_limit: float
    control_variable: str  # the variable of LISCO's document that begins with the first control

    def symbols(self) -> tuple[ca.SX, ca.SX]:
        return ca.SX.sym("x", len(self.state_weights)), ca.SX.sym("u", len(self.control_weights))

    def next_state(self, x: ca.SX, u: ca.SX) -> ca.SX:
        """By one step of RK4."""
        if self.time_step is None:
            return self.dynamics(x, u)
        slopes = [self.dynamics(x, u)]
        for share in 0.5, 0.5, 1:
            slopes.append(self.dynamics(x + share * self.time_step * slopes[-1], u))
        return x + self.time_step * ca.horzcat(*slopes) @ (np.array([1, 2, 2, 1]) / 6)


def _double_integrator(x: ca.SX, u: ca.SX) -> ca.SX:
    return ca.vertcat(x[0] + x[1] + 0.5 * u, x[1] + u) + 0.025 * ca.sumsqr(x)


def _cart_pole(x: ca.SX, force: ca.SX) -> ca.SX:
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    acceleration = (force + 0.1 * sin * (9.81 * cos - 0.8 * x[3] ** 2)) / (1 + 0.1 * sin**2)
    return ca.vertcat(x[2:], acceleration, (9.81 * sin + cos * acceleration) / 0.8)


def _springs(x: ca.SX, push: ca.SX) -> ca.SX:
    stretch = ca.vertcat(x[:8], 0) - ca.vertcat(0, x[:8])
    pull = 2 * stretch + 1.5 * stretch**3
    return ca.vertcat(x[8:], pull[1:] - pull[:8] - 0.05 * x[8:] + ca.vertcat(push[0], 0, 0, push[1], 0, 0, 0, push[2]))


PLANTS = {
    "double_integrator": Plant(_double_integrator, None, 10, [0.8, 0.8], [0.1], {0: 10, 1: 10}, 2, "u"),
    "cart_pole": Plant(_cart_pole, 0.05, 20, [10, 10, 0.5, 0.5], [0.01], {0: 2}, 20, "force"),
    "springs": Plant(_springs, 0.15, 30, [3] * 8 + [1] * 8, [0.1] * 3, {}, 1, "x"),
}
