"""The symbols of a single stage of an MPC problem, and their values over the horizon."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from lisco_core.problems.calls import Subroutine
from lisco_core.problems.forms.assembly import Assembly, Constraint
from lisco_core.problems.language.algebra import Symbolic, Value, column


class Horizon:
    def __init__(self, assembly: Assembly) -> None:
        self.assembly = assembly
        self.steps = range(assembly.document.horizon or 0)
        self.stage: dict[str, Symbolic] = {}  # a stand-in, at one stage, for each name in expressions
        self.paths: dict[str, Symbolic] = {}  # the rows over time of those that change

    def add_path(self, name: str, path: Symbolic) -> None:
        self.paths[name] = path
        self.stage[name] = self.assembly.symbol(name, path.shape[1:])

    def symbols(self, names: Sequence[str]) -> ca.SX:
        """The stand-ins as one column."""
        return ca.vertcat(ca.SX(0, 1), *(self.stage[name].column for name in names))

    def at(self, steps: Sequence[int], values: list[Value], given: Mapping[str, Symbolic] | None = None) -> list[Value]:
        """Each value of the single stage at all these steps, with time as its first axis.

        ``given`` has a row for each of the steps, in place of those of a path.
        """
        symbolic = [value for value in values if isinstance(value, Symbolic)]
        columns: list[ca.SX | None] = [None] * len(symbolic)
        if symbolic and not self.assembly.shape_pass:
            # Only what changes is an input; the parameters stay in the expressions as they are.
            paths = {n: rows(path, steps) for n, path in self.paths.items() if path.shape[0] > steps[-1]}
            paths.update(given or {})
            stage = Subroutine(self.symbols(list(paths)), ca.vertcat(*(value.column for value in symbolic)))
            results = stage(ca.vertcat(*(ca.reshape(path.column, -1, len(steps)) for path in paths.values())))
            ends = np.cumsum([0, *(value.size for value in symbolic)]).tolist()
            columns = [ca.vec(part) for part in ca.vertsplit(results, ends)]
        mapped = iter(columns)
        return [
            Symbolic((len(steps), *value.shape), next(mapped))
            if isinstance(value, Symbolic)
            else np.broadcast_to(value, (len(steps), *value.shape))
            for value in values
        ]


def rows(path: Symbolic, steps: Sequence[int]) -> Symbolic:
    shape = (len(steps), *path.shape[1:])
    if path.column is None or not steps:
        return Symbolic(shape, None if path.column is None else ca.SX(0, 1))
    return Symbolic(shape, ca.vec(ca.reshape(path.column, -1, path.shape[0])[:, list(steps)]))


def zero(value: Value) -> Constraint:
    return Constraint(np.zeros(value.shape), value, np.zeros(value.shape))


def equal(left: Symbolic, right: Value) -> Constraint:
    return zero(Symbolic(left.shape, None if left.column is None else left.column - column(right)))
