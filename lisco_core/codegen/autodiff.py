"""Derivatives of a graph, as more nodes of it. At a kink they take the side that CasADi takes."""

import math
from collections.abc import Callable, Iterable, Sequence

from lisco_core.codegen.graph import ADD, MASK, MUL, NEG, ONE, PART, PRODUCT, SUB, ZERO, Graph
from lisco_core.codegen.opcodes import Op

Tangent = dict[int, int]  # a node's derivative in each direction in which it has one


def _over(g: Graph, a: int) -> int:
    return g.div(ONE, a)


def _root(g: Graph, a: int) -> int:
    return g.node(Op.SQRT, (a,))


def _share(g: Graph, ours: int, theirs: int) -> int:
    """1 where ours is less, 0 where theirs is, and a half at a tie."""
    wins = g.node(Op.LE, (ours, theirs))
    return g.div(wins, g.add(wins, g.node(Op.LE, (theirs, ours))))


def _squares(g: Graph, a: int, b: int) -> int:
    return g.add(g.mul(a, a), g.mul(b, b))


# For f = op(a, b), the partial derivative in each operand. An operation that is not listed is piecewise constant.
_PARTIALS: dict[int, tuple[Callable[[Graph, int, int, int], int], ...]] = {
    Op.DIV: (lambda g, f, a, b: _over(g, b), lambda g, f, a, b: g.neg(g.mul(f, _over(g, b)))),
    Op.POW: (
        lambda g, f, a, b: g.mul(b, g.power(a, g.sub(b, ONE))),
        lambda g, f, a, b: g.mul(f, g.node(Op.LOG, (a,))),
    ),
    Op.ATAN2: (
        lambda g, f, a, b: g.div(b, _squares(g, a, b)),
        lambda g, f, a, b: g.neg(g.div(a, _squares(g, a, b))),
    ),
    Op.HYPOT: (lambda g, f, a, b: g.div(a, f), lambda g, f, a, b: g.div(b, f)),
    Op.COPYSIGN: (lambda g, f, a, b: g.mul(g.node(Op.SIGN, (a,)), g.node(Op.COPYSIGN, (ONE, b))),),
    Op.FMIN: (lambda g, f, a, b: _share(g, a, b), lambda g, f, a, b: _share(g, b, a)),
    Op.FMAX: (lambda g, f, a, b: _share(g, b, a), lambda g, f, a, b: _share(g, a, b)),
    Op.SIN: (lambda g, f, a, b: g.node(Op.COS, (a,)),),
    Op.COS: (lambda g, f, a, b: g.neg(g.node(Op.SIN, (a,))),),
    Op.TAN: (lambda g, f, a, b: _squares(g, ONE, f),),
    Op.ASIN: (lambda g, f, a, b: _over(g, _root(g, g.sub(ONE, g.mul(a, a)))),),
    Op.ACOS: (lambda g, f, a, b: g.neg(_over(g, _root(g, g.sub(ONE, g.mul(a, a))))),),
    Op.ATAN: (lambda g, f, a, b: _over(g, _squares(g, ONE, a)),),
    Op.SINH: (lambda g, f, a, b: g.node(Op.COSH, (a,)),),
    Op.COSH: (lambda g, f, a, b: g.node(Op.SINH, (a,)),),
    Op.TANH: (lambda g, f, a, b: g.sub(ONE, g.mul(f, f)),),
    Op.ASINH: (lambda g, f, a, b: _over(g, _root(g, _squares(g, ONE, a))),),
    Op.ACOSH: (lambda g, f, a, b: _over(g, _root(g, g.mul(g.sub(a, ONE), g.add(a, ONE)))),),
    Op.ATANH: (lambda g, f, a, b: _over(g, g.sub(ONE, g.mul(a, a))),),
    Op.EXP: (lambda g, f, a, b: f,),
    Op.EXPM1: (lambda g, f, a, b: g.node(Op.EXP, (a,)),),
    Op.LOG: (lambda g, f, a, b: _over(g, a),),
    Op.LOG1P: (lambda g, f, a, b: _over(g, g.add(ONE, a)),),
    Op.SQRT: (lambda g, f, a, b: g.div(g.constant(0.5), f),),
    Op.ERF: (lambda g, f, a, b: g.mul(g.constant(2 / math.sqrt(math.pi)), g.node(Op.EXP, (g.neg(g.mul(a, a)),))),),
    Op.FABS: (lambda g, f, a, b: g.node(Op.SIGN, (a,)),),
}


