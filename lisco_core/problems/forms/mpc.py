"""Expands the short form of model predictive control by multiple shooting.

The expressions are evaluated once, on the symbols of a single stage, and then mapped over the horizon.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.document import Parameter, Variable
from lisco_core.problems.forms import explicit, guesses
from lisco_core.problems.forms.assembly import Assembly, Box, Constraint, check_distinct
from lisco_core.problems.forms.collocation import Collocation
from lisco_core.problems.forms.horizon import Horizon, equal, rows, zero
from lisco_core.problems.forms.redundant_rows import RedundantRows
from lisco_core.problems.language.algebra import Shape, Symbolic, Value, broadcast, column, reshape
from lisco_core.problems.language.expressions import Scope, Unavailable
from lisco_core.problems.messages import shape_text, unknown
from lisco_core.problems.nlp import Stages
from lisco_core.problems.symbolic import as_written


class Shooting:
    def __init__(self, assembly: Assembly) -> None:
        self.assembly, self.document = assembly, assembly.document
        self.horizon = Horizon(assembly)
        self.steps, self.stage = self.horizon.steps, self.horizon.stage
        self.owners = assembly.check_names("states", "controls", "algebraic")
        self.constraint_owners = check_distinct(self.document, ("constraints", "terminal_constraints", "equations"))
        self.variable_steps: dict[str, range] = {}
        self.constraint_steps: dict[str, range] = {}
        self.costs: list[Value] = []
        is_implicit = self.document.integrator == "collocation" or self.document.collocation_points
        has_points = self.document.time_step is not None and (is_implicit or self.document.algebraic)
        self.collocation = Collocation(self.horizon) if has_points else None

    def expand(self) -> None:
        assembly, document = self.assembly, self.document
        self._check_names()
        for name, state in sorted(document.states.items()):
            self._add_state(name, state)
        delayed = assembly.library.source.delayed()
        for name, control in sorted(document.controls.items()):
            self._add_control(name, control, name in delayed)
        for name, variable in sorted(document.algebraic.items()):
            box = self._box(f"algebraic.{name}", variable, len(self.steps))
            self.horizon.add_path(name, assembly.add_variable(f"algebraic.{name}", name, box))
            self.variable_steps[name] = self.steps
        self.stage.update(assembly.add_variables())
        for name, parameter in sorted(document.parameters.items()):
            if name not in assembly.parameters:
                self._add_parameter(name, parameter)
        if self.collocation:
            self.collocation.add_variables(self._add_generated_variable)
        step = self._time_step()
        self._add_stages(step)
        self._add_end(step)
        written = {name: self._guess(name, field) for name, field in document.guess_fields().items()}
        if not assembly.shape_pass:
            assembly.guesses = self.collocation.guesses(written) if self.collocation else [written]
        if not assembly.shape_pass:
            with as_written():
                assembly.objective = Symbolic((), ca.sum1(ca.SX(ca.vertcat(*map(column, self.costs)))))
            is_held = (document.control_horizon or len(self.steps)) < len(self.steps)
            ties_stages = delayed or is_held or document.variables or self.collocation
            assembly.stages = None if ties_stages else self._stages()

    def _check_names(self) -> None:
        states = self.document.states
        for name in sorted(self.document.dynamics.keys() - states.keys()):
            raise InvalidInputError.at(f"dynamics.{name}", unknown("state", name, states))
        for name in sorted(states.keys() - self.document.dynamics.keys()):
            raise InvalidInputError.at("dynamics", f"the state {name} needs an entry here")
        for name in sorted(self.document.soft):
            if name in states and name in self.constraint_owners:
                raise InvalidInputError.at(f"soft.{name}", "both a state and a constraint have this name")
            if name not in states and self.constraint_owners.get(name, "equations") == "equations":
                known = unknown(
                    "name", name, [*states, *self.constraint_owners.keys() - self.document.equations.keys()]
                )
                raise InvalidInputError.at(f"soft.{name}", f"only states and constraints can be soft: {known}")

    def _box(self, field: str, variable: Variable, count: int) -> Box:
        if len(variable.shape) > 1:
            raise InvalidInputError.at(
                f"{field}.shape", "states, controls and algebraic variables are scalars or vectors"
            )
        return self.assembly.variable_box(field, variable, (count, *variable.shape))

    def _add_state(self, name: str, state: Variable) -> None:
        field, steps = f"states.{name}", range(self.steps.stop + 1)
        box = self._box(field, state, len(steps))
        lower, upper = box.lower.copy(), box.upper.copy()
        free = slice(None) if name in self.document.soft else slice(1)
        lower[free], upper[free] = -np.inf, np.inf
        path = self.assembly.add_variable(field, name, Box(lower, upper, box.value))
        self.variable_steps[name] = steps
        self.horizon.add_path(name, path)
        self.assembly.budget.add_unknowns(field, path.size)  # the multipliers of the start and the dynamics
        start = self._add_measurement(f"{name}_init", box)
        first = Symbolic(start.shape, rows(path, steps[:1]).column)
        self._add_generated(f"{name}_initial", equal(first, start), steps[:1])
        if name in self.document.soft:
            bounds = Constraint(box.lower[1:], rows(path, steps[1:]), box.upper[1:])
            self.assembly.budget.add_unknowns(field, bounds.multipliers())
            self._add_generated(f"{name}_bounds", self._softened(name, bounds, steps[1:]), steps[1:])

    def _add_control(self, name: str, control: Variable, is_delayed: bool) -> None:
        moves = self.document.control_horizon or len(self.steps)
        box = self._box(f"controls.{name}", control, moves)
        chosen = self.assembly.add_variable(f"controls.{name}", name, box)
        self.variable_steps[name] = range(moves)
        self.assembly.budget.spend_at("control_horizon", (len(self.steps) - moves) * chosen.size // moves)
        path = rows(chosen, [min(step, moves - 1) for step in self.steps])
        self.horizon.add_path(name, path)
        if is_delayed:
            before = self._add_measurement(f"{name}_previous", box)
            entries = None if self.assembly.shape_pass else ca.vertcat(before.column, path.column)
            self.horizon.add_path(f"previous({name})", Symbolic((len(self.steps) + 1, *before.shape), entries))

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
            shape = (len(self.steps) + 1, *shape)
            padded = {key: _padded(getattr(parameter, key), shape) for key in ("lower", "upper", "default")}
            self.horizon.add_path(name, self.assembly.add_parameter(name, parameter.model_copy(update=padded), shape))

    def _add_generated_variable(self, field: str, name: str, box: Box) -> Symbolic:
        if name in self.owners:
            raise InvalidInputError.at(f"{self.owners[name]}.{name}", "this name is kept for a generated variable")
        return self.assembly.add_variable(field, name, box)

    def _add_generated(self, name: str, constraint: Constraint, steps: range) -> None:
        if name in self.constraint_owners:
            raise InvalidInputError.at(
                f"{self.constraint_owners[name]}.{name}", "this name is kept for a generated constraint"
            )
        if name in self.assembly.constraints:
            raise InvalidInputError.at("equations", f"an equation has a state's name, so there would be two of {name}")
        self.assembly.constraints[name], self.constraint_steps[name] = constraint, steps

    def _scope(self, step: Value | Unavailable | None, absent: Sequence[str] = (), reason: str = "") -> Scope:
        """The names of a stage. ``time_step`` is one of them unless the document has a use of its own for it."""
        names: dict[str, Value | Unavailable] = {**self.stage}
        if step is not None and "time_step" not in self.owners:
            names["time_step"] = step
        for name in absent:
            kind = {"states": "state", "controls": "control", "algebraic": "algebraic variable"}[self.owners[name]]
            names[name] = Unavailable(reason.format(f"the {kind} {name}"))
        return self.assembly.scope(names)

    def _time_step(self) -> Value | None:
        """The length of the step at a single stage."""
        given, count = self.document.time_step, len(self.steps)
        if given is None:
            return None
        step: Value
        if isinstance(given, str):
            moving = [*self.document.states, *self.document.algebraic]
            scope = self._scope(Unavailable("time_step cannot use itself"), moving, "time_step cannot use {}")
            self.assembly.budget.repeats = count
            [step] = scope.evaluate("time_step")
            self.assembly.budget.repeats = 1
        else:
            step = np.array(given)
        if not isinstance(step, Symbolic) and np.any(step <= 0):
            raise InvalidInputError.at("time_step", f"must be greater than 0, but is {step.min()}")
        if step.size == 1:
            return reshape(step, ())
        if step.shape != (count,) or (isinstance(step, Symbolic) and self._varies(step)):
            raise InvalidInputError.at(
                "time_step",
                f"must be one number at each step, or a vector of all {count} that no stage's own values enter, "
                f"but has shape {shape_text(step.shape)}",
            )
        entries = None if self.assembly.shape_pass else ca.SX(column(step))
        self.horizon.add_path("time step", Symbolic((count,), entries))
        return self.stage["time step"]

    def _varies(self, value: Symbolic) -> bool:
        return value.column is not None and ca.depends_on(value.column, self.horizon.symbols([*self.horizon.paths]))

    def _add_stages(self, step: Value | None) -> None:
        assembly, document, steps, budget = self.assembly, self.document, self.steps, self.assembly.budget
        scope = assembly.whole_scope = self._scope(step)
        collocation, substeps = self.collocation, document.substeps or 1
        budget.repeats = len(steps) * (1 if step is None else collocation.points if collocation else 4 * substeps)
        spent = budget.operations - budget.folded
        dynamics = {
            name: _fitted(name, scope.evaluate(f"dynamics.{name}")[0], self.stage[name].shape)
            for name in sorted(document.states)
        }
        operations = (budget.operations - budget.folded - spent) // budget.repeats
        equations = self._equations(scope)
        if collocation and step is not None:
            for name, constraint in collocation.constraints(dynamics, step, equations):
                self._add_generated(name, constraint, steps)
            if not assembly.shape_pass:
                assembly.step_check = collocation.check(dynamics, step, equations)
            dynamics = {}
        elif step is not None:
            dynamics = self._explicit_step(dynamics, step, operations)
        budget.repeats = len(steps)
        cost = scope.scalar("stage_cost")
        constraints = {
            name: assembly.read_constraint(scope, f"constraints.{name}", copies=len(steps))
            for name in sorted(document.constraints)
        }
        budget.repeats = 1
        scope.check_unused()
        sides = [side for constraint in constraints.values() for side in constraint]
        mapped = iter(self.horizon.at(steps, [cost, *dynamics.values(), *equations.values(), *sides]))
        self.costs.append(next(mapped))
        for name in dynamics:
            following = rows(self.horizon.paths[name], range(1, steps.stop + 1))
            self._add_generated(f"{name}_dynamics", equal(following, next(mapped)), steps)
        for name in equations:
            assembly.constraints[name], self.constraint_steps[name] = zero(next(mapped)), steps
        redundant = None if assembly.shape_pass else RedundantRows(self.horizon, list(equations.values()))
        for name, one in constraints.items():
            every = Constraint(next(mapped), next(mapped), next(mapped))
            assembly.constraints[name] = self._softened(name, redundant(one, every) if redundant else every, steps)
            self.constraint_steps[name] = steps

    def _equations(self, scope: Scope) -> dict[str, Value]:
        """The left side less the right, of each."""
        copies = len(self.steps) + (self.collocation.count if self.collocation else 0)
        residuals = {}
        for name in sorted(self.document.equations):
            field = f"equations.{name}"
            if scope.source.programs[field].relations != ["=="]:
                raise InvalidInputError.at(field, "an equation is a == b; inequalities belong under constraints")
            residuals[name] = self.assembly.read_constraint(scope, field, copies).body
        given = sum(residual.size for residual in residuals.values())
        wanted = sum(self.stage[name].size for name in self.document.algebraic)
        if given != wanted:
            raise InvalidInputError.at(
                "equations",
                f"the algebraic variables have {wanted} entries and need as many here, but there are {given}",
            )
        return residuals

    def _explicit_step(self, rates: dict[str, Value], step: Value, operations: int) -> dict[str, Value]:
        sizes, substeps = [value.size for value in rates.values()], self.document.substeps or 1
        self.assembly.budget.spend_at("substeps", explicit.RK4_OPERATIONS * sum(sizes) * substeps * len(self.steps))
        if self.assembly.shape_pass:
            return {name: Symbolic(value.shape, None) for name, value in rates.items()}
        x, slope = self.horizon.symbols(list(rates)), ca.SX(ca.vertcat(*map(column, rates.values())))
        self.assembly.answer_warnings += explicit.warnings(self.horizon, slope, ca.SX(column(step)), operations)
        parts = ca.vertsplit(explicit.integrated(x, slope, column(step), substeps), np.cumsum([0, *sizes]).tolist())
        return {name: Symbolic(v.shape, part) for (name, v), part in zip(rates.items(), parts, strict=True)}

    def _add_end(self, step: Value | None) -> None:
        assembly, steps = self.assembly, range(self.steps.stop, self.steps.stop + 1)
        varies = Unavailable("terminal expressions cannot use a time_step that is not one fixed number")
        scope = self._scope(
            varies if isinstance(step, Symbolic) else step,
            [*self.document.controls, *self.document.algebraic],
            "terminal expressions cannot use {}: the last step has none",
        )
        values = [scope.scalar("terminal_cost")]
        names = sorted(self.document.terminal_constraints)
        for name in names:
            values += assembly.read_constraint(scope, f"terminal_constraints.{name}")
        mapped = (reshape(row, one.shape) for row, one in zip(self.horizon.at(steps, values), values, strict=True))
        self.costs.append(next(mapped))
        for name in names:
            constraint = Constraint(next(mapped), next(mapped), next(mapped))
            assembly.constraints[name] = self._softened(name, constraint, steps)
            self.constraint_steps[name] = steps

    def _guess(self, name: str, field: str) -> Any:
        """An ``initial`` that is an expression of one stage, at each step that its variable has."""
        steps = self.variable_steps.get(name)
        names: dict[str, Value | Unavailable] = {**self.stage, **guesses.circular(self.document)}
        for other, path in self.horizon.paths.items():
            if steps is None or path.shape[0] < len(steps) or not other.isidentifier():
                names[other] = Unavailable(f"the initial of {name} cannot use {other}, whose steps are not its own")
        self.assembly.budget.repeats = len(steps) if steps else 1
        value = guesses.read(self.assembly.scope(names), field, self.stage[name].shape)
        self.assembly.budget.repeats = 1
        return column(self.horizon.at(steps, [value])[0] if steps else value)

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
            box = self.assembly.variable_box(field, Variable(lower=0), body.shape)
            slack = self._add_generated_variable(field, slack_name, box).column
            self.variable_steps[slack_name] = steps
            if not self.assembly.shape_pass:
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


def _padded(given: Any, shape: Shape) -> Any:
    """A forecast with a row for each of the N steps holds its last row at step N."""
    is_short = isinstance(given, list) and np.ndim(given) == len(shape) and len(given) == shape[0] - 1
    return [*given, given[-1]] if is_short else given


def _fitted(state: str, value: Value, shape: Shape) -> Value:
    if value.size == 1:
        return broadcast(reshape(value, ()), shape)
    if value.shape != shape:
        raise InvalidInputError.at(
            f"dynamics.{state}", f"has shape {shape_text(value.shape)}, but the state has {shape_text(shape)}"
        )
    return value
