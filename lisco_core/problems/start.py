"""The numbers of a starting guess that follows the parameters."""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.problems.evaluator import Evaluator


class Start:
    """``column`` is the guess in p and w. It keeps the entries of w that are not NaN."""

    def __init__(self, w: ca.SX, p: ca.SX, column: ca.SX) -> None:
        self._completed = Evaluator(ca.vertcat(w, p), column)
        # With nothing given, little more is left than to copy parameters.
        self.cold = ca.cse(ca.substitute(column, w, ca.SX.nan(w.numel())))
        self._cold = Evaluator(p, self.cold)

    def __call__(self, p: NDArray[np.float64], given: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        return self._cold(p) if given is None else self._completed(np.concatenate([given, p]))
