"""Expands the short form of model predictive control by multiple shooting.

The expressions are evaluated once, on the symbols of a single stage, and then mapped over the horizon.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.document import Parameter, Variable
from lisco_core.problems.forms.assembly import Assembly, Box, Constraint, check_distinct
from lisco_core.problems.language.algebra import Shape, Symbolic, Value, broadcast, column, reshape
from lisco_core.problems.language.expressions import Scope, Source, Unavailable
from lisco_core.problems.messages import shape_text, unknown
from lisco_core.problems.nlp import Stages

_RK4_OPERATIONS = 13  # for each state, beside the four evaluations of the dynamics


class Shooting:
    def __init__(self, assembly: Assembly, source: Source) -> None:
        self.assembly, self.source, self.document = assembly, source, assembly.document
        self.horizon = self.document.horizon or 0
        self.owners = check_distinct(self.document, ("states", "controls", "parameters", "constants", "definitions"))
        self.constraint_owners = check_distinct(self.document, ("constraints", "terminal_constraints"))
        self.stage: dict[str, Symbolic] = {}  # a stand-in, at one stage, for each name in expressions
        self.paths: dict[str, Symbolic] = {}  # the rows over time of those that change
        self.variable_steps: dict[str, range] = {}
        self.constraint_steps: dict[str, range] = {}
        self.costs: list[Value] = []

    def expand(self) -> None:
        self._check_names()
        for name, state in sorted(self.document.states.items()):
            self._add_state(name, state)
        delayed = {step.detail for _, step in self.source.steps("previous")}
        for name, control in sorted(self.document.controls.items()):
            self._add_control(name, control, name in delayed)
        for name, parameter in sorted(self.document.parameters.items()):
            if name not in self.assembly.parameters:
                self._add_parameter(name, parameter)
        self._add_stages()
        self._add_end()
        if not self.assembly.rehearsal:
            self.assembly.objective = Symbolic((), ca.sum1(ca.vertcat(*map(column, self.costs))))
            self.assembly.stages = None if delayed else self._stages()

    def _check_names(self) -> None:
        states = self.document.states
        for name in sorted(self.document.dynamics.keys() - states.keys()):
            raise InvalidInputError.at(f"dynamics.{name}", unknown("state", name, states))
        for name in sorted(states.keys() - self.document.dynamics.keys()):
            raise InvalidInputError.at("dynamics", f"the state {name} needs an entry here")
        for name in sorted(self.document.soft):
            if name in states and name in self.constraint_owners:
                raise InvalidInputError.at(f"soft.{name}", "both a state and a constraint have this name")
            if name not in states and name not in self.constraint_owners:
                known = unknown("name", name, [*states, *self.constraint_owners])
                raise InvalidInputError.at(f"soft.{name}", f"only states and constraints can be soft: {known}")

    def _box(self, field: str, variable: Variable, rows: int) -> Box:
        if len(variable.shape) > 1:
            raise InvalidInputError.at(f"{field}.shape", "states and controls are scalars or vectors")
        return self.assembly.variable_box(field, variable, (rows, *variable.shape))

    def _add_path(self, name: str, path: Symbolic) -> None:
        self.paths[name] = path
        self.stage[name] = self.assembly.symbol(name, path.shape[1:])

    def _add_state(self, name: str, state: Variable) -> None:
        field, steps = f"states.{name}", range(self.horizon + 1)
        box = self._box(field, state, len(steps))
        lower, upper = box.lower.copy(), box.upper.copy()
        free = slice(None) if name in self.document.soft else slice(1)
        lower[free], upper[free] = -np.inf, np.inf
        path = self.assembly.add_variable(field, name, Box(lower, upper, box.value))
        self.variable_steps[name] = steps
        self._add_path(name, path)
        self.assembly.budget.add_unknowns(field, path.size)  # the multipliers of the start and the dynamics
        start = self._add_measurement(f"{name}_init", box)
        first = reshape(_rows(path, steps[:1]), start.shape)
        self._add_generated(f"{name}_initial", _equal(first, start), steps[:1])
        if name in self.document.soft:
            bounds = Constraint(box.lower[1:], _rows(path, steps[1:]), box.upper[1:])
            self.assembly.budget.add_unknowns(field, bounds.multipliers())
            self._add_generated(f"{name}_bounds", self._softened(name, bounds, steps[1:]), steps[1:])

    def _add_control(self, name: str, control: Variable, is_delayed: bool) -> None:
        box = self._box(f"controls.{name}", control, self.horizon)
        path = self.assembly.add_variable(f"controls.{name}", name, box)
        self.variable_steps[name] = range(self.horizon)
        self._add_path(name, path)
        if is_delayed:
            before = self._add_measurement(f"{name}_previous", box)
            entries = None if self.assembly.rehearsal else ca.vertcat(before.column, path.column)
            self._add_path(f"previous({name})", Symbolic((self.horizon + 1, *before.shape), entries))

    def _add_measurement(self, name: str, box: Box) -> Symbolic:
        """The parameter that a state or a delayed control brings. Its range defaults to the bounds."""
        if self.owners.get(name, "parameters") != "parameters":
            raise InvalidInputError.at(f"{self.owners[name]}.{name}", "this name is kept for a parameter")
        shape = box.value.shape[1:]
        parameter = self.document.parameters.get(name, Parameter())
        if parameter.per_stage or tuple(parameter.shape) not in ((), shape):
            raise InvalidInputError.at(
                f"parameters.{name}", f"this parameter has shape {shape_text(shape)} and is not per_stage"
            )
        lower, upper = (np.where(np.isfinite(side[0]), side[0], np.nan) for side in (box.lower, box.upper))
        self.stage[name] = self.assembly.add_parameter(name, parameter, shape, lower, upper)
        return self.stage[name]

    def _add_parameter(self, name: str, parameter: Parameter) -> None:
        shape = tuple(parameter.shape)
        if not parameter.per_stage:
            self.stage[name] = self.assembly.add_parameter(name, parameter, shape)
        elif len(shape) > 1:
            raise InvalidInputError.at(
                f"parameters.{name}.shape",
                "give the shape of one stage, [] or [n]; the rows are added for you",
            )
        else:
            self._add_path(name, self.assembly.add_parameter(name, parameter, (self.horizon + 1, *shape)))

    def _add_generated(self, name: str, constraint: Constraint, steps: range) -> None:
        if name in self.constraint_owners:
            raise InvalidInputError.at(
                f"{self.constraint_owners[name]}.{name}", "this name is kept for a generated constraint"
            )
        self.assembly.constraints[name], self.constraint_steps[name] = constraint, steps

    def _add_stages(self) -> None:
        assembly, steps = self.assembly, range(self.horizon)
        scope = Scope(self.source, assembly.budget, assembly.constants | self.stage)
        values = self._next_states(scope)
        assembly.budget.repeats = self.horizon
        values["stage_cost"] = scope.scalar("stage_cost")
        constraints = {
            name: assembly.read_constraint(scope, f"constraints.{name}", copies=self.horizon)
            for name in sorted(self.document.constraints)
        }
        assembly.budget.repeats = 1
        scope.define(sorted(self.source.definitions))  # so that a mistake in an unused one is reported too
        mapped = iter(self._at(steps, [*values.values(), *(side for c in constraints.values() for side in c)]))
        for name in sorted(self.document.states):
            following = _rows(self.paths[name], range(1, self.horizon + 1))
            self._add_generated(f"{name}_dynamics", _equal(following, next(mapped)), steps)
        self.costs.append(next(mapped))
        for name, one in constraints.items():
            constraint = self._spare_measured_state(one, Constraint(next(mapped), next(mapped), next(mapped)))
            assembly.constraints[name] = self._softened(name, constraint, steps)
            self.constraint_steps[name] = steps

    def _add_end(self) -> None:
        assembly, steps = self.assembly, range(self.horizon, self.horizon + 1)
        absent = {
            name: Unavailable(f"terminal expressions cannot use the control {name}: the last step has none")
            for name in self.document.controls
        }
        scope = Scope(self.source, assembly.budget, {**assembly.constants, **self.stage, **absent})
        values = [scope.scalar("terminal_cost")]
        names = sorted(self.document.terminal_constraints)
        for name in names:
            values += assembly.read_constraint(scope, f"terminal_constraints.{name}")
        mapped = (reshape(rows, one.shape) for rows, one in zip(self._at(steps, values), values, strict=True))
        self.costs.append(next(mapped))
        for name in names:
            constraint = Constraint(next(mapped), next(mapped), next(mapped))
            assembly.constraints[name] = self._softened(name, constraint, steps)
            self.constraint_steps[name] = steps

    def _next_states(self, scope: Scope) -> dict[str, Value]:
        document, budget = self.document, self.assembly.budget
        substeps = document.substeps or 1
        budget.repeats = self.horizon * (1 if document.time_step is None else 4 * substeps)
        values = {
            f"dynamics.{name}": _fitted(name, scope.evaluate(f"dynamics.{name}")[0], self.stage[name].shape)
            for name in sorted(document.states)
        }
        if document.time_step is None:
            return values
        sizes = [value.size for value in values.values()]
        budget.spend_at("substeps", _RK4_OPERATIONS * sum(sizes) * substeps * self.horizon)
        if self.assembly.rehearsal:
            return {field: Symbolic(value.shape, None) for field, value in values.items()}
        x = ca.vertcat(*(self.stage[name].column for name in sorted(document.states)))
        held = ca.vertcat(*(s.column for name, s in self.stage.items() if name not in document.states))
        slope = ca.Function("slope", [x, held], [ca.vertcat(ca.SX(0, 1), *map(column, values.values()))])
        h = document.time_step / substeps
        for _ in range(substeps):
            k1 = slope(x, held)
            k2 = slope(x + h / 2 * k1, held)
            k3 = slope(x + h / 2 * k2, held)
            k4 = slope(x + h * k3, held)
            x = x + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        parts = ca.vertsplit(x, np.cumsum([0, *sizes]).tolist())
        return {field: Symbolic(v.shape, part) for (field, v), part in zip(values.items(), parts, strict=True)}

    def _at(self, steps: range, values: list[Value]) -> list[Value]:
        """Each value of the single stage at all these steps, with time as its first axis."""
        symbolic = [value.column for value in values if isinstance(value, Symbolic)]
        results: Any = [None] * len(symbolic)
        if symbolic and not self.assembly.rehearsal:
            # Only what changes is an input; the parameters stay in the expressions as they are.
            names = [name for name, path in self.paths.items() if path.shape[0] >= steps.stop]
            inputs = [self.stage[name].column for name in names]
            stage = ca.Function("stage", inputs, symbolic, {"allow_free": True})
            columns = [ca.reshape(_rows(self.paths[name], steps).column, -1, len(steps)) for name in names]
            results = [ca.vec(result) for result in stage.call(columns)]
        results = iter(results)
        return [
            Symbolic((len(steps), *value.shape), next(results))
            if isinstance(value, Symbolic)
            else np.broadcast_to(value, (len(steps), *value.shape))
            for value in values
        ]

    def _spare_measured_state(self, one: Constraint, every: Constraint) -> Constraint:
        """Lifts, at step 0, the entries that depend on states but on no control: nothing can move them."""
        if self.assembly.rehearsal:
            return every
        sides = ca.horzcat(ca.SX(one.body.size, 0), *map(column, one))

        def depends(names: Mapping[str, Variable]) -> Any:
            symbols = ca.vertcat(*(self.stage[name].column for name in names))
            return np.reshape(ca.which_depends(ca.vec(sides), symbols, 1, True), (3, -1)).any(axis=0)

        fixed = np.flatnonzero(depends(self.document.states) & ~depends(self.document.controls)).tolist()
        fillers = (-np.inf, 0.0, np.inf)
        return Constraint(*(_filled(side, fixed, filler) for side, filler in zip(every, fillers, strict=True)))

    def _softened(self, name: str, constraint: Constraint, steps: range) -> Constraint:
        """low ≤ body + s_lower − s_upper ≤ high, at the cost weight · (s + s²) for each slack s ≥ 0.

        The linear term keeps a slack at zero while the weight exceeds the hard constraint's multiplier. The
        quadratic term gives the slack curvature, which Newton's method and the learned steps need.
        """
        if name not in self.document.soft:
            return constraint
        field, (low, body, high) = f"soft.{name}", constraint
        sides = [
            (f"{name}_slack_{side}", sign)
            for side, limit, sign in (("lower", low, 1), ("upper", high, -1))
            if isinstance(limit, Symbolic) or np.isfinite(limit).any()
        ]
        if not sides and name in self.document.states:
            raise InvalidInputError.at(field, f"the state {name} has no bounds to relax")
        for slack_name, sign in sides:
            if slack_name in self.owners:
                raise InvalidInputError.at(f"{self.owners[slack_name]}.{slack_name}", "this name is kept for a slack")
            box = self.assembly.variable_box(field, Variable(lower=0), body.shape)
            slack = self.assembly.add_variable(field, slack_name, box).column
            self.variable_steps[slack_name] = steps
            if not self.assembly.rehearsal:
                body = Symbolic(body.shape, column(body) + slack if sign > 0 else column(body) - slack)
                self.costs.append(Symbolic((), self.document.soft[name] * ca.sum1(slack + slack**2)))
        return Constraint(low, body, high)

    def _stages(self) -> Stages:
        variables = {name: symbol.size for name, (symbol, _) in sorted(self.assembly.variables.items())}
        rows = {name: c.body.size for name, c in sorted(self.assembly.constraints.items())}
        dynamics = {f"{name}_dynamics" for name in self.document.states}

        def over_time(sizes: dict[str, int], steps: dict[str, range]) -> Any:
            return np.concatenate([np.repeat(steps[n], size // len(steps[n])) for n, size in sizes.items()])

        return Stages(
            of_variable=over_time(variables, self.variable_steps),
            is_state=np.repeat([name in self.document.states for name in variables], list(variables.values())),
            of_constraint=over_time(rows, self.constraint_steps),
            is_dynamics=np.repeat([name in dynamics for name in rows], list(rows.values())),
        )


def _rows(path: Symbolic, steps: range) -> Symbolic:
    width = path.size // path.shape[0]
    entries = None if path.column is None else path.column[steps.start * width : steps.stop * width]
    return Symbolic((len(steps), *path.shape[1:]), entries)


def _equal(left: Value, right: Value) -> Constraint:
    difference = None if column(left) is None else column(left) - column(right)
    return Constraint(np.zeros(left.shape), Symbolic(left.shape, difference), np.zeros(left.shape))


def _fitted(state: str, value: Value, shape: Shape) -> Value:
    if value.size == 1:
        return broadcast(reshape(value, ()), shape)
    if value.shape != shape:
        raise InvalidInputError.at(
            f"dynamics.{state}", f"has shape {shape_text(value.shape)}, but the state has {shape_text(shape)}"
        )
    return value


def _filled(value: Value, places: list[int], filler: float) -> Value:
    if not places:
        return value
    if isinstance(value, Symbolic):
        entries = ca.SX(value.column)
        entries[places] = filler
        return Symbolic(value.shape, entries)
    array = np.array(value)
    array.flat[places] = filler
    return array
