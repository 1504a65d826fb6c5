"""The implicit step of an MPC problem: collocation at Radau points, which is stable however stiff the dynamics are.

In each substep the states are a polynomial whose slope equals the dynamics at every point. The last point of a
time step is the next state itself, so only the points before it are further variables.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.problems.forms.assembly import Box, Constraint
from lisco_core.problems.forms.horizon import Horizon, rows, zero
from lisco_core.problems.language.algebra import Symbolic, Value, column

_DEFAULT_POINTS = 3


class Collocation:
    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self.assembly = horizon, horizon.assembly
        document = self.assembly.document
        self.degree, self.substeps = document.collocation_points or _DEFAULT_POINTS, document.substeps or 1
        self.points = self.degree * self.substeps  # in one time step
        self.count = self.points * len(horizon.steps)
        self.at_points: dict[str, Symbolic] = {}
        self._radau = ca.collocation_points(self.degree, "radau")

    def add_variables(self, add: Callable[[str, str, Box], Symbolic]) -> None:
        """States are free between the steps, as they are under RK4. Algebraic variables keep their bounds."""
        document, steps = self.assembly.document, len(self.horizon.steps)
        for name in sorted(document.states):
            path, guess = self.assembly.variables[name]
            following = rows(path, range(1, steps + 1))
            self.at_points[name] = following
            if self.points == 1:
                continue
            self.assembly.budget.add_unknowns("substeps", 2 * (self.points - 1) * following.size)
            times = (np.add.outer(np.arange(self.substeps), self._radau).ravel() / self.substeps)[:-1, None]
            ends = guess.value.reshape(steps + 1, 1, -1)
            initial = (ends[:-1] + times * (ends[1:] - ends[:-1])).reshape(-1, *path.shape[1:])
            free = np.full(initial.shape, np.inf)
            inner = add(f"states.{name}", f"{name}_collocation", Box(-free, free, initial))
            entries = None if self.assembly.rehearsal else ca.vec(ca.vertcat(*map(self._by_step, (inner, following))))
            self.at_points[name] = Symbolic((self.count, *path.shape[1:]), entries)
        for name in sorted(document.algebraic):
            path, box = self.assembly.variables[name]
            self.assembly.budget.add_unknowns("substeps", self.points * path.size)
            repeated = Box(*(np.repeat(part, self.points, axis=0) for part in box))
            self.at_points[name] = add(f"algebraic.{name}", f"{name}_collocation", repeated)

    def constraints(
        self, rates: Mapping[str, Value], step: Value, equations: Mapping[str, Value]
    ) -> Iterator[tuple[str, Constraint]]:
        steps = np.repeat(self.horizon.steps, self.points).tolist()
        lengths, *values = self.horizon.at(steps, [step, *rates.values(), *equations.values()], self.at_points)
        for name, slopes in zip(rates, values, strict=False):
            self.assembly.budget.spend_at("substeps", 3 * (self.degree + 1) * slopes.size)
            inner, last = (None, None) if self.assembly.rehearsal else self._defects(name, slopes, lengths)
            if self.points > 1:
                shape = (self.count - len(self.horizon.steps), *slopes.shape[1:])
                yield f"{name}_collocation", zero(Symbolic(shape, inner))
            yield f"{name}_dynamics", zero(Symbolic((len(self.horizon.steps), *slopes.shape[1:]), last))
        for name, residuals in zip(equations, values[len(rates) :], strict=True):
            yield f"{name}_collocation", zero(residuals)

    def _by_step(self, value: Value) -> Any:
        return ca.reshape(column(value), -1, len(self.horizon.steps))

    def _defects(self, name: str, slopes: Value, lengths: Value) -> tuple[Any, Any]:
        """The polynomial's slope less the dynamics, in the state's units: at the inner points, and at the last."""
        width, degree = slopes.size // self.count, self.degree
        first = ca.reshape(self.horizon.paths[name].column, width, -1)[:, 0]
        states = ca.horzcat(first, ca.reshape(self.at_points[name].column, width, -1))
        moves = ca.reshape(column(slopes), width, -1) * ca.repmat(column(lengths).T / self.substeps, width, 1)
        weights = ca.collocation_coeff(self._radau)[0].full()[1:]  # of point i in the slope at point j
        scale = weights[-1, -1]  # leaves the next state with the factor 1
        starts = np.arange(0, self.count, degree)  # of the substeps
        rises = [states[:, starts + i + 1] - states[:, starts] for i in range(degree)]
        defects = [
            sum(weights[i, j] / scale * rises[i] for i in range(degree)) - moves[:, starts + j] / scale
            for j in range(degree)
        ]
        by_step = ca.reshape(ca.vertcat(*defects), -1, len(self.horizon.steps))
        inner, last = ca.vertsplit(by_step, [0, by_step.size1() - width, by_step.size1()])
        return ca.vec(inner), ca.vec(last)
