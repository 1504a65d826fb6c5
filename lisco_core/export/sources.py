"""The files of an export, as text."""

import re
import textwrap
import time
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lisco_core.arrays import Array
from lisco_core.codegen.from_sx import read
from lisco_core.codegen.graph import Allowance
from lisco_core.codegen.literal import literal_program
from lisco_core.codegen.opcodes import LANES
from lisco_core.codegen.render_c import literal
from lisco_core.core.compiler import SOURCES
from lisco_core.core.layout import HEAD
from lisco_core.core.library import core
from lisco_core.core.structs import Struct
from lisco_core.export.design import Attempt, Solved, attempts_of, new_points, solve_cold
from lisco_core.export.names import Distinct
from lisco_core.export.tables import Tables
from lisco_core.limits import Limits
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving import Solver, routes

TEMPLATES = Path(__file__).with_name("templates")

_MOST_POINTS, _MOST_SECONDS, _TESTED_POINTS = 1000, 3.0, 8
_WIDEST_BATCH = 32  # instances in a register of the interpreter, with AVX-512
# On a Cortex-M7, by GCC 12 at -O2. benchmarks/export measures them.
_CORE_FLASH, _FLASH_PER_OPERATION, _STACK = 95_000, 7, 5_000


class Sizes(NamedTuple):
    """In bytes, on a Cortex-M7. Flash and stack are estimates."""

    flash: int
    ram: int
    stack: int


class Sources(NamedTuple):
    files: dict[str, str]  # by their paths in the folder
    sizes: Sizes
    summary: str


def template(file: str, name: str, **slots: str) -> str:
    """With the export's name, and each slot's text in place of its ``/* @slot */``."""
    text = (TEMPLATES / file).read_text("utf-8")
    text = re.sub("myproblem|MYPROBLEM", lambda found: name.upper() if found[0].isupper() else name, text)
    return re.sub(r" */\* @(\w+) \*/", lambda found: slots[found[1]], text)


def write_sources(solver: Solver, name: str, small: bool, points: Array | None = None) -> Sources:
    attempts, tables, guess = attempts_of(solver, small), Tables(small), _guess(solver)
    design = _design(solver, name, attempts, guess, tables)
    solved = _try_out(attempts, new_points(solver, _MOST_POINTS) if points is None else points)
    narrow, wide = (_workspace_bytes(solver, attempts, guess, batch) for batch in (LANES, _WIDEST_BATCH))
    result_bytes = 8 * (12 + solver.kkt.nw + solver.kkt.problem.dual_count)
    sizes = Sizes(_CORE_FLASH + _FLASH_PER_OPERATION * tables.operations + tables.bytes, narrow + result_bytes, _STACK)
    summary = _summary(attempts, sizes, solved)
    tested = [[each.objective, *each.p.tolist()] for each in solved if each.is_certified][:_TESTED_POINTS]
    rows = ",\n".join(f"    {{{', '.join(map(literal, row))}}}" for row in [*tested, [np.nan] * (1 + solver.kkt.np)])
    description = getattr(solver.nlp.document, "description", None) or ""
    files = {
        f"include/{name}.h": template("myproblem.h", name, constants=_constants(solver, name, narrow, wide)),
        f"src/{name}.c": template("myproblem.c", name),
        "src/interface.inc": template("interface.c", name),
        "src/functions.inc": "/* The problem's functions, and those of its factorisation. */\n"
        + "".join(tables.functions),
        "src/tables.inc": "/* The problem and its models. */\n" + "".join(tables.tables) + design,
        **{f"src/{file}": template(file, name) for file in ("generated.h", "attempts.h")},
        **_core_files(),
        "test/self_test.c": template("self_test.c", name, points=rows),
        **{file: template(file, name) for file in ("Makefile", "CMakeLists.txt")},
        "README.md": template("README.md", name, description=_quoted(description), summary=_quoted(summary)),
    }
    return Sources(files, sizes, summary)


def _quoted(text: str) -> str:
    """As a block of code, in which Markdown means nothing."""
    return "\n".join(f"    {line}" for line in text.splitlines())


def _core_files() -> dict[str, str]:
    """Only one file of an export ends in .c, so that any way of listing its sources works."""
    return {
        re.sub(r"\.c$", ".inc", f"src/core/{path.relative_to(SOURCES).as_posix()}"): re.sub(
            r'^(#include ".*)\.c"', r'\1.inc"', path.read_text("utf-8"), flags=re.MULTILINE
        )
        for path in sorted(SOURCES.rglob("*.[ch]"))
        if path.parent.name != "host"
    }


def _guess(solver: Solver) -> Struct | None:
    nlp = solver.nlp
    if nlp.start is None:
        return None
    with LOCK:
        return literal_program(read(nlp.p, nlp.start.cold, Allowance(2 * Limits().max_operations)), solver.kkt.np)


