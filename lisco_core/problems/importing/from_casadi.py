"""Makes an ordinary document from a problem that is written in CasADi."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems import symbolic
from lisco_core.problems.document import dump_document, parse_document
from lisco_core.problems.fields import NO_BOUND
from lisco_core.problems.importing.arrays import Entry
from lisco_core.problems.importing.graph import Graph, Ids
from lisco_core.problems.importing.printing import Printer
from lisco_core.problems.importing.refusals import reason
from lisco_core.problems.importing.to_graph import Reader
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.messages import listing, shape_text, unknown
from lisco_core.problems.nlp import Vector

# For each name, an array of that name's shape, which holds the places of its entries in CasADi's vector.
Layout = dict[str, NDArray[np.int64]]

_NO_LIMIT = 10 * NO_BOUND
_IMPLICIT = "collocation"


class _Problem(NamedTuple):
    """What both of CasADi's forms come down to. The expressions are SX or MX, and the limits may be numbers."""

    x: Any
    p: Any
    f: Any
    g: Any
    lbg: Any
    ubg: Any
    variables: Layout
    parameters: Layout
    constraints: Layout
    initial: Any = 0.0
    default: Any = np.nan


class _Rows(NamedTuple):
    """The objective and the rows of g, as nodes of a graph whose inputs are x and then p."""

    graph: Graph
    f: int
    low: Ids
    body: Ids
    high: Ids


def from_casadi(
    problem: Any,
    *,
    name: str,
    description: str | None = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    x0: Any = None,
    p_lower: Any = None,
    p_upper: Any = None,
    p_default: Any = None,
    variables: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    simple_bounds: bool = False,
) -> dict[str, Any]:
    """The document of an ``nlpsol`` dict (SX or MX) or of an ``Opti``.

    The variable is ``x``, the parameter ``p`` and the constraint ``g``, so that an answer's duals equal
    ``lam_x`` and ``lam_g``. For an ``Opti``, ``variables``, ``parameters`` and ``constraints`` give parts of
    these their own names, and ``set_initial`` and ``set_value`` give the starting guess and the defaults.

    ``lbx``, ``ubx``, ``x0``, ``p_default`` and the training range ``p_lower`` to ``p_upper`` are each a
    number, a vector in CasADi's order, or a mapping by name. With ``simple_bounds``, a constraint that only
    holds one variable between constants becomes a bound, and its multiplier moves to ``dual.bounds``.
    """
    with symbolic.LOCK:
        if isinstance(problem, ca.Opti):
            if lbg is not None or ubg is not None:
                raise InvalidInputError.at("lbg", "an Opti holds its own limits; leave out lbg and ubg")
            read = _read_opti(problem, variables or {}, parameters or {}, constraints or {})
        elif not isinstance(problem, Mapping):
            raise InvalidInputError(f"expected an nlpsol dict or an Opti, not {type(problem).__name__}")
        elif variables or parameters or constraints:
            raise InvalidInputError("names can be given for an Opti only; a dict's are x, p and g")
        else:
            read = _read_dict(problem, lbg, ubg)
        check_size(read.x.numel(), read.p.numel(), 0 if simple_bounds else read.g.numel())
        reader = Reader()
        rows = _read_rows(reader, read)
        x_fields = {
            "lower": _vector("lbx", lbx, read.variables, -np.inf),
            "upper": _vector("ubx", ubx, read.variables, np.inf),
            "initial": _vector("x0", x0, read.variables, read.initial),
        }
        p_fields = {
            "lower": _vector("p_lower", p_lower, read.parameters, -np.inf),
            "upper": _vector("p_upper", p_upper, read.parameters, np.inf),
            "default": _vector("p_default", p_default, read.parameters, read.default),
        }
        if simple_bounds:
            read = _move_bounds(read, rows, x_fields["lower"], x_fields["upper"])
    data: dict[str, Any] = {"name": name, "description": description}
    data["variables"] = _declarations(read.variables, x_fields)
    data["parameters"] = _declarations(read.parameters, p_fields)
    implicit, writer = _IMPLICIT, Printer([*read.variables, *read.parameters], reader.constants)
    if rows.graph.equations:
        implicit = writer.reserve(_IMPLICIT, read.constraints)
    expressions, guess = _expressions(read, rows, writer, implicit)
    if rows.graph.equations:
        data["variables"][implicit] = {"shape": [sum(map(len, rows.graph.equations.values()))], "initial": guess}
    data |= expressions | writer.sections
    return dump_document(parse_document(data))


