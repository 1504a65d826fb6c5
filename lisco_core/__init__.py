"""Certified solutions of parametric nonlinear programs.

    solver = lisco_core.load("double_integrator")
    answer = solver.solve({"x_init": [3, 1]})

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lisco_core.errors import InvalidInputError, LiscoError, LiscoWarning

if TYPE_CHECKING:
    from lisco_core.client import Client, UncertifiedError
    from lisco_core.dropin.solver import nlpsol
    from lisco_core.learning import layer, train
    from lisco_core.problems.importing.from_casadi import from_casadi
    from lisco_core.registry.loading import load
    from lisco_core.results.answer import Answer, Certificate
    from lisco_core.results.plots import plot
    from lisco_core.results.tables import to_csv, to_table
    from lisco_core.solving import Solver
    from lisco_core.sweeps.local import sweep

__version__ = "0.2.0"

__all__ = [
    "Answer",
    "Certificate",
    "Client",
    "InvalidInputError",
    "LiscoError",
    "LiscoWarning",
    "Solver",
    "UncertifiedError",
    "from_casadi",
    "layer",
    "load",
    "nlpsol",
    "plot",
    "sweep",
    "to_csv",
    "to_table",
    "train",
]

_HOMES = {
    "Answer": "results.answer",
    "Certificate": "results.answer",
    "Client": "client",
    "Solver": "solving.solver",
    "UncertifiedError": "client",
    "from_casadi": "problems.importing.from_casadi",
    "layer": "learning",
    "load": "registry.loading",
    "nlpsol": "dropin.solver",
    "plot": "results.plots",
    "sweep": "sweeps.local",
    "to_csv": "results.tables",
    "to_table": "results.tables",
    "train": "learning",
}


def __getattr__(name: str) -> Any:
    if name == "grid":
        return import_module("lisco_core.grid")
    if name not in _HOMES:
        raise AttributeError(f"module 'lisco_core' has no attribute {name!r}")
    return getattr(import_module(f"lisco_core.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
