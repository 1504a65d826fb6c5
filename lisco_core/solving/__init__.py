"""Solving without torch: compiled stages, IPOPT as the last resort, and the certificate."""

from lisco_core.results.answer import Answer, Certificate
from lisco_core.solving.model import Model
from lisco_core.solving.solver import Solver, warm_up

__all__ = ["Answer", "Certificate", "Model", "Solver", "warm_up"]
