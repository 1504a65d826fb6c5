"""The two functions that can do any step of any tape."""

import hashlib
import threading
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite

from lisco_core.codegen import cache as code_cache
from lisco_core.codegen.jit import STEP_PARAMETERS, load, object_code, processor, registers_of, step_field
from lisco_core.codegen.opcodes import LANES, OPERANDS, PRODUCTS, TILE, Op, Step
from lisco_core.codegen.render_llvm import Writer

CACHE_FOLDER = "machine-code"
_LOCK = threading.Lock()


@cache
def generator_key() -> bytes:
    """Differs wherever the same problem could get different code."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(source + repr((processor(), llvmlite.__version__)).encode()).digest()


def interpreter() -> list[int]:
    """The addresses of the function for programs and of that for sums."""
    with _LOCK:  # a second engine would be dropped from the cache, with its code
        return _loaded()[1]


@cache
def _loaded() -> tuple[Any, list[int]]:
    name = generator_key().hex()[:32]
    code = code_cache.read(CACHE_FOLDER, name)
    if code is None:
        declarations: set[str] = set()
        code = object_code([_program(declarations), _sums(declarations)], declarations)
        code_cache.write(CACHE_FOLDER, name, code)
    return load(code, ["program", "sums"])


def _program(declarations: set[str]) -> str:
    code = Writer("program", STEP_PARAMETERS, LANES, declarations)
    first, end, count = (step_field(code, column) for column in (Step.FIRST, Step.END, Step.COUNT))
    registers, ops = registers_of(code), [op for op in Op if op <= Op.FAST_PRODUCT]
    with code.loop(0, count, LANES) as (lane, _), code.loop(first, end) as (k, _):
        instruction, done = code.at("%instructions", k, "[5 x i32]"), code.fresh()
        cases = " ".join(f"i64 {op.value}, label %{op.name}" for op in ops)
        code.do(f"switch i64 {code.index(instruction, 0)}, label %unknown [{cases}]")
        code.begin("unknown")
        code.do("unreachable")
        for op in ops:
            code.begin(op.name)
            _instruction(code, op, [code.index(instruction, i) for i in range(1, 5)], registers, lane)
            code.do(f"br label %{done}")
        code.begin(done)
    return code.text()


def _instruction(code: Writer, op: Op, fields: list[str], registers: str, lane: str) -> None:
    target, a, b, c = fields
    operands = [code.read(code.at(registers, each, code.real), 0) for each in fields[1 : 1 + OPERANDS[op]]]
    if op in PRODUCTS:
        _product(code, code.at("%indices", a, "i32"), b, c, registers, fused=op == Op.FAST_PRODUCT)
        return
    if op == Op.STORE:
        code.write(code.at("%values", lane), b, operands[0])
        return
    if op == Op.CONSTANT:
        result = code.spread(code.read("%numbers", a, "double"))
    elif op == Op.LOAD:
        result = code.read(code.at("%numbers", lane), a)
    elif op == Op.INPUT:
        result = code.gather("%values", code.at(code.at("%indices", lane, "i32"), a, "i32"))
    elif op == Op.LOCATE:
        result = code.locate(code.at("%numbers", b), c, operands[0])
    elif op == Op.FETCH:
        result = code.fetch(code.at("%numbers", b), operands[0])
    else:
        result = code.apply(op, *operands)
    code.write(code.at(registers, target, code.real), 0, result)


def _product(code: Writer, lists: str, rows: str, columns: str, registers: str, fused: bool) -> None:
    """A tile's sums stay in the processor's registers while its columns go by."""
    matrix, inputs = code.at("%numbers", code.index(lists, 0)), code.at(lists, 1, "i32")
    outputs = code.at(inputs, columns, "i32")
    with code.loop(0, rows, TILE) as (row, _):
        tile = code.at(matrix, code.value(f"mul i64 {row}, {columns}"))
        with code.loop(0, columns, kind=code.real, carried=[code.number(0.0)] * TILE) as (k, sums):
            x, weights = (
                code.read(code.at(registers, code.index(inputs, k), code.real), 0),
                code.at(tile, k, f"[{TILE} x double]"),
            )
            for i, total in enumerate(sums):
                weight = code.spread(code.read(weights, i, "double"))
                if fused:
                    sums[i] = code.apply(Op.MUL_ADD, weight, x, total)
                else:
                    sums[i] = code.apply(Op.ADD, total, code.apply(Op.MUL, weight, x))
        for i, total in enumerate(sums):
            code.write(code.at(registers, code.index(code.at(outputs, row, "i32"), i), code.real), 0, total)


def _sums(declarations: set[str]) -> str:
    code = Writer("sums", STEP_PARAMETERS, 1, declarations)
    first, end, count, place = (step_field(code, column) for column in (Step.FIRST, Step.END, Step.COUNT, Step.PLACE))
    weights, pairs = code.at("%numbers", first), code.at("%indices", place, "i32")

    def term(t: str) -> tuple[str, str, str]:
        pair = code.at(pairs, t, "[2 x i32]")
        return pair, code.read(weights, t), code.read("%values", code.index(pair, 0))

    with code.loop(0, count) as (t, _):
        code.write("%result", t, code.apply(Op.MUL, *term(t)[1:]))
    with code.loop(count, code.value(f"sub i64 {end}, {first}")) as (t, _):
        pair, weight, value = term(t)
        result = code.index(pair, 1)
        code.write("%result", result, code.apply(Op.MUL_ADD, weight, value, code.read("%result", result)))
    return code.text()
