"""What CasADi programs pass to ``nlpsol`` and to the solver that it makes."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.document import NO_BOUND
from lisco_core.problems.messages import listing, shape_text, unknown
from lisco_core.problems.nlp import Vector
from lisco_core.problems.symbolic import LOCK

INPUTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")

_LEFT_OUT = {"lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}
# IPOPT's options that mean something here: our name, and the factor to our unit.
_SHARED = {
    "tol": ("tolerance", 1),
    "max_iter": ("max_iterations", 1),
    "max_cpu_time": ("time_limit_ms", 1e3),
    "max_wall_time": ("time_limit_ms", 1e3),
}


class Call(NamedTuple):
    """One call's numbers. The limits and the multipliers list the rows of g, and then the entries of x."""

    x0: Vector
    p: Vector
    low: Vector
    high: Vector
    multipliers: Vector


def read_problem(problem: Any) -> Any:
    """The function from x and p to f and g, of an ``nlpsol`` dict or of a solver that ``nlpsol`` made."""
    if isinstance(problem, ca.Function):
        function = problem.oracle() if problem.name_in() == list(INPUTS) else problem
        if (function.n_in(), function.n_out()) != (2, 2):
            raise InvalidInputError.at("nlp", "a Function must be an nlpsol, or map x and p to f and g")
        return function
    if not isinstance(problem, Mapping):
        advice = "; an Opti goes through lisco_core.from_casadi" * isinstance(problem, ca.Opti)
        raise InvalidInputError.at("nlp", f"expected a dict of x, p, f and g, not {type(problem).__name__}{advice}")
    for key in problem.keys() - set("xpfg"):
        raise InvalidInputError.at("nlp", unknown("key", key, "xpfg"))
    parts = {key: getattr(part, "cat", part) for key, part in problem.items()}  # of a structure, its vector
    kind: Any = type(parts.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise InvalidInputError.at("nlp", "the dict needs x, as SX or MX symbols")
    try:
        with LOCK:
            given = (parts.get(key, 0 if key == "f" else []) for key in "xpfg")
            x, p, f, g = (kind(ca.vertcat(*part) if isinstance(part, list | tuple) else part) for part in given)
            function = ca.Function("nlp", [x, p], [f, g], {"allow_free": True})
    except (NotImplementedError, RuntimeError):
        raise InvalidInputError.at("nlp", f"x and p must be distinct symbols, and all parts {kind.__name__}") from None
    if function.has_free():
        raise InvalidInputError.at("nlp", f"these symbols are in neither x nor p: {listing(function.get_free())}")
    return function


def read_options(opts: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a solve that CasADi's options stand for. Those that tune or silence IPOPT have no use here."""
    if any(opts.get("discrete", ())):
        raise InvalidInputError.at("discrete", "LISCO solves continuous problems only")
    if "iteration_callback" in opts:
        warnings.warn("LISCO does not call iteration_callback.", LiscoWarning, stacklevel=4)
    ipopt = {name.removeprefix("ipopt."): value for name, value in opts.items() if name.startswith("ipopt.")}
    ipopt |= opts.get("ipopt", {})
    return {ours: ipopt[name] * factor for name, (ours, factor) in _SHARED.items() if name in ipopt}


def read_call(given: Mapping[str, Any], nx: int, np_: int, ng: int) -> Call:
    for name in given.keys() - set(INPUTS):
        raise InvalidInputError(unknown("argument", name, INPUTS))
    lengths = nx, np_, nx, nx, ng, ng, nx, ng
    x0, p, lbx, ubx, lbg, ubg, lam_x, lam_g = map(_vector, INPUTS, map(given.get, INPUTS), lengths)
    call = Call(x0, p, *(np.concatenate(pair) for pair in ((lbg, lbx), (ubg, ubx), (lam_g, lam_x))))
    call.low[call.low <= -NO_BOUND], call.high[call.high >= NO_BOUND] = -np.inf, np.inf
    is_sound = (call.low <= call.high) & (call.low < NO_BOUND) & (call.high > -NO_BOUND)
    if not is_sound.all():
        row = int(is_sound.argmin())
        kind, index = ("g", row) if row < ng else ("x", row - ng)
        raise InvalidInputError(
            f"no value lies between lb{kind}[{index}] = {call.low[row]} and ub{kind}[{index}] = {call.high[row]}"
        )
    return call


def _vector(name: str, value: Any, length: int) -> Vector:
    """As CasADi reads an argument: a matrix column by column, and one number for every entry."""
    try:
        flat = np.zeros(0) if value is None else _numbers(value)
    except (TypeError, ValueError, NotImplementedError):
        raise InvalidInputError.at(name, "must be numbers; this solver cannot be part of an expression") from None
    if len(flat) != length:
        if len(flat) > 1:
            raise InvalidInputError.at(name, f"expected shape [{length}], but found {shape_text(flat.shape)}")
        flat = np.full(length, flat[0] if len(flat) else _LEFT_OUT.get(name, 0.0))
    if name not in _LEFT_OUT and not np.isfinite(flat).all():
        index = int(np.isfinite(flat).argmin())
        raise InvalidInputError.at(name, f"numbers must be finite, but {name}[{index}] is {flat[index]}")
    return flat


def _numbers(value: Any) -> Vector:
    value = getattr(value, "cat", value) if hasattr(value, "__DM__") else value
    if isinstance(value, ca.SX | ca.MX):
        raise TypeError
    if isinstance(value, ca.DM):
        return np.array(value.nonzeros()) if value.is_dense() else value.full().ravel(order="F")
    if isinstance(value, list | tuple) and not {float, int, list}.issuperset(map(type, value)):
        return np.concatenate([_numbers(part) for part in value])
    return np.array(value, dtype=float).ravel(order="F")
