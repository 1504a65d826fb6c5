"""IPOPT, the last resort. It only proposes points: the caller judges each one and says when to stop.

It reads the problem's values and derivatives from the tapes, so nothing is differentiated a second time.
"""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.problems.ipopt_options import QUIET_IPOPT
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving.kkt import Kkt

_OPTIONS = QUIET_IPOPT | {
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.tol": 1e-12,  # of its own scaled problem; the certificate normally stops it sooner
    "ipopt.bound_relax_factor": 0.0,  # ``run`` relaxes the limits itself
}
# MUMPS plans by the first matrix's values. Far from there it puts pivots off, until a single step takes minutes.
_LARGE, _IF_LARGE = 3000, {"ipopt.mumps_permuting_scaling": 0, "ipopt.mumps_pivtol": 1e-10}
_NO_WEIGHT = 1e-30  # of the objective, where IPOPT asks for the constraints' Hessian alone

Watcher = Callable[[Array], bool]  # sees each iterate z, and returns True to stop


class IpoptResult(NamedTuple):
    z: Array
    status: str  # IPOPT's own word


class _Callback(ca.Callback):
    """A Python function of flat arrays, as CasADi calls it. What it raises goes into ``errors``."""

    def __init__(self, function: Callable[..., Any], inputs: list[Any], outputs: list[Any], errors: list[Any]) -> None:
        ca.Callback.__init__(self)
        self._function, self._errors = function, errors
        self._inputs, self._outputs = (
            [ca.Sparsity.dense(s) if isinstance(s, int) else s for s in shapes] for shapes in (inputs, outputs)
        )
        self.construct("tape", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> Any:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            values = self._function(*(np.frombuffer(a) if a else np.zeros(0) for a in arguments))
        except BaseException as error:  # CasADi would swallow it
            self._errors.append(error)
            values = [np.nan] * len(results)
        for result, value in zip(results, values, strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0


@contextmanager
def _holding_interrupts(errors: list[Any]) -> Iterator[None]:
    """Keep what Ctrl-C raises in ``errors``. Raised while CasADi has control, it would be lost."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def hold(number: int, frame: Any) -> None:
        try:
            usual(number, frame)
        except BaseException as error:
            errors.append(error)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _pattern(rows: Integers, columns: Integers, height: int, width: int) -> tuple[Any, Integers]:
    """The sparsity of these entries, and the order in which CasADi stores them."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(width + 1))
    return ca.Sparsity(height, width, starts.tolist(), rows[order].tolist()), order


class _Instance:
    """One IPOPT, which serves one thread at a time. The bounds are its bounds, and other rows its constraints."""

    def __init__(self, kkt: Kkt) -> None:
        nlp, rows, nw = kkt.nlp, kkt.nlp.rows, kkt.nw
        self._kkt, self._p, equalities = kkt, np.zeros((1, kkt.np)), kkt.first_lam - nw
        self._errors: list[BaseException] = []
        self._watch: Watcher = lambda z: True
        self._last: dict[bytes, tuple[float, Array]] = {}
        is_bound = (rows.dual >= kkt.constraint_count) & (np.arange(len(rows.dual)) >= equalities)
        self._general, self._bounds = nw + np.flatnonzero(~is_bound), np.flatnonzero(is_bound)
        # IPOPT turns down a problem with too many equalities, even repeated ones, and ignores the objective of
        # one with as many as variables. Spare variables, whose squares join the objective, get round both.
        self._spare = max(0, equalities - nw + 1)
        is_fixed = nlp.lower == nlp.upper  # and so a row of h
        self._lower = np.r_[np.where(is_fixed, -np.inf, nlp.lower), np.full(self._spare, -np.inf)]
        self._upper = np.r_[np.where(is_fixed, np.inf, nlp.upper), np.full(self._spare, np.inf)]

        n, m, spare = nw + self._spare, len(self._general), nw + np.arange(self._spare)
        row, column = kkt.entry_row, kkt.entry_column
        in_jacobian, self._in_hessian = np.flatnonzero(np.isin(row, self._general)), np.flatnonzero(row < nw)
        jacobian, order = _pattern(np.searchsorted(self._general, row[in_jacobian]), column[in_jacobian], m, n)
        self._in_jacobian = in_jacobian[order]
        upper = np.r_[column[self._in_hessian], spare], np.r_[row[self._in_hessian], spare]
        hessian, self._hessian_order = _pattern(*upper, n, n)
        sizes = {"x": n, "lam_x": n, "g": m, "lam_g": m, "f": 1}
        iterate = [sizes.get(name, ca.Sparsity(0, 0)) for name in ca.nlpsol_out()]
        self._callbacks = {
            name: _Callback(function, inputs, outputs, self._errors)
            for name, function, inputs, outputs in (
                ("f", lambda x: [self._objective(x)], [n], [1]),
                ("g", lambda x: [self._conditions(x)[self._general]], [n], [m]),
                ("grad_f", self._gradient, [n, 0], [1, n]),
                ("jac_g", self._jacobian, [n, 0], [m, jacobian]),
                ("hess_lag", self._hessian, [n, 0, 1, m], [hessian]),
                ("iteration_callback", self._iterate, iterate, [1]),
            )
        }
        options, x = _OPTIONS | (_IF_LARGE if kkt.nz > _LARGE else {}) | self._callbacks, ca.MX.sym("x", n)
        f, g = (options.pop(name) for name in "fg")
        self._solver = ca.nlpsol("fallback", "ipopt", {"x": x, "f": f(x), "g": g(x)}, options)  # type: ignore[operator]

    def _z(self, x: Array, multipliers: Array | None = None) -> Array:
        z = np.zeros((1, self._kkt.nz))
        z[0, : self._kkt.nw] = x[: self._kkt.nw]
        if multipliers is not None:
            z[0][self._general] = multipliers
        return z

    def _objective(self, x: Array) -> float:
        return self._values(x)[0]

    def _conditions(self, x: Array) -> Array:
        return self._values(x)[1]

    def _values(self, x: Array) -> tuple[float, Array]:
        """The objective and (∇f, h, g), which IPOPT asks for piece by piece at each point."""
        if (key := x.tobytes()) not in self._last:
            kkt, z, spare = self._kkt, self._z(x), x[self._kkt.nw :]
            value = kkt.objective_at(z, self._p).item() * (-1 if kkt.nlp.maximize else 1) + float(spare @ spare)
            self._last = {key: (value, kkt.conditions_at(z, self._p)[0])}
        return self._last[key]

    def _gradient(self, x: Array, _: Array) -> list[Any]:
        return [self._objective(x), np.concatenate([self._conditions(x)[: self._kkt.nw], 2 * x[self._kkt.nw :]])]

    def _jacobian(self, x: Array, _: Array) -> list[Any]:
        return [self._conditions(x)[self._general], self._kkt.entries(self._z(x), self._p)[0][self._in_jacobian]]

    def _hessian(self, x: Array, _: Array, weights: Array, multipliers: Array) -> list[Any]:
        weight = weights[0] or _NO_WEIGHT
        entries = self._kkt.entries(self._z(x, multipliers / weight), self._p)[0][self._in_hessian]
        return [weight * np.concatenate([entries, np.full(self._spare, 2.0)])[self._hessian_order]]

    def _iterate(self, x: Array, f: Array, g: Array, on_bounds: Array, multipliers: Array, _: Array) -> list[Any]:
        return [bool(self._errors) or self._watch(self._point(x, on_bounds, multipliers))]

    def _point(self, x: Array, on_bounds: Array, multipliers: Array) -> Array:
        kkt, rows, z = self._kkt, self._kkt.nlp.rows, self._z(x, multipliers)[0]
        signed = rows.sign[self._bounds] * on_bounds[rows.dual[self._bounds] - kkt.constraint_count]
        z[kkt.nw + self._bounds] = np.maximum(signed, 0)
        return z

    def run(self, p: Array, w: Array, watch: Watcher, relaxation: float) -> IpoptResult:
        self._p[0], self._watch, is_equality = p, watch, self._general < self._kkt.first_lam
        self._last = {}
        with _holding_interrupts(self._errors), np.errstate(all="ignore"):
            result = self._solver(
                x0=np.pad(w, (0, self._spare)),
                lbx=self._lower - relaxation * np.maximum(1, abs(self._lower)),
                ubx=self._upper + relaxation * np.maximum(1, abs(self._upper)),
                lbg=np.where(is_equality, 0.0, -np.inf),
                ubg=np.where(is_equality, 0.0, relaxation),
            )
        self._watch = lambda z: True
        if self._errors:
            raise self._errors[0]
        last = self._point(*(result[name].full().ravel() for name in ("x", "lam_x", "lam_g")))
        return IpoptResult(last, self._solver.stats()["return_status"])


class Ipopt:
    """Solvers for one problem, made when a thread first needs one."""

    def __init__(self, kkt: Kkt) -> None:
        self._kkt = kkt
        self._idle: deque[_Instance] = deque()

    def run(self, p: Array, w: Array, watch: Watcher, relaxation: float) -> IpoptResult:
        """Solve from w, with each inequality wider by ``relaxation``."""
        try:
            instance = self._idle.pop()
        except IndexError:
            with LOCK:
                instance = _Instance(self._kkt)
        outcome = instance.run(p, w, watch, relaxation)
        self._idle.append(instance)
        return outcome
