"""The problem that a CasADi program passes to ``nlpsol``."""

import warnings
from collections.abc import Mapping
from typing import Any

import casadi as ca

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.importing.from_casadi import check_size
from lisco_core.problems.messages import listing, unknown
from lisco_core.problems.symbolic import LOCK, as_written


def read_problem(problem: Any) -> Any:
    """The function from x and p to f and g, of an ``nlpsol`` dict or of a solver that ``nlpsol`` made."""
    function = _of_function(problem) if isinstance(problem, ca.Function) else _of_dict(problem)
    if not function.sparsity_in(0).is_dense():
        raise InvalidInputError.at("nlp", "x must be dense")
    for inner in function.find_functions():
        if inner.class_name() in ("SXFunction", "MXFunction") and not all(inner.is_diff_in() + inner.is_diff_out()):
            message = (
                f"LISCO differentiates through {inner.name()}, in spite of stop_diff, is_diff_in or is_diff_out. "
                "If that part depends on x, CasADi finds another point."
            )
            warnings.warn(message, LiscoWarning, stacklevel=3)
    return function


def _of_function(given: Any) -> Any:
    function = given.oracle() if given.is_a("Nlpsol") else given
    if (function.n_in(), function.n_out()) != (2, 2):
        raise InvalidInputError.at("nlp", "a Function must be an nlpsol, or map x and p to f and g")
    check_size(function.nnz_in(0), function.nnz_in(1))
    if given.is_a("Nlpsol") and given.numel_in("lbg") != function.numel_out(1):
        message = "with detect_simple_bounds, a solver hides some rows of g. Pass the dict that it was made from"
        raise InvalidInputError.at("nlp", message)
    return function


def _of_dict(problem: Any) -> Any:
    if not isinstance(problem, Mapping):
        advice = "; an Opti goes through lisco_core.from_casadi" * isinstance(problem, ca.Opti)
        raise InvalidInputError.at("nlp", f"expected a dict of x, p, f and g, not {type(problem).__name__}{advice}")
    for key in problem.keys() - set("xpfg"):
        raise InvalidInputError.at("nlp", unknown("key", key, "xpfg"))
    parts: dict[str, Any] = {key: getattr(part, "cat", part) for key, part in problem.items()}  # a structure's vector
    kind: Any = type(parts.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise InvalidInputError.at("nlp", "the dict needs x, as SX or MX symbols")
    check_size(*(part.numel() if isinstance(part := parts.get(key, 0), kind) else 0 for key in "xp"))
    try:
        with LOCK:
            given = (({"p": kind(0, 0), "f": 0, "g": []} | parts)[key] for key in "xpfg")
            x, p, f, g = (kind(ca.vertcat(*part) if isinstance(part, list | tuple) else part) for part in given)
            function = ca.Function("nlp", [x, p], [f, g], {"allow_free": True})
    except (NotImplementedError, RuntimeError):
        raise InvalidInputError.at("nlp", f"x and p must be distinct symbols, and all parts {kind.__name__}") from None
    if function.has_free():
        raise InvalidInputError.at("nlp", f"these symbols are in neither x nor p: {listing(function.get_free())}")
    return function


def expressions(function: Any) -> tuple[Any, Any, Any, Any]:
    """New symbols x and p for the inputs' nonzeros, and f and g of them. All four are dense columns."""
    kind: Any = ca.SX if function.is_a("SXFunction") else ca.MX
    x = kind.sym("x", function.nnz_in(0))
    p = kind.sym("p", function.nnz_in(1))
    shaped = [ca.sparsity_cast(symbol, function.sparsity_in(index)) for index, symbol in enumerate((x, p))]
    with as_written():
        results = function.call(shaped, True, False)
    f, g = (ca.vertcat(kind(0, 1), ca.vec(ca.densify(result))) for result in results)
    return x, p, f if f.numel() else kind(0), g
