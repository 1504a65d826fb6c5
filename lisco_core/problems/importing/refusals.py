"""What to tell the user about the parts of a CasADi problem that no document can hold."""

import casadi as ca

from lisco_core.errors import InvalidInputError
from lisco_core.problems.language.solves import MAX_ROWS

OPERATIONS = {getattr(ca, name): name.removeprefix("OP_") for name in dir(ca) if name.startswith("OP_")}

_ROOT_FINDERS = ("Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp", "Bisection")
_ROOT_FINDER = ("a root finder", "Make its unknown a part of x, and its residual an equality in g.")
_INTEGRATOR = (
    "an integrator that chooses its own steps",
    "Use the plugin 'rk', or 'collocation' for stiff or algebraic dynamics, with number_of_finite_elements.",
)
_OPTIMISATION = ("an optimisation", "Add its variables and its optimality conditions to the problem.")
_OTHER = ("which has no formula", "Write it in CasADi's own operations, or sample it into an interpolant.")
_INDEXING = (
    "an index that depends on a symbol",
    "Use casadi.interpolant without the option inline, or choose the entries beforehand and pass them in p.",
)
_SOLVING = (
    f"a solve or an inverse with a matrix that is not square or has more than {MAX_ROWS**2} entries",
    "Make the solution y a part of x, with the equality A @ y == b in g.",
)
_NODES = {
    **dict.fromkeys((ca.OP_LOW, ca.OP_FIND, ca.OP_GETNONZEROS_PARAM), _INDEXING),
    **dict.fromkeys((ca.OP_SETNONZEROS_PARAM, ca.OP_ADDNONZEROS_PARAM), _INDEXING),
    **dict.fromkeys((ca.OP_SOLVE, ca.OP_INVERSE, ca.OP_DETERMINANT), _SOLVING),
}


def refused_function(function: ca.Function) -> InvalidInputError:
    what, way = _OTHER
    if "adj_xf" in function.name_in():
        what, way = _INTEGRATOR
    elif "lam_x0" in function.name_in():
        what, way = _OPTIMISATION
    elif function.class_name() in _ROOT_FINDERS:
        what, way = _ROOT_FINDER
    return InvalidInputError(f"cannot import the call of {function.name()} ({function.class_name()}), {what}. {way}")


def refused_expansion(function: ca.Function, error: RuntimeError) -> InvalidInputError:
    for step in range(function.n_instructions()):
        if function.instruction_id(step) in _NODES:
            what, way = _NODES[function.instruction_id(step)]
            return InvalidInputError(f"cannot import {what}. {way}")
    return InvalidInputError(
        f"cannot expand the problem into scalar operations: {reason(error)}. Write that part in operations that SX has."
    )


def refused_operation(operation: int) -> InvalidInputError:
    name = OPERATIONS[operation]
    return InvalidInputError(
        f"cannot import {name.lower()} (OP_{name}): documents have no such operation. Use a smooth formula or an "
        "interpolant, or compute it beforehand and pass it in p."
    )


def reason(error: RuntimeError) -> str:
    return " ".join(str(error).strip().splitlines()[-1].split(": ", 1)[-1].split())
