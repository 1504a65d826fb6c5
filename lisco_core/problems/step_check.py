"""Whether the implicit steps of an answer follow the differential equation.

The equations of a step may have several roots, or none, and a certificate holds at any of them. Each substep goes
through up to three tests, of which the first two are cheap and can only clear it:

1. The polynomial's slope at the substep's start, where collocation does not fix it, is near the dynamics.
2. The dynamics, linearised at that start and solved exactly, lead to the same end. This clears stiff transients.
3. So does CVODES.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.problems.evaluator import Evaluator
from lisco_core.problems.symbolic import LOCK

_Vector = NDArray[np.float64]

# An end may be off by this share of a state's scale: its change in the substep, and a little of its range and size.
_ALLOWED = 0.2
_OF_RANGE, _OF_SIZE, _FLOOR = 0.1, 1e-3, 1e-4
_CLEARED = 0.5  # of what is allowed, in the tests that only estimate
_MOST_INTEGRATIONS = 8
_CVODES = {
    "reltol": 1e-6,
    "abstol": 1e-9,
    "max_num_steps": 5000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
_ADVICE = "Shorten time_step or raise substeps, or give the states an initial near their true path."


class Dynamics(NamedTuple):
    """One substep, in a time that runs from 0 to 1."""

    x: ca.SX
    z: ca.SX
    p: ca.SX  # all that is held over a step
    ode: ca.SX
    alg: ca.SX


class Substeps(NamedTuple):
    """Expressions in the Nlp's w and p, with a column for each substep of the horizon."""

    x: ca.SX  # this and the next two are what the dynamics take at its start
    z: ca.SX
    p: ca.SX
    end: ca.SX
    error: ca.SX  # of the end, as the defect at the start estimates it


class StepCheck:
    def __init__(
        self, w: ca.SX, p: ca.SX, dynamics: Dynamics, substeps: Substeps, names: Sequence[str], per_step: int
    ) -> None:
        """``names`` are those of the states' entries."""
        self._dynamics, self._names, self._per_step = dynamics, names, per_step
        x, end, count = substeps.x, substeps.end, substeps.x.size2()
        paths = ca.vertsplit(ca.horzcat(x[:, 0], end))
        least = ca.vertcat(*(_OF_RANGE * (ca.mmax(v) - ca.mmin(v)) + _OF_SIZE * ca.norm_inf(v) for v in paths))
        allowed = _ALLOWED * (ca.fabs(end - x) + ca.repmat(least + _FLOOR, 1, count))
        is_clear = ca.fabs(substeps.error) <= _CLEARED * allowed
        is_suspect = (ca.sum1(is_clear) < x.size1()).T
        self._screen = Evaluator(ca.vertcat(w, p), ca.vertcat(ca.sum1(is_suspect), is_suspect))
        parts = x, substeps.z, substeps.p, end, allowed
        self._values = Evaluator(ca.vertcat(w, p), ca.vec(ca.vertcat(*parts)))
        ends = np.cumsum([part.size1() for part in parts]).tolist()
        self._parts = [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]

    def warnings(self, w: _Vector, p: _Vector, *, is_solved: bool) -> list[str]:
        point = np.concatenate([w, p])
        screened = self._screen(point)
        if not screened[0]:
            return []
        suspects = screened[1:].nonzero()[0]
        values = self._values(point).reshape(len(screened) - 1, -1)[suspects]
        if not np.isfinite(values).all():
            return []
        x, z, held, end, allowed = (values[:, part] for part in self._parts)
        with np.errstate(all="ignore"):
            misses = (abs(x + self._linearised_changes(x, z, held) - end) / allowed).max(axis=1)
        if misses.max() <= _CLEARED:
            return []
        misses = np.nan_to_num(misses, nan=np.inf)
        doubtful = np.flatnonzero(misses > _CLEARED)
        if not is_solved:
            step = suspects[doubtful[0]] // self._per_step
            return [f"Step {step} is long for its dynamics, so the collocation equations may have no root. {_ADVICE}"]
        for k in sorted(doubtful[np.argsort(-misses[doubtful])[:_MOST_INTEGRATIONS]]):
            if fault := self._fault(x[k], z[k], held[k], end[k], allowed[k]):
                step = suspects[k] // self._per_step
                return [f"The solution may not follow the dynamics: in step {step}, {fault}. {_ADVICE}"]
        return []

    def _linearised_changes(self, x: _Vector, z: _Vector, held: _Vector) -> _Vector:
        """The exponential Euler step, with the algebraic variables eliminated. A row for each substep."""
        count, states, algebraic = len(x), x.shape[1], z.shape[1]
        flat = list(map(self._linearisation, np.concatenate([x, z, held], axis=1)))
        matrices = np.reshape(flat, (count, states + 1 + algebraic, -1))
        of_ode, of_alg = matrices[:, : states + 1], matrices[:, states + 1 :]
        try:
            if algebraic:
                of_ode = of_ode - of_ode[..., states + 1 :] @ np.linalg.solve(of_alg[..., states + 1 :], of_alg)
            return _exponential(of_ode[..., : states + 1])[:, :states, states]
        except np.linalg.LinAlgError:
            return np.full(x.shape, np.nan)

    @cached_property
    def _linearisation(self) -> Evaluator:
        """Row by row, the Jacobian of (ode, 0, alg) in (x, t, z), if the ode is carried by a further state t."""
        x, z, held, ode, alg = self._dynamics
        with LOCK:
            rows = ca.vertcat(ode, 0, alg)
            matrix = ca.horzcat(ca.jacobian(rows, x), rows, ca.jacobian(rows, z))
            return Evaluator(ca.vertcat(x, z, held), ca.vec(matrix.T))

    def _fault(self, x: _Vector, z: _Vector, held: _Vector, end: _Vector, allowed: _Vector) -> str | None:
        try:
            with LOCK:
                reached = self._integrator(x0=np.r_[x, z], p=held)["xf"].full().ravel()[: len(x)]
        except RuntimeError:
            return "an accurate integration fails, as it does where a state runs away or the dynamics are undefined"
        misses = abs(reached - end) / allowed
        i = int(misses.argmax())
        if misses[i] <= 1:
            return None
        return (
            f"{self._names[i]} goes from {x[i]:.6g} to {end[i]:.6g}, but an accurate integration gives "
            f"{reached[i]:.6g}. That is a spurious root of the collocation equations, or the step is too long"
        )

    @cached_property
    def _integrator(self) -> Any:
        """Of the states and the algebraic variables, by the equations' derivative. IDAS would print its failures."""
        x, z, held, ode, alg = self._dynamics
        outputs = [ode, ca.jtimes(alg, x, ode), ca.jacobian(alg, z)]
        both, fixed = ca.MX.sym("xz", x.numel() + z.numel()), ca.MX.sym("p", held.numel())
        rates, drift, slopes = ca.Function("parts", [ca.vertcat(x, z), held], outputs)(both, fixed)
        if z.numel():
            rates = ca.vertcat(rates, -ca.solve(slopes, drift, "qr"))
        return ca.integrator("accurate", "cvodes", {"x": both, "p": fixed, "ode": rates}, 0, 1, _CVODES)


def _exponential(matrices: _Vector) -> _Vector:
    """Roughly, by scaling and squaring. SciPy's wakes the threads of BLAS, which takes milliseconds."""
    squarings = max(math.frexp(8 * len(matrices[0]) * abs(matrices[..., :-1]).max())[1], 0)
    small = matrices * 0.5**squarings
    return np.linalg.matrix_power(np.eye(len(small[0])) + small + small @ small / 2, 2**squarings)
