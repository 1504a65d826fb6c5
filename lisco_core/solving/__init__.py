"""Solving without torch: compiled stages, IPOPT as the last resort, and the certificate."""

import sys

from lisco_core.results import answer, report
from lisco_core.results.answer import Answer, Certificate
from lisco_core.solving.model import Model
from lisco_core.solving.solver import Solver, warm_up

__all__ = ["Answer", "Certificate", "Model", "Solver", "warm_up"]

# The pickles of earlier releases name these modules.
sys.modules.update({f"{__name__}.answer": answer, f"{__name__}.reading": answer, f"{__name__}.report": report})
