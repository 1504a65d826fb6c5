"""IPOPT, the last resort. It only proposes points: the caller judges each one and says when to stop."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.problems.nlp import take
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.kkt import Kkt

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # or it would obey an ipopt.opt in the working folder
    "ipopt.tol": 1e-12,  # of its own scaled problem; the certificate normally stops it sooner
    "ipopt.bound_relax_factor": 1e-12,
}

Watcher = Callable[[Array], bool]  # sees each iterate z, and returns True to stop


class Ending(NamedTuple):
    z: Array
    status: str  # IPOPT's own word


class _Callback(ca.Callback):
    def __init__(self, sizes: dict[str, int]) -> None:
        ca.Callback.__init__(self)
        self.sizes = sizes
        self.on_iterate: Callable[[dict[str, Any]], bool] | None = None
        self.error: BaseException | None = None
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> Any:
        size = self.sizes.get(ca.nlpsol_out(i))
        return ca.Sparsity(0, 0) if size is None else ca.Sparsity.dense(size)

    def eval(self, arguments: list[Any]) -> list[int]:
        assert self.on_iterate is not None
        try:
            return [int(self.on_iterate(dict(zip(ca.nlpsol_out(), arguments, strict=True))))]
        except BaseException as error:  # CasADi would swallow it, Ctrl-C included
            self.error = error
            return [1]


class Ipopt:
    """Solvers for one problem. Each serves one thread at a time, and more are made as threads need them."""

    def __init__(self, kkt: Kkt) -> None:
        nlp, rows = kkt.nlp, kkt.nlp.rows
        self._kkt, equalities = kkt, kkt.first_lam - kkt.nw
        is_bound = (rows.dual >= kkt.constraint_count) & (np.arange(len(rows.dual)) >= equalities)
        self._general, self._bounds = np.flatnonzero(~is_bound), np.flatnonzero(is_bound)
        # IPOPT turns down a problem with too many equalities, even repeated ones, and ignores the objective of
        # one with as many as variables. Spare variables get round both.
        self._spare = max(0, equalities - kkt.nw + 1)
        free = np.r_[nlp.lower == nlp.upper, np.ones(self._spare, bool)]  # a fixed variable is a row of h
        self._limits = {
            "lbx": ca.DM(np.where(free, -np.inf, np.pad(nlp.lower, (0, self._spare)))),
            "ubx": ca.DM(np.where(free, np.inf, np.pad(nlp.upper, (0, self._spare)))),
            "lbg": ca.DM(np.where(self._general < equalities, 0.0, -np.inf)),
            "ubg": 0,
        }
        self._idle = deque([self._new()])

    def _new(self) -> tuple[Any, _Callback]:
        nlp = self._kkt.nlp
        with LOCK:
            spare = ca.SX.sym("spare", self._spare)
            x, g = ca.vertcat(nlp.w, spare), take(ca.vertcat(nlp.rows.h, nlp.rows.g), self._general)
            callback = _Callback({"x": x.numel(), "lam_x": x.numel(), "g": g.numel(), "lam_g": g.numel(), "f": 1})
            problem = {
                "x": x,
                "p": nlp.p,
                "f": ca.densify(nlp.objective + ca.sumsqr(spare)),
                "g": ca.densify(g),
            }
            return ca.nlpsol("fallback", "ipopt", problem, _OPTIONS | {"iteration_callback": callback}), callback

    def run(self, p: Array, w: Array, watch: Watcher) -> Ending:
        try:
            solver, callback = self._idle.pop()
        except IndexError:
            solver, callback = self._new()
        callback.on_iterate = lambda iterate: watch(self._point(iterate))
        result = solver(x0=np.pad(w, (0, self._spare)), p=p, **self._limits)
        ending = Ending(self._point(result), solver.stats()["return_status"])
        error, callback.error, callback.on_iterate = callback.error, None, None
        self._idle.append((solver, callback))
        if error:
            raise error
        return ending

    def _point(self, iterate: dict[str, Any]) -> Array:
        kkt, rows = self._kkt, self._kkt.nlp.rows
        z = np.empty(kkt.nz)
        z[: kkt.nw] = iterate["x"].nonzeros()[: kkt.nw]
        z[kkt.nw + self._general] = iterate["lam_g"].nonzeros()
        on_variable = np.array(iterate["lam_x"].nonzeros())[rows.dual[self._bounds] - kkt.constraint_count]
        z[kkt.nw + self._bounds] = np.maximum(rows.sign[self._bounds] * on_variable, 0)
        return z
