"""One closed loop for each kind that is hard on a warm start, written as a user of CasADi would."""

# ruff: noqa: B023  (each closure is used within its own turn of the loop)

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from benchmarks.suite import problems
from benchmarks.suite.builder import Case, Program

INF = np.inf


@dataclass
class Loop:
    """The plant is the model with a little noise. Each call starts from the last answer."""

    case: Case
    first: Callable  # (rng) -> the first state
    advance: Callable  # (state, x) -> the next state, and the step's cost
    noise: float | np.ndarray
    steps: int
    arguments: Callable = lambda state, limits: {"p": state}

    def run(self, solver, seed):
        """Returns the loop's cost."""
        rng, limits = np.random.default_rng(seed), self.case.limits
        state, total = self.first(rng), 0.0
        given = {name: ca.DM(value) for name, value in limits.items()}
        for _ in range(self.steps):
            result = solver(**given | {name: ca.DM(value) for name, value in self.arguments(state, limits).items()})
            given |= {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}
            state, cost = self.advance(state, result["x"].full().ravel())
            state, total = state + self.noise * rng.standard_normal(len(state)), total + cost
        return total


def car():
    """Follows a winding road. Its solves are short, so the wrapper counts, and the bounds pin its first state."""
    m = Program(1)
    x = m.var(4)

    def stage(x, u, time):
        return 5 * ca.sumsqr(x[:2] - ca.vertcat(2 * time, 1.5 * ca.sin(time))) + u[0] ** 2 + 0.1 * u[1] ** 2

    for k in range(30):
        u = m.var(2, [-0.5, -2], [0.5, 2])
        x = m.shoot(lambda s: ca.vertcat(s[3] * ca.cos(s[2]), s[3] * ca.sin(s[2]), s[3] * u[0], u[1]), x, 0.1)
        m.cost += stage(x, u, m.p + 0.1 * (k + 1))

    def arguments(state, limits):
        return {"p": state[4]} | {name: np.r_[state[:4], limits[name][4:]] for name in ("lbx", "ubx")}

    def advance(state, x):
        return np.r_[x[6:10], state[4] + 0.1], float(stage(ca.DM(x[6:10]), x[4:6], state[4] + 0.1))

    first = lambda rng: np.r_[rng.uniform([-0.5, -0.5, 0.3, 1.5], [0.5, 0.5, 0.9, 2.5]), 0]  # noqa: E731
    return Loop(m.case(), first, advance, np.array([1e-3] * 4 + [0]), 100, arguments)


def swing_up():
    """A motor too weak to lift its pendulum pumps it up. The plan is bang-bang, and moves up a stage at each call."""
    m = Program(2)
    x = m.p

    def stage(x, u):
        return 1 + ca.cos(x[0]) + 0.02 * x[1] ** 2 + 0.05 * u**2

    for _ in range(80):
        u = m.var(1, -0.45, 0.45, 0.1)
        x = m.collocate(lambda s: ca.vertcat(s[1], u - ca.sin(s[0]) - 0.05 * s[1]), x, 0.15)
        m.cost += stage(x, u)
    first = lambda rng: rng.uniform([0.3, -0.1], [0.8, 0.1])  # noqa: E731
    return Loop(m.case(), first, lambda _, x: (x[5:7], float(stage(x[5:7], x[0]))), 2e-4, 100)


def fed_batch():
    """The suite's fermenter, which is economic and close to a linear program."""
    first = lambda rng: rng.uniform([1, 0.3, 0, 105, 0], [1.4, 0.7, 0.1, 120, 0.05])  # noqa: E731

    def advance(state, x):
        return np.r_[x[9:13], x[0]], (x[0] - state[4]) ** 2 - x[11]

    return Loop(problems.fermenter(), first, advance, np.array([1e-4, 1e-4, 0, 1e-3, 0]), 60)


def tacking():
    """A boat beats up a channel. Each choice of tacks is a minimum, and the best one changes as the boat goes on."""
    m = Program(2)
    x = m.p

    def stage(x, u):
        return 0.05 * u**2 - _speed(x[1]) * ca.cos(x[1])

    for _ in range(50):
        u = m.var(1, -1, 1)
        x = m.shoot(lambda s: ca.vertcat(_speed(s[1]) * ca.sin(s[1]), u), x, 0.3, [-2, -1.4], [2, 1.4], [0, 0.3])
        m.cost += stage(x, u)
    first = lambda rng: rng.uniform([-1, 0.5], [0.5, 0.9])  # noqa: E731
    return Loop(m.case(), first, lambda _, x: (x[1:3], float(stage(x[1:3], x[0]))), 1e-4, 120)


def _speed(heading):
    return 1.1 - ca.exp(-4 * heading**2)


ALL = {f.__name__: f for f in (car, swing_up, fed_batch, tacking)}
