"""The implicit step of an MPC problem: collocation at Radau points, which is stable however stiff the dynamics are.

In each substep the states are a polynomial whose slope equals the dynamics at every point. The last point of a
time step is the next state itself, so only the points before it are further variables.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.problems.forms.assembly import Box, Constraint
from lisco_core.problems.forms.horizon import Horizon, rows, zero
from lisco_core.problems.language.algebra import Symbolic, Value, column
from lisco_core.problems.messages import shape_text
from lisco_core.problems.step_check import Dynamics, StepCheck, Substeps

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

    @property
    def _inner_times(self) -> Any:
        """Of the points before a step's end, as shares of the step."""
        return (np.add.outer(np.arange(self.substeps), self._radau).ravel() / self.substeps)[:-1]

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
            ends = guess.value.reshape(steps + 1, 1, -1)
            initial = (ends[:-1] + self._inner_times[:, None] * (ends[1:] - ends[:-1])).reshape(-1, *path.shape[1:])
            free = np.full(initial.shape, np.inf)
            inner = add(f"states.{name}", f"{name}_collocation", Box(-free, free, initial))
            entries = None if self.assembly.shape_pass else ca.vec(ca.vertcat(*map(self._by_step, (inner, following))))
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
            inner, last = (None, None) if self.assembly.shape_pass else self._defects(name, slopes, lengths)
            if self.points > 1:
                shape = (self.count - len(self.horizon.steps), *slopes.shape[1:])
                yield f"{name}_collocation", zero(Symbolic(shape, inner))
            yield f"{name}_dynamics", zero(Symbolic((len(self.horizon.steps), *slopes.shape[1:]), last))
        for name, residuals in zip(equations, values[len(rates) :], strict=True):
            yield f"{name}_collocation", zero(residuals)

    def guesses(self, written: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The rounds of guesses, around the ``written`` expressions. A far one may lead to a spurious root.

        A state starts at its measurement, and stays there unless it has an ``initial``. The points follow the steps.
        """
        document, variables = self.assembly.document, self.assembly.variables
        measured: dict[str, Any] = {}
        at_points = {}
        written = dict(written)
        for name, state in document.states.items():
            (path, box), first = variables[name], self.horizon.stage[f"{name}_init"].column
            guess = ca.SX(written.get(name, box.value.ravel()))
            guess[: first.numel()] = first
            if state.initial is None:
                guess = ca.repmat(first, path.shape[0], 1)
            (written if name in written else measured)[name] = guess
            if self.points > 1:
                ends = ca.reshape(path.column, -1, path.shape[0])
                between = (ends[:, :-1] + time * (ends[:, 1:] - ends[:, :-1]) for time in self._inner_times)
                at_points[f"{name}_collocation"] = ca.vec(ca.vertcat(*between))
        for name in document.algebraic:
            at_points[f"{name}_collocation"] = ca.vec(ca.repmat(self._by_step(variables[name][0]), self.points, 1))
        return [measured, written, at_points]

    def check(
        self, rates: Mapping[str, Value], step: Value, equations: Mapping[str, Value]
    ) -> Callable[[ca.SX, ca.SX], StepCheck]:
        horizon, degree, algebraic = self.horizon, self.degree, sorted(self.assembly.document.algebraic)
        x, z = horizon.symbols(list(rates)), horizon.symbols(algebraic)
        ode = ca.SX(ca.vertcat(*map(column, rates.values()))) * column(step) / self.substeps
        alg = ca.vertcat(ca.SX(0, 1), *map(column, equations.values()))
        others = ca.Function("others", [x, z], [ode, alg], {"allow_free": True}).free_sx()
        held = ca.vertcat(ca.SX(0, 1), *others)

        # An algebraic variable jumps with the controls, so a step begins with its own value and not the last point's.
        firsts = {}
        for name in (*rates, *algebraic):
            points = self._by_step(self.at_points[name])
            width = points.size1() // self.points
            own = rows(horizon.paths[name], horizon.steps)
            later = (points[(k - 1) * width : k * width, :] for k in range(degree, self.points, degree))
            firsts[name] = Symbolic(
                (self.count // degree, *own.shape[1:]), ca.vec(ca.vertcat(self._by_step(own), *later))
            )
        steps = np.repeat(horizon.steps, self.substeps).tolist()
        wanted: list[Value] = [Symbolic((part.numel(),), part) for part in (x, z, held, ode)]
        x0, z0, held0, moves = (
            ca.reshape(column(part), part.shape[1], len(steps)) for part in horizon.at(steps, wanted, firsts)
        )
        states = ca.vertcat(*(ca.reshape(self.at_points[name].column, -1, self.count) for name in rates))
        times = np.r_[0, self._radau]
        weights = np.linalg.inv(np.vander(times, increasing=True))[1, 1:]  # of each point in the slope at the start
        slope = sum(weight * (states[:, i::degree] - x0) for i, weight in enumerate(weights))
        substeps = Substeps(x0, z0, held0, states[:, degree - 1 :: degree], (moves - slope) / (degree + 1))
        names = [name + shape_text(i) * bool(i) for name, rate in rates.items() for i in np.ndindex(rate.shape)]
        dynamics = Dynamics(x, z, held, ode, alg)
        return partial(StepCheck, dynamics=dynamics, substeps=substeps, names=names, per_step=self.substeps)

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
