"""CasADi's and IPOPT's options. One that changes the problem is honoured or refused; most only tune or silence."""

import math
import shlex
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.problems.document import NO_BOUND

# IPOPT's numeric options that matter here, and the value that stands for one that is not given.
_NUMBERS = {
    "tol": DEFAULT_TOLERANCE,
    "dual_inf_tol": 1.0,
    "constr_viol_tol": 1e-4,
    "compl_inf_tol": 1e-4,
    "max_iter": math.inf,
    "max_cpu_time": math.inf,
    "max_wall_time": math.inf,
    "obj_scaling_factor": 1.0,
    "nlp_scaling_obj_target_gradient": 0.0,
    "nlp_scaling_constr_target_gradient": 0.0,
    "nlp_lower_bound_inf": -NO_BOUND,
    "nlp_upper_bound_inf": NO_BOUND,
    "bound_relax_factor": 0.0,
    "mu_target": 0.0,
}
_TOLERANCES = ("tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol")
_TIME_LIMITS = ("max_cpu_time", "max_wall_time")
# Plugins that pass on a dict of options in words of their own, which may ask for anything.
_UNREAD = ("alpaqa", "fatrop", "knitro", "madnlp", "sleqp", "snopt", "uno", "worhp")


@dataclass(frozen=True)
class NlpsolSettings:
    solve: dict[str, Any]  # the options of ``Solver.solve``
    aim: float  # the KKT error to go on to, if that is below the tolerance
    objective_scale: float  # negative to maximise
    no_bound: tuple[float, float]
    functions: dict[str, Any]  # that CasADi would evaluate in place of those that it generates, by their names
    warm_start: bool  # IPOPT would read lam_x0 and lam_g0
    limits_cpu_time: bool  # the time limit is max_cpu_time
    error_on_fail: bool
    calc_lam_p: bool


def read_options(layers: Iterable[Mapping[str, Any]], keywords: Mapping[str, Any]) -> NlpsolSettings:
    """Each dict of CasADi's options overrides those before it, and our own keywords override them all."""
    opts = {name: value for layer in layers for name, value in _dotted(layer).items()}
    ipopt = _under("bonmin.", opts) | _under("ipopt.", opts)  # Bonmin hands its options on to IPOPT
    ipopt = _option_file(ipopt.get("option_file_name", "ipopt.opt")) | ipopt
    numbers = {name: _number(name, ipopt.get(name, default)) for name, default in _NUMBERS.items()}
    _refuse_other_problems(opts, numbers)
    for message in _unheeded(opts, numbers):
        warnings.warn(message, LiscoWarning, stacklevel=3)

    # IPOPT's `tol` is of a scaled problem, and even there it settles for 1e-6. So a tighter one is only an aim.
    solve: dict[str, Any] = {"tolerance": numbers["tol"]} if numbers["tol"] > DEFAULT_TOLERANCE else {}
    if numbers["max_iter"] < math.inf:
        solve["max_iterations"] = int(numbers["max_iter"])
    seconds = min(numbers[name] for name in _TIME_LIMITS)
    if seconds < math.inf:
        solve["time_limit_ms"] = 1e3 * seconds
    factor = numbers["obj_scaling_factor"]
    supplied = {f"nlp_{name}": opts[name] for name in ("grad_f", "jac_g", "jac_fg") if name in opts}
    return NlpsolSettings(
        solve=solve | dict(keywords),
        aim=math.inf if "tolerance" in keywords else min(numbers[name] for name in _TOLERANCES),
        objective_scale=math.copysign(max(abs(factor), 1.0), factor),  # a smaller one would loosen the certificate
        no_bound=(numbers["nlp_lower_bound_inf"], numbers["nlp_upper_bound_inf"]),
        functions=_under("cache.", opts) | supplied,
        warm_start=ipopt.get("warm_start_init_point") == "yes",
        limits_cpu_time="time_limit_ms" not in keywords and numbers["max_cpu_time"] < numbers["max_wall_time"],
        error_on_fail=bool(opts.get("error_on_fail")),
        calc_lam_p=bool(opts.get("calc_lam_p", True)),
    )


def _dotted(opts: Mapping[str, Any]) -> dict[str, Any]:
    """``{"a": {"b": 1}}``, ``{"a.b": 1}`` and ``{"a__b": 1}`` are one option, and the first form is the weakest."""
    nested = {
        f"{name}.{inner}": value
        for name, group in opts.items()
        if isinstance(group, Mapping)
        for inner, value in _dotted(group).items()
    }
    return nested | {
        str(name).replace("__", "."): value for name, value in opts.items() if not isinstance(value, Mapping)
    }


def _under(prefix: str, opts: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): value for name, value in opts.items() if name.startswith(prefix)}


def _option_file(name: str) -> dict[str, Any]:
    """IPOPT reads this file if it exists: names and values in turn, of which the first for each name holds."""
    if not Path(name).is_file():
        return {}
    try:
        words = shlex.split(Path(name).read_text("latin-1"), comments=True)
        pairs = reversed(list(zip(map(str.lower, words[::2]), words[1::2], strict=True)))
        return {key: float(word.lower().replace("d", "e")) if key in _NUMBERS else word for key, word in pairs}
    except (OSError, ValueError) as error:
        raise InvalidInputError.at("ipopt.option_file_name", f"cannot read {name} as options: {error}") from None


def _number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or math.isnan(value):
        raise InvalidInputError.at(f"ipopt.{name}", f"must be a number, not {value!r}")
    number = float(value)
    if (name in _TOLERANCES + _TIME_LIMITS and number <= 0) or (name == "max_iter" and number < 0):
        raise InvalidInputError.at(f"ipopt.{name}", f"must be positive, not {value!r}")
    return number


def _refuse_other_problems(opts: Mapping[str, Any], numbers: Mapping[str, float]) -> None:
    if np.any(opts.get("discrete", ())) or len(opts.get("sos1_groups", ())):
        raise InvalidInputError.at("discrete", "LISCO solves continuous problems only")
    oracle = _under("oracle_options.", opts)
    if not all([*oracle.get("is_diff_in", [])[:1], *oracle.get("is_diff_out", [])]):
        raise InvalidInputError.at("oracle_options", "hides a derivative of f or g from CasADi. Leave out is_diff_*")
    if not 0 < abs(numbers["obj_scaling_factor"]) < math.inf:
        raise InvalidInputError.at("ipopt.obj_scaling_factor", "must be finite, and not 0")
    if numbers["mu_target"]:
        raise InvalidInputError.at("ipopt.mu_target", "asks for a barrier problem's solution. Add the barrier to f")
    if min(numbers["bound_relax_factor"], numbers["constr_viol_tol"]) > _NUMBERS["constr_viol_tol"]:
        message = "moves the limits, as constr_viol_tol is wide too. Widen the limits themselves"
        raise InvalidInputError.at("ipopt.bound_relax_factor", message)


def _unheeded(opts: Mapping[str, Any], numbers: Mapping[str, float]) -> Iterable[str]:
    if opts.get("iteration_callback") is not None:
        yield "LISCO does not call iteration_callback."
    for name in ("nlp_scaling_obj_target_gradient", "nlp_scaling_constr_target_gradient"):
        if numbers[name]:
            yield f"LISCO ignores ipopt.{name}: its tolerance holds in your units. Scale f and g themselves."
    for plugin in _UNREAD:
        if _under(f"{plugin}.", opts):
            yield f"LISCO does not read the options under {plugin!r}."