def _design(solver: Solver, name: str, attempts: list[Attempt], guess: Struct | None, tables: Tables) -> str:
    problem, rows = tables.pointer_to(solver.kkt.problem), []
    start = tables.pointer_to(guess) if guess else 0
    for engine, route, is_trained, is_warm in attempts:
        stages, kind = tables.array_of("stage", routes.encode(route)), "TRAINED" if is_trained else "UNTRAINED"
        fields = tables.pointer_to(engine.model), stages, len(route), f"{name.upper()}_ROUTE_{kind}", int(is_warm)
        rows.append(f"    {{{', '.join(map(str, fields))}}}, /* {routes.describe(route).replace('μ', 'mu')} */\n")
    return (
        f"enum {{ UNKNOWNS = {solver.kkt.nz}, GUESS_NODES = {guess.node_count if guess else 0} }};\n"
        f"static const Attempt attempts[] = {{\n{''.join(rows)}}};\n"
        f"static const Design design = {{{problem}, {start}, attempts, {len(rows)}}};\n"
    )


def _workspace_bytes(solver: Solver, attempts: list[Attempt], guess: Struct | None, batch: int) -> int:
    """For a processor with 64-bit pointers whose interpreter takes so many instances at a time."""
    kkt, own_batch = solver.kkt, max(4 * core.lisco_vector_width(), LANES)
    cores = max(core.lisco_workspace_size(kkt.problem, attempt.engine.model, 1) for attempt in attempts)
    state = 4 + HEAD + kkt.np + 2 * kkt.nz + kkt.problem.dual_count + (guess.node_count if guess else 0)
    return int(cores + 8 * (state + (batch - own_batch) * kkt.tape.registers))


def _constants(solver: Solver, name: str, narrow: int, wide: int) -> str:
    nlp, kkt, prefix, distinct = solver.nlp, solver.kkt, name.upper(), Distinct()
    counts = {"PARAMETERS": kkt.np, "VARIABLES": kkt.nw, "DUALS": kkt.problem.dual_count}
    lines = [f"#define {prefix}_{key} {count}" for key, count in counts.items()]
    for kind, place, blocks, first in (
        ("PARAMETER", "each parameter begins in p", nlp.parameters, 0),
        ("VARIABLE", "each variable begins in `primal`", nlp.variables, 0),
        ("CONSTRAINT", "each constraint's multipliers begin in `dual`", nlp.constraints, 0),
        ("BOUND", "those of each variable's bounds do", nlp.variables, kkt.constraint_count),
    ):
        lines += ["", f"/* Where {place}, and how many there are. A matrix lies row by row. */"] * bool(blocks)
        offsets = [distinct(f"{prefix}_{kind}_{block.name.upper()}") for block in blocks]
        for offset, block in zip(offsets, blocks, strict=True):
            shape = f" /* {' x '.join(map(str, block.shape))} */" * (len(block.shape) > 1)
            lines += [
                f"#define {offset} {first + block.start}",
                f"#define {distinct(f'{offset}_SIZE')} {block.size}{shape}",
            ]
    wide_vectors = " || ".join(f"defined({each})" for each in ("__x86_64__", "__i386__"))
    size = f"#define {prefix}_WORKSPACE_BYTES"
    return "\n".join([*lines, "", f"#if {wide_vectors}", f"{size} {wide}", "#else", f"{size} {narrow}", "#endif"])


def _try_out(attempts: list[Attempt], points: Array) -> list[Solved]:
    deadline, results = time.monotonic() + _MOST_SECONDS, solve_cold(attempts, points)
    solved = list(islice(results, _TESTED_POINTS))
    while time.monotonic() < deadline and (another := next(results, None)):
        solved.append(another)
    return solved


def _summary(attempts: list[Attempt], sizes: Sizes, solved: list[Solved]) -> str:
    def chain(is_warm: bool) -> str:
        some = (attempt for attempt in attempts if attempt.is_warm == is_warm)
        return "; else ".join("untrained " * (not each.is_trained) + routes.describe(each.route) for each in some)

    steps = [each.steps for each in solved if each.is_certified]
    others = [each.steps for each in solved if not each.is_certified]
    flash, ram, stack = (f"{size / 1000:,.0f} kB" for size in sizes)
    lines = [
        f"A solve: {chain(False)}.",
        f"A loop's next call: {chain(True)}; else a solve.",
        f"On a Cortex-M7: about {flash} of flash, {ram} of RAM for the workspace and a result, and {stack} of stack.",
        f"Of {len(solved)} held-out points it certified {len(steps)}"
        + (f", in {np.median(steps):g} steps in the median and {max(steps)} at most." if steps else ".")
        + (f" It gave up on the others after at most {max(others)}." if others else ""),
    ]
    return "\n".join(textwrap.fill(line, 110) for line in lines)
