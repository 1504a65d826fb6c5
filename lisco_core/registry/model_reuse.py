"""When a new document may keep the model of the one before it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lisco_core.solving import Solver

_INCIDENTAL = ("lower", "upper", "default")


def is_same_program(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two stored documents differ at most in their description and their parameters' ranges and defaults."""
    return _program(one) == _program(other)


def _program(document: Mapping[str, Any]) -> dict[str, Any]:
    parameters = {
        name: {field: value for field, value in parameter.items() if field not in _INCIDENTAL}
        for name, parameter in document.get("parameters", {}).items()
    }
    # An MPC problem has these whether or not it lists them, which it does only to give them a range or a default.
    implied = [f"{name}_init" for name in document.get("states", ())]
    implied += [f"{name}_previous" for name in document.get("controls", ()) if f"previous({name})" in str(document)]
    for name in implied:
        parameters.pop(name, None)
    return {**document, "description": None, "parameters": parameters}


def uncovered_ranges(solver: Solver) -> list[str]:
    """A warning for each parameter whose range or default lies beyond what the solver's model was trained on."""
    if solver.model is None:
        return []
    nlp, arrays = solver.nlp, solver.model.arrays
    wanted = np.array([nlp.parameter_lower, nlp.parameter_upper, nlp.parameter_default])
    beyond = (wanted < arrays["p_lower"]) | (wanted > arrays["p_upper"])
    return [
        f"The model was kept, but it was not trained on the whole range of {block.name}. Train again to cover it."
        for block in nlp.parameters
        if beyond[:, block.span].any()
    ]
