"""Which entries of a stage's constraints are dropped at some steps, because no choice is left to meet them there."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, structural_rank

from lisco_core.errors import InvalidInputError
from lisco_core.problems.forms.assembly import Constraint
from lisco_core.problems.forms.horizon import Horizon
from lisco_core.problems.language.algebra import Symbolic, Value, column
from lisco_core.problems.nlp import take


class RedundantRows:
    def __init__(self, horizon: Horizon, equations: Sequence[Value]) -> None:
        document = horizon.assembly.document
        self._held_from = document.control_horizon or len(horizon.steps)
        self._controls = horizon.symbols([*document.controls])
        self._chosen = horizon.symbols([*document.controls, *document.variables])
        self._measured = horizon.symbols([*document.states])
        delayed = [name for name in horizon.paths if name.startswith("previous(")]
        self._delayed = horizon.symbols(delayed)
        self._moving = horizon.symbols([n for n in horizon.paths if n not in document.controls and n not in delayed])
        if equations:
            z, residuals = horizon.symbols([*document.algebraic]), ca.SX(ca.vertcat(*map(column, equations)))
            is_chosen = _follows(z, residuals, self._chosen)
            self._chosen = ca.vertcat(self._chosen, take(z, np.flatnonzero(is_chosen)))
            self._measured = ca.vertcat(self._measured, take(z, np.flatnonzero(~is_chosen)))

    def __call__(self, one: Constraint, every: Constraint) -> Constraint:
        """``one`` is the constraint at a single stage, and ``every`` at all of them."""
        sides = ca.vec(ca.horzcat(ca.SX(one.body.size, 0), *map(column, one)))

        def depends(symbols: Any) -> Any:
            return _depends(sides, symbols).reshape(3, -1).any(axis=0)

        dropped = np.zeros((every.body.shape[0], one.body.size), dtype=bool)
        dropped[0] = depends(self._measured) & ~depends(self._chosen)
        if self._held_from < len(dropped):
            # While the controls are held, a limit on them alone would only repeat itself.
            is_delayed = depends(self._delayed)
            repeats = (depends(self._controls) | is_delayed) & ~depends(self._moving)
            dropped[self._held_from] |= repeats & ~is_delayed
            dropped[self._held_from + 1 :] |= repeats
        places, fillers = np.flatnonzero(dropped).tolist(), (-np.inf, 0.0, np.inf)
        return Constraint(*(_filled(side, places, filler) for side, filler in zip(every, fillers, strict=True)))


def _depends(expressions: Any, symbols: Any) -> Any:
    if not symbols.numel():
        return np.zeros(expressions.numel(), dtype=bool)
    return np.array(ca.which_depends(expressions, symbols, 1, True), dtype=bool)


def _follows(z: Any, residuals: Any, symbols: Any) -> Any:
    """Which algebraic entries the equations tie to the symbols. Refuses equations that cannot fix them all."""
    rows, columns = ca.jacobian_sparsity(residuals, z).get_triplet()
    pattern = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(z.numel(), z.numel()))
    if structural_rank(pattern) < z.numel():
        raise InvalidInputError.at(
            "equations",
            "these do not fix every algebraic variable once the states and controls are known. Differentiate an "
            "equation on states alone by time, until an algebraic variable appears in it.",
        )
    group = connected_components(pattern.T @ pattern, directed=False)[1]
    return np.isin(group, group[pattern[np.flatnonzero(_depends(residuals, symbols))].indices])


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