def _partials(g: Graph, node: int, is_active: Callable[[int], bool]) -> list[tuple[int, int]]:
    """The active operands, each with the node's derivative in it."""
    op, args = g.op[node], g.args[node]
    a, b = args[0], args[-1]
    if op == MUL:
        pairs = [(a, b), (b, a)] if a != b else [(a, g.add(a, a))]
    elif op in (ADD, SUB, NEG):
        pairs = [(a, ONE)] * (op != NEG) + [(b, ONE if op == ADD else g.neg(ONE))]
    elif op == MASK:
        pairs = [(b, g.node(MASK, (a, ONE)))]
    else:
        return [(x, rule(g, node, a, b)) for x, rule in zip(args, _PARTIALS.get(op, ()), strict=False) if is_active(x)]
    return [pair for pair in pairs if is_active(pair[0])]


def _times(g: Graph, a: int, b: int) -> int:
    """A product that keeps a choice outermost, so that a NaN in the branch not taken stays there."""
    if g.op[a] == NEG:
        return g.neg(_times(g, g.args[a][0], b))
    if g.op[b] == NEG:
        return g.neg(_times(g, a, g.args[b][0]))
    if g.op[b] == MASK:
        a, b = b, a
    if g.op[a] == MASK:
        return g.apply(MASK, (g.args[a][0], _times(g, g.args[a][1], b)))
    return g.mul(a, b)


def gradient(g: Graph, seeds: Iterable[tuple[int, int]], variables: Sequence[int]) -> list[int]:
    """The derivative of Σ seed × output in each variable, for pairs of an output and a seed, by a reverse sweep."""
    adjoint: dict[int, int] = {}
    for output, seed in seeds:
        adjoint[output] = g.add(adjoint.get(output, ZERO), seed)
    nodes, active = g.ancestors(adjoint), set(variables)
    for node in nodes:
        if not active.isdisjoint(g.args[node]):
            active.add(node)
    of_parts: dict[int, list[int]] = {}
    for node in reversed(nodes):
        op, args, seed = g.op[node], g.args[node], adjoint.get(node, ZERO)
        if node in of_parts:
            terms: Iterable[tuple[int, int]] = zip(
                args, g.product(g.detail[node].transposed, of_parts[node]), strict=True
            )
        elif seed == ZERO or not args or node not in active:
            continue
        elif op == PART:
            of_parts.setdefault(args[0], [ZERO] * len(g.detail[args[0]].array))[g.detail[node]] = seed
            continue
        else:
            terms = [(a, _times(g, partial, seed)) for a, partial in _partials(g, node, active.__contains__)]
        for a, term in terms:
            adjoint[a] = _sum(g, adjoint.get(a, ZERO), term)
    return [adjoint.get(variable, ZERO) for variable in variables]


def _sum(g: Graph, a: int, b: int) -> int:
    """A sum that keeps outermost a choice that both terms share."""
    if a != ZERO:
        x, y = (g.args[node][0] if g.op[node] == NEG else node for node in (a, b))
        if g.op[x] == g.op[y] == MASK and g.args[x][0] == g.args[y][0]:
            left, right = (g.args[m][1] if m == node else g.neg(g.args[m][1]) for m, node in ((x, a), (y, b)))
            return g.apply(MASK, (g.args[x][0], _sum(g, left, right)))
    return g.add(a, b)


def tangents(g: Graph, seeds: dict[int, Tangent], outputs: Sequence[int]) -> list[Tangent]:
    """The derivatives of the outputs in all directions, given those of some inputs, by one sparse forward sweep."""
    nodes, known = g.ancestors(outputs), {node: dict(tangent) for node, tangent in seeds.items()}
    last_use = {a: node for node in nodes for a in g.args[node]} | dict.fromkeys(outputs, -1)
    of_parts: dict[int, dict[int, list[int]]] = {}
    has_choices = MASK in g.op
    times = (lambda a, b: _times(g, a, b)) if has_choices else g.mul
    for node in nodes:
        op, args = g.op[node], g.args[node]
        tangent: Tangent = {}
        if op == PART:
            tangent = {d: parts[g.detail[node]] for d, parts in of_parts[args[0]].items() if parts[g.detail[node]]}
        elif op == PRODUCT:
            given = [known.get(a, tangent) for a in args]
            directions = sorted(set().union(*given))
            of_parts[node] = {d: g.product(g.detail[node], [t.get(d, ZERO) for t in given]) for d in directions}
        elif args:
            for a, partial in sorted(_partials(g, node, known.__contains__), key=lambda pair: -len(known[pair[0]])):
                if not tangent and partial == ONE:  # a long sum takes its tangent along, and does not copy it
                    tangent = known[a] if last_use[a] == node and args[0] != args[-1] else known[a].copy()
                    continue
                for d, term in known[a].items():
                    term = times(partial, term)
                    tangent[d] = g.add(tangent[d], term) if d in tangent else term
        for a in args:
            if last_use[a] == node:
                known.pop(a, None)
        if tangent:
            known[node] = tangent
    return [{d: term for d, term in known.get(node, {}).items() if term != ZERO} for node in outputs]
