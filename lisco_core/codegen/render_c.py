"""Writes routines as C, for an export. It uses the core's vectors, and export/templates/generated.h."""

import math
from typing import Any

from lisco_core.codegen.opcodes import OPERANDS, Op
from lisco_core.codegen.unroll import Access, Piece, Routine

_STEP = {
    "indices": "const int32_t *",
    "numbers": "const double *",
    "values": "double *",
    "registers": "double *",
    "result": "double *",
}

# Each operation on vectors. {v} is `vec`, or `one` for a single instance.
_FORMS: dict[Any, str] = {
    Op.MUL_ADD: "{v}_mul_add({0}, {1}, {2})",
    Op.MUL_SUB: "{v}_mul_add({0}, {1}, -{2})",
    Op.SUB_MUL: "{v}_mul_add(-{0}, {1}, {2})",
    Op.ADD: "{0} + {1}",
    Op.SUB: "{0} - {1}",
    Op.MUL: "{0} * {1}",
    Op.DIV: "{0} / {1}",
    Op.NEG: "-{0}",
    Op.SQRT: "{v}_sqrt({0})",
    Op.FABS: "{v}_abs({0})",
    Op.LT: "{v}_choose({0} < {1}, {v}_of(1), {v}_of(0))",
    Op.LE: "{v}_choose({0} <= {1}, {v}_of(1), {v}_of(0))",
    Op.IF_ELSE_ZERO: "{v}_choose({0} != 0.0, {1}, {v}_of(0))",
    Op.FAST_SIN: "{v}_sine({0}, 0)",
    Op.FAST_COS: "{v}_sine({0}, 1)",
    Op.FAST_EXP: "{v}_exponential({0}, 0)",
    Op.FAST_TANH: "{v}_exponential({0}, 1)",
    Op.FAST_ATAN: "{v}_angle({0}, {v}_of(1))",
    Op.FAST_ATAN2: "{v}_angle({0}, {1})",
}


def literal(x: float) -> str:
    """Exactly x."""
    return "NAN" if math.isnan(x) else f"{'-' * (x < 0)}INFINITY" if math.isinf(x) else repr(x)


def render(name: str, routine: Routine) -> str:
    """A static function with the type that lisco.h gives its kind of routine."""
    parameters = _STEP
    if routine.arrays:
        parameters = dict.fromkeys(routine.arrays, "const double *") | {routine.arrays[-1]: "double *"}
    listed = ", ".join(kind + each for each, kind in parameters.items())
    unused = " ".join(f"(void){each};" for each in (*parameters, "lane"))
    kind, stride = ("vec", "VEC_WIDTH") if routine.instances > 1 else ("one", "1")
    lines = []
    for k, piece in enumerate(routine.pieces):
        lines += [f"PIECE void {name}_{k}({listed}, int lane) {{", unused, *_statements(piece, kind), "}"]
    lines += [
        f"static void {name}({listed}) {{",
        f"for (int lane = 0; lane < {routine.instances}; lane += {stride}) {{",
    ]
    lines += [f"{name}_{k}({', '.join(parameters)}, lane);" for k in range(len(routine.pieces))]
    return "\n".join([*lines, "}", "}", ""])


def _statements(piece: Piece, v: str) -> list[str]:
    """Without the values that nothing uses, of which compilers would warn."""
    lines, used = [], set[int]()
    for k, (op, *given) in reversed(list(enumerate(piece))):
        if op is Access.WRITE:
            used.add(given[2])
            lines.append(f"{v}_store({_address(*given[:2])}, t{given[2]});")
        elif k in used:
            operands = [] if op is Access.READ else given[: OPERANDS[op]]
            used.update(operands)
            value = _value(op, given, [f"t{each}" for each in operands], v)
            lines.append(f"{'Vec' if v == 'vec' else 'double'} t{k} = {value};")
    return lines[::-1]


def _address(array: str, offset: int) -> str:
    return f"{array.removeprefix('lane_')}{' + lane' * array.startswith('lane_')} + {offset}"


def _value(op: Any, given: list[Any], operands: list[str], v: str) -> str:
    if op in _FORMS:
        return _FORMS[op].format(*operands, v=v)
    if op is Access.READ:
        return f"{v}_load({_address(*given)})"
    if op == Op.CONSTANT:
        return f"{v}_of({literal(given[0])})"
    if op == Op.INPUT:
        return f"{v}_gather(values, {_address('lane_indices', given[0])})"
    if op == Op.LOCATE:
        return f"{v}_locate(numbers + {given[1]}, {given[2]}, {operands[0]})"
    if op == Op.FETCH:
        return f"{v}_fetch(numbers + {given[1]}, {operands[0]})"
    return f"{v}_apply(OP_{op.name}, {operands[0]}, {operands[-1]})"
