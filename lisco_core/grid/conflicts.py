"""Why a case is infeasible, in the names of the grid's elements."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.grid.case import Case
from lisco_core.grid.formulation import formulate
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.registry.loading import load
from lisco_core.results.answer import Answer

# For each variable and constraint: its words, the kind of element, and the constant that lists which ones it has.
_ENTRIES = {
    "va": ("the angle at {}", "bus", None),
    "vm": ("the voltage at {}", "bus", None),
    "active_balance": ("the active power balance at {}", "bus", None),
    "reactive_balance": ("the reactive power balance at {}", "bus", None),
    "rating_from": ("the rating of {} (from end)", "branch", "rated"),
    "rating_to": ("the rating of {} (to end)", "branch", "rated"),
    "angle_difference": ("the angle limit of {}", "branch", "limited"),
    "power_factor": ("the power factor of {}", "gen", "loads"),
    "dc_line": ("the losses at {}", "gen", "dc_from"),
}
for _power, _kind in (("pg", "active"), ("qg", "reactive")):
    _ENTRIES[_power] = f"the {_kind} power of {{}}", "gen", None
    for _side, _words in (("fixed", "fixed value"), ("lower", "lower bound"), ("upper", "upper bound")):
        _ENTRIES[f"{_power}_{_side}"] = f"the {_words} of the {_kind} power of {{}}", "gen", f"{_power}_{_side}_gens"

_ENTRY = re.compile(rf"\b({'|'.join(_ENTRIES)})\[(\d+)\]")
_NETWORK_LIMITS = "rating_from", "rating_to", "angle_difference"
_GENERATOR_LIMITS = "pg_upper", "pg_lower", "qg_upper", "qg_lower"
_BINDING = 1e-3  # the least multiplier of a limit that is named
_NAMED = 2  # of each kind
_MOST_STEPS = 150


class Wording:
    def __init__(self, case: Case, document: dict[str, Any]) -> None:
        self._names = {"bus": case.bus_names, "gen": case.gen_names, "branch": case.branch_names}
        self._constants = document["constants"]

    def __call__(self, message: str) -> str:
        return _ENTRY.sub(self._words, message)

    def _words(self, match: re.Match[str]) -> str:
        words, kind, listed = _ENTRIES[match[1]]
        entry = self._constants[listed][int(match[2])] if listed else match[2]
        return words.format(self._names[kind][int(entry)])


class LeastShedding:
    """Finds the least load that must go unserved. That takes one solve, where a search for a feasible point takes many.

    A certified minimum above zero is local evidence of infeasibility, and its multipliers show the limits in conflict.
    """

    def __init__(self, case: Case, vary: Collection[str]) -> None:
        free = replace(case, polynomials=0 * case.polynomials, segments=case.segments[:0])
        document = formulate(free, set(vary) - {"price"}, shed_price=1)
        self._solver, self._wording = load(document), Wording(case, document)
        self._noise = 10 * DEFAULT_TOLERANCE * (1 + case.loaded[0].sum())  # what complementarity leaves of a zero

    def conflicts(self, values: dict[str, Array], threads: int | None) -> list[str | None]:
        """For each row a reason, or None if it shows no conflict."""
        given = {name: values[name] for name in self._solver.parameter_names}
        answers = self._solver.solve_batch(given, threads=threads, method="newton", max_iterations=_MOST_STEPS)
        return [self._reason(a) if a.status == "solved" and a.objective > self._noise else None for a in answers]

    def _reason(self, answer: Answer) -> str:
        assert answer.dual is not None
        duals, limits = answer.dual["constraints"] | answer.dual["bounds"], []
        for name in (*_NETWORK_LIMITS, "vm", "pg", "qg", *_GENERATOR_LIMITS):
            dual = duals.get(name, np.empty(0))
            for entry in np.argsort(-abs(dual))[: min(_NAMED, np.count_nonzero(abs(dual) > _BINDING))]:
                side = f"the {'upper' if dual[entry] > 0 else 'lower'} bound of " * (name in answer.dual["bounds"])
                limits.append(f"{side}{name}[{entry}]")
        named = f" In conflict: {self._wording(', '.join(limits))}." * bool(limits)
        return f"At least {answer.objective:.3g} MW of load must be shed (a local minimum).{named}"