def check_size(variables: int, parameters: int, rows: int = 0) -> None:
    """Refuses, from these counts alone, a problem whose document would be refused."""
    budget = SizeBudget(Limits())
    budget.add_unknowns("x", variables)
    budget.add_unknowns("g", rows)
    budget.spend_at("p", parameters)


def _read_dict(nlp: Mapping[str, Any], lbg: Any, ubg: Any) -> _Problem:
    for key in nlp.keys() - {"x", "p", "f", "g"}:
        raise InvalidInputError(unknown("key", key, ("x", "p", "f", "g")))
    kind: Any = type(nlp.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise InvalidInputError.at("x", "the dict needs x, as SX or MX symbols")
    check_size(*(nlp[key].numel() if isinstance(nlp.get(key), kind) else 0 for key in "xp"))
    parts = {}
    for key in "xpfg":
        try:
            part = nlp.get(key, 0 if key == "f" else [])
            parts[key] = ca.vec(kind(ca.vertcat(*part) if isinstance(part, list | tuple) else part))
        except (NotImplementedError, RuntimeError):
            raise InvalidInputError.at(key, f"must be {kind.__name__}, as x is") from None
    if parts["g"].numel() and lbg is None and ubg is None:
        raise InvalidInputError.at("lbg", "give lbg, ubg or both; without them g would constrain nothing")
    layouts: list[Layout] = [{k: np.arange(parts[k].numel())} if parts[k].numel() else {} for k in "xpg"]
    x, p, g = layouts
    low, high = _vector("lbg", lbg, g, -np.inf), _vector("ubg", ubg, g, np.inf)
    return _Problem(**parts, lbg=low, ubg=high, variables=x, parameters=p, constraints=g)


def _read_opti(
    opti: Any, variables: Mapping[str, Any], parameters: Mapping[str, Any], constraints: Mapping[str, Any]
) -> _Problem:
    try:
        state = opti.advanced
        _check_opti_size(state)
        state.bake()
    except LimitError:
        raise
    except RuntimeError as error:
        raise InvalidInputError(f"CasADi cannot assemble this Opti: {reason(error)}") from None
    x, x_layout = _symbols("variables", "x", ca.symvar(state.x), variables)
    p, p_layout = _symbols("parameters", "p", ca.symvar(state.p), parameters)
    labels = {hash(symbol): name for name, symbol in variables.items()}
    for symbol in x:
        if state.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
            label = labels.get(hash(symbol), symbol.name())
            raise InvalidInputError(f"cannot import the integer variable {label}: variables are continuous")
    rows: Layout = {}
    for name, constraint in constraints.items():
        try:
            metas = list(map(state.get_meta_con, constraint if isinstance(constraint, list) else [constraint]))
        except (RuntimeError, NotImplementedError):
            raise InvalidInputError.at(
                f"constraints.{name}", "give the very expression that went to subject_to, or a list of them"
            ) from None
        rows[name] = np.array([row for meta in metas for row in range(meta.start, meta.stop)], dtype=int)

    def stored(symbol: Any) -> Vector:
        try:
            return np.ravel(state.value(symbol, state.initial()), order="F")
        except RuntimeError:  # a parameter without set_value
            return np.full(symbol.numel(), np.nan)

    return _Problem(
        x=ca.vertcat(ca.MX(0, 1), *map(ca.vec, x)),
        p=ca.vertcat(ca.MX(0, 1), *map(ca.vec, p)),
        f=state.f,
        g=state.g,
        lbg=state.lbg,
        ubg=state.ubg,
        variables=x_layout,
        parameters=p_layout,
        constraints=_with_rest("constraints", "g", rows, state.g.numel()),
        initial=np.concatenate([np.empty(0), *map(stored, x)]),
        default=np.concatenate([np.empty(0), *map(stored, p)]),
    )


def _check_opti_size(state: Any) -> None:
    """Only baking tells which symbols are in use, and that takes seconds if one is huge. So each must fit by itself."""
    largest = {ca.OPTI_VAR: 0, ca.OPTI_PAR: 0, ca.OPTI_DUAL_G: 0}
    for symbol in state.symvar():
        kind = state.get_meta(symbol).type
        largest[kind] = max(largest[kind], symbol.numel())
    check_size(largest[ca.OPTI_VAR], largest[ca.OPTI_PAR])


def _symbols(field: str, rest: str, used: list[Any], named: Mapping[str, Any]) -> tuple[list[Any], Layout]:
    """The symbols in use, then any that are only named, and where each name lies among their entries."""
    for name, symbol in named.items():
        if not (isinstance(symbol, ca.MX) and symbol.is_symbolic() and symbol.is_dense()):
            raise InvalidInputError.at(
                f"{field}.{name}", f"must be a whole opti.{field[:-1]}(...), not a slice or an expression"
            )
    symbols = {hash(symbol): symbol for symbol in (*used, *named.values())}
    ends = dict(zip(symbols, np.cumsum([symbol.numel() for symbol in symbols.values()]), strict=True))
    layout = {}
    for name, symbol in named.items():
        shape = tuple(length for length in symbol.shape if length != 1)
        layout[name] = np.arange(-symbol.numel(), 0).reshape(shape, order="F") + ends[hash(symbol)]
    return list(symbols.values()), _with_rest(field, rest, layout, max(ends.values(), default=0))


def _with_rest(field: str, rest: str, layout: Layout, length: int) -> Layout:
    taken = np.concatenate([np.empty(0, int), *layout.values()], axis=None)
    if len(np.unique(taken)) < len(taken):
        raise InvalidInputError.at(field, "the same thing is given under two names")
    unnamed = np.setdiff1d(np.arange(length), taken)
    if len(unnamed) and rest in layout:
        raise InvalidInputError.at(f"{field}.{rest}", f"{rest} holds the {field} without a name; name them all")
    return layout | ({rest: unnamed} if len(unnamed) else {})


def _read_rows(reader: Reader, problem: _Problem) -> _Rows:
    for key in "xp":
        if not getattr(problem, key).is_valid_input():
            raise InvalidInputError.at(key, "must consist of symbols, not of expressions")
    if problem.f.numel() > 1:
        raise InvalidInputError.at("f", f"must be a scalar, but has {problem.f.numel()} entries")
    has_numbers = isinstance(problem.lbg, np.ndarray)
    outputs = [ca.sum1(ca.vec(problem.f)), problem.g, *(() if has_numbers else (problem.lbg, problem.ubg))]
    try:
        function = ca.Function("problem", [problem.x, problem.p], list(map(ca.densify, outputs)), {"allow_free": True})
    except RuntimeError as error:
        raise InvalidInputError(f"CasADi cannot make a function of x and p: {reason(error)}") from None
    if free := function.get_free():
        raise InvalidInputError(f"cannot import free symbols, which are in neither x nor p: {listing(free)}")
    graph, ([f], body, *sides) = reader.read(function, range(len(outputs)), "spline")
    low, high = sides or [list(map(graph.constant, side.tolist())) for side in (problem.lbg, problem.ubg)]
    return _Rows(graph, f, low, body, high)


def _vector(field: str, given: Any, layout: Layout, missing: Any) -> Vector:
    """An argument as a vector in CasADi's order."""
    flat = np.empty(sum(places.size for places in layout.values()))
    flat[:] = missing
    if given is None:
        return flat
    if not isinstance(given, Mapping):
        flat[:] = _numbers(field, given, flat.shape)
        return flat
    for name, value in given.items():
        if name not in layout:
            raise InvalidInputError.at(field, unknown("name", name, layout))
        flat[layout[name]] = _numbers(f"{field}.{name}", value, layout[name].shape)
    return flat


def _numbers(field: str, value: Any, shape: tuple[int, ...]) -> Vector:
    try:
        if isinstance(value, ca.SX | ca.MX):
            value = ca.evalf(value)
        elif isinstance(value, list | tuple) and len(shape) == 1:
            value = np.concatenate([np.empty(0), *(np.asarray(part, dtype=float) for part in value)], axis=None)
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise InvalidInputError.at(field, "must be numbers; write a symbolic limit as part of g") from None
    if np.isnan(array).any():
        raise InvalidInputError.at(field, "must be numbers, but holds NaN")
    try:
        # CasADi reads a matrix that is given for a vector column by column.
        return np.broadcast_to(array if len(shape) == 2 else array.ravel(order="F").squeeze(), shape)
    except ValueError:
        raise InvalidInputError.at(
            field, f"expected a number or shape {shape_text(shape)}, but found {shape_text(array.shape)}"
        ) from None


def _move_bounds(problem: _Problem, rows: _Rows, lower: Vector, upper: Vector) -> _Problem:
    """Tightens ``lower`` and ``upper`` by the rows that are simple bounds, and drops those rows."""
    stays = np.ones(len(rows.body), dtype=bool)
    for row, node in enumerate(rows.body):
        operation, _, index = rows.graph.nodes[node]
        low, high = (rows.graph.values.get(side[row], np.nan) for side in (rows.low, rows.high))
        if operation == ca.OP_INPUT and index < len(lower) and low <= high:
            lower[index], upper[index] = np.maximum(lower[index], low), np.minimum(upper[index], high)
            stays[row] = False
    layout = {name: places[stays[places]] for name, places in problem.constraints.items() if stays[places].any()}
    return problem._replace(constraints=layout)


def _limits(graph: Graph, low: int, body: int, high: int) -> tuple[int, int, int]:
    """One row, with a parametric limit moved into the body if it is the row's only one.

    The multiplier stays the same, and an equality with a parameter on one side is known as an equality.
    """
    has_low, has_high = (abs(graph.values.get(side, 0)) < NO_BOUND for side in (low, high))
    is_parametric = low not in graph.values or high not in graph.values
    if is_parametric and (low == high or not (has_low and has_high)):
        body = graph.scalar(ca.OP_SUB, body, low if has_low else high)
        low = high = graph.constant(0)
    return low if has_low else graph.constant(-_NO_LIMIT), body, high if has_high else graph.constant(_NO_LIMIT)


def _expressions(problem: _Problem, rows: _Rows, writer: Printer, implicit: str) -> tuple[dict[str, Any], str]:
    """The document's fields, and the ``initial`` of the implicit variable."""
    graph, sides = rows.graph, {}
    for name, places in problem.constraints.items():
        limits = [_limits(graph, rows.low[i], rows.body[i], rows.high[i]) for i in places.tolist()]
        sides[name] = [[row[side] for row in limits] for side in range(3)]
    entries, starts, residuals = _entries(problem.variables) + _entries(problem.parameters), {}, list[int]()
    for node, equations in graph.equations.items():
        starts[node] = len(entries) + len(residuals)
        residuals += equations
    if residuals:
        entries += [Entry(implicit, place, len(residuals)) for place in range(len(residuals))]
        sides[implicit] = [[graph.constant(0)], residuals, [graph.constant(0)]]
    guesses = graph.guesses() or [graph.constant(0)]
    needed = [rows.f, *guesses, *(node for three in sides.values() for side in three for node in side)]
    arrays = writer.arrays(graph, needed, dict(enumerate(entries)), starts)
    outputs = [arrays.scalar(rows.f), arrays.broadcastable(guesses)]
    for low, body, high in sides.values():
        outputs += [arrays.broadcastable(low), arrays.vector(body), arrays.broadcastable(high)]
    (objective, guess, *texts), definitions = writer.write(arrays.graph, outputs)
    constraints = {name: " <= ".join(texts[3 * number : 3 * number + 3]) for number, name in enumerate(sides)}
    return {"minimize": objective, "constraints": constraints, "definitions": definitions}, guess


def _entries(layout: Layout) -> list[Entry]:
    entries = {
        int(place): Entry(name, index[0], len(places))
        if len(index) == 1
        else Entry(name + shape_text(index) * bool(index))
        for name, places in layout.items()
        for index, place in np.ndenumerate(places)
    }
    return [entries[place] for place in range(len(entries))]


def _declarations(layout: Layout, fields: Mapping[str, Vector]) -> dict[str, Any]:
    declarations: dict[str, Any] = {}
    for name, places in layout.items():
        declarations[name] = {"shape": list(places.shape)}
        for field, flat in fields.items():
            values = np.asarray(flat[places])
            if np.isnan(values).any() or (field == "initial" and not values.any()):
                continue
            declarations[name][field] = (values.flat[0] if np.all(values == values.flat[0]) else values).tolist()
    return declarations
