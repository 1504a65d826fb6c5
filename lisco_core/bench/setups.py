"""The peers, and the ways of setting each one up that the trial chooses among.

A peer has knobs, and each knob has named settings. The first setting of each is where the trial begins.
"""

from typing import Any, NamedTuple

import casadi as ca

from lisco_core.bench.program import Program
from lisco_core.problems.ipopt_options import QUIET_IPOPT, QUIET_NLPSOL

Options = dict[str, Any]
Knobs = dict[str, dict[str, Options]]

FIRST_TOLERANCE = 1e-7

_SILENT = {"print_header": False, "print_iter": False, "print_info": False}


def _under(prefix: str, **options: Any) -> Options:
    return {f"{prefix}.{name}": value for name, value in options.items()}


def _qp(solver: str, **options: Any) -> Options:
    return {"qpsol": solver} | _under(f"qpsol_options.{solver}", **options)


def _warm(barrier: float) -> Options:
    """IPOPT keeps a warm start only with a small push off the limits, and a small barrier."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    options = {f"warm_start_{name}": barrier / 10 for name in pushes}
    return _under("ipopt", warm_start_init_point="yes", mu_init=barrier, **options)


_IPOPT: Knobs = {
    "barrier": {
        "monotone": {},
        "adaptive": _under("ipopt", mu_strategy="adaptive"),
        "probing": _under("ipopt", mu_strategy="adaptive", mu_oracle="probing"),
        "loqo": _under("ipopt", mu_strategy="adaptive", mu_oracle="loqo"),
    },
    "mumps": {
        "stock": {},
        "lean": _under(
            "ipopt",
            mumps_permuting_scaling=0,
            mumps_scaling=0,
            mumps_pivot_order=0,
            mumps_mem_percent=100,
            min_refinement_steps=0,
        ),
        "unchecked": _under("ipopt", mumps_mem_percent=100, fast_step_computation="yes"),
        "lean, unchecked": _under(
            "ipopt",
            mumps_permuting_scaling=0,
            mumps_scaling=0,
            mumps_pivot_order=0,
            mumps_mem_percent=100,
            fast_step_computation="yes",
        ),
    },
    "scaling": {"gradient": {}, "none": _under("ipopt", nlp_scaling_method="none")},
}

# IPOPT moves a guess that lies on a bound inside by 0.01 at most. In a box that is hundreds wide, such as a
# generator's megawatts, it then takes hundreds of iterations to get away.
_COLD: Knobs = {
    "guess": {
        "as given": {},
        "centred in its bounds": _under("ipopt", bound_push=1e4, bound_frac=0.5),
        "least squares": _under("ipopt", least_square_init_primal="yes"),
    },
    "multipliers": {"estimated": {}, "zero": _under("ipopt", constr_mult_init_max=0.0)},
}

_WARM: Knobs = {
    "warm": {f"primal-dual, barrier {barrier:g}": _warm(barrier) for barrier in (1e-2, 1e-4, 1e-6, 1.0)}
    | {"primal": {}}
}

_START: Knobs = {"start": {"nominal": {}, "guess": {}}}

_FATROP: Knobs = {
    "structure": {"stages": {"structure_detection": "auto"}, "none": {"structure_detection": "none"}},
    **_START,
    "barrier": {f"{barrier:g}": {"fatrop.mu_init": barrier} for barrier in (0.1, 1e-3, 1e-5, 100.0)},
    "push": {
        "stock": {},
        "small": _under("fatrop", bound_push=1e-5, bound_frac=1e-5),
        "centred": _under("fatrop", bound_push=1e4, bound_frac=0.49),
    },
}

_SQP: Knobs = {
    "qp": {
        "piqp": _qp("piqp"),
        "qrqp": {"qpsol": "qrqp"} | _under("qpsol_options", max_iter=200, **_SILENT),
        "daqp": _qp("daqp"),
        "daqp, proximal": _qp("daqp", eps_prox=1e-4),
        "piqp, dense": _qp("piqp", kkt_solver="dense_cholesky"),
        "osqp": _qp("osqp", verbose=False, polish=True),
        "proxqp": _qp("proxqp", verbose=False, max_iter=50.0),
        "qpoases": {"qpsol": "qpoases", "qpsol_options.printLevel": "none"},
    },
    "hessian": {
        "exact": {},
        "objective's": {},  # made in `solver_options`
        "regularised": {"convexify_strategy": "regularize"},
        "clipped": {"convexify_strategy": "eigen-clip", "max_iter_eig": 1000},
    },
    **_START,
    "steps": {"line search": {}, "full": {"max_iter_ls": 0}},
}

KNOBS: dict[str, Knobs] = {
    "ipopt": _COLD | _IPOPT,
    "ipopt-warm": _WARM | _IPOPT,
    "ipopt-stock": {},
    "fatrop": _FATROP,
    "sqp": _SQP,
}

# In a loop, this takes the place of the knob `start`. Only a controller's solution can be shifted in time.
PREVIOUS: Knobs = {"previous": {"shifted": {}, "as it was": {}}}
GENERATED = ("fatrop", "sqp")  # the peers that are deployed as generated C. IPOPT's time is in its linear algebra.


class Setup(NamedTuple):
    peer: str
    settings: tuple[tuple[str, str], ...] = ()  # knobs and their settings
    tolerance: float = FIRST_TOLERANCE
    generated: bool = False  # its functions are generated C

    @classmethod
    def first(cls, peer: str) -> "Setup":
        return cls(peer, tuple((knob, next(iter(choices))) for knob, choices in KNOBS[peer].items()))

    def turned(self, knob: str, setting: str) -> "Setup":
        return self._replace(settings=tuple((dict(self.settings) | {knob: setting}).items()))

    def has(self, knob: str, setting: str) -> bool:
        return (knob, setting) in self.settings

    @property
    def plugin(self) -> str:
        return {"fatrop": "fatrop", "sqp": "sqpmethod"}.get(self.peer, "ipopt")

    @property
    def is_warm(self) -> bool:
        return self.peer == "ipopt-warm" or self.has("start", "nominal")

    @property
    def margin(self) -> float:
        """Fatrop widens every inequality by this, with no option against it. Times a large multiplier, that
        would fail the certificate, so it gets limits that are narrower by as much."""
        return 1e-8 if self.peer == "fatrop" else 0.0

    def __str__(self) -> str:
        code = ["generated C"] * self.generated
        return "; ".join([*(f"{k} {s}" for k, s in self.settings), f"tolerance {self.tolerance:g}", *code])


def solver_options(setup: Setup, program: Program) -> Options:
    """What ``nlpsol`` takes: no printing, no work that the answer does not need, and every true hint."""
    tolerance = setup.tolerance
    options: Options = {
        **QUIET_NLPSOL,
        "error_on_fail": False,
        "inputs_check": False,
        "calc_lam_p": False,
        "oracle_options.cse": True,
    }
    for knob, setting in setup.settings:
        options |= (KNOBS[setup.peer] | PREVIOUS)[knob][setting]

    if setup.plugin == "ipopt":
        names = ("jac_c_constant", "jac_d_constant", "hessian_constant")
        hints = {name: "yes" for name, true in zip(names, program.constant_derivatives(), strict=True) if true}
        # The three tolerances in the user's units decide, so `tol`, of the scaled problem, is out of the way.
        stopping = dict.fromkeys(("dual_inf_tol", "constr_viol_tol", "compl_inf_tol"), tolerance)
        options |= QUIET_IPOPT
        return options | _under(
            "ipopt",
            bound_relax_factor=0.0,  # or its answers break the limits by more than the certificate allows
            tol=1e-2,
            acceptable_iter=0,
            max_iter=1000,
            **stopping,
            **hints,
        )
    if setup.plugin == "fatrop":
        options["equality"] = program.is_equality.tolist()
        return options | _under(
            "fatrop", print_level=0, tol=tolerance, tol_acceptable=max(tolerance, 1e-6), max_iter=300
        )

    inner = tolerance / 10
    accuracy = {
        "piqp": {
            "eps_abs": inner,
            "eps_rel": 1e-13,
            "eps_duality_gap_abs": inner,
            "eps_duality_gap_rel": 1e-12,
        },
        "daqp": {"primal_tol": inner},
        "osqp": {"eps_abs": inner, "eps_rel": 0.0},
        "proxqp": {"eps_abs": inner},
    }
    options |= _qp(options["qpsol"], **accuracy.get(options["qpsol"], {}))
    if setup.has("hessian", "objective's"):
        x, p, f, g = (program.symbols[name] for name in "xpfg")
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", g.numel())
        options["hess_lag"] = ca.Function("hessian", [x, p, weight, multipliers], [weight * ca.hessian(f, x)[0]])
    return options | {
        "tol_pr": tolerance,
        "tol_du": tolerance,
        "min_step_size": 1e-14,
        "max_iter": 100,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "qpsol_options.error_on_fail": False,
        "qpsol_options.inputs_check": False,
    }
