"""Writes the core's structures as constant tables in C, and the routines that they point to as functions."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lisco_core.codegen import tasks, unroll
from lisco_core.codegen.opcodes import Step
from lisco_core.codegen.render_c import literal, render
from lisco_core.core.structs import SCALARS, Struct, fields_of

_MOST_OPERATIONS = 250_000  # that a compiler translates in about a minute. The interpreter does the rest
_LINE = 12  # numbers


class Tables:
    """Equal tables are written once. With ``small``, a factorisation stays a table, which takes less flash."""

    def __init__(self, small: bool) -> None:
        self._small = small
        self._names: dict[bytes, str] = {}
        self.tables: list[str] = []
        self.functions: list[str] = []
        self.bytes = self.operations = 0
        self._left = float(_MOST_OPERATIONS)
        self._with_code: dict[Struct, dict[str, Any]] = {}

    def pointer_to(self, struct: Struct) -> str:
        return self.array_of(struct.struct_kind, [struct])

    def array_of(self, kind: str, structs: list[Struct]) -> str:
        rows = [self._initialiser(each) for each in structs] or ["{0}"]
        return self._table(f"lisco_{kind}", ",\n".join(rows), sum(each.record.nbytes for each in structs))

    def _table(self, kind: str, body: str, size: int) -> str:
        key = hashlib.sha256(f"{kind} {body}".encode()).digest()
        if key not in self._names:
            self._names[key] = name = f"table{len(self._names)}"
            self.tables.append(f"TABLE {kind} {name}[] = {{\n{body}}};\n")
            self.bytes += size
        return self._names[key]

    def _initialiser(self, struct: Struct) -> str:
        given, parts = vars(struct) | self._code_of(struct), []
        for name, (kind, is_pointer) in fields_of(struct.struct_kind).items():
            if (value := given.get(name)) is None:
                continue
            if is_pointer:
                text = self._target(kind, value)
            else:
                text = self._initialiser(value) if isinstance(value, Struct) else _numbers(struct.record[name])[0]
            parts.append(f".{name} = {text}")
        return f"{{{', '.join(parts) or '0'}}}"

    def _target(self, kind: str, value: Any) -> str:
        if kind.endswith("_code"):
            return self._table(f"lisco_{kind}", ", ".join(value), 4 * len(value))
        if not len(value) or not np.size(value):  # C has no empty array
            return "0"
        if isinstance(value, list):
            return self.array_of(kind, value)
        if kind in SCALARS:
            texts = _numbers(value.ravel())
            body = ",\n".join(",".join(texts[k : k + _LINE]) for k in range(0, len(texts), _LINE))
            return self._table(kind, body, value.nbytes)
        rows = (f"{{{','.join(map(str, row))}}}" for row in value.tolist())
        return self._table(f"lisco_{kind}", ",\n".join(rows), value.nbytes)

    def _code_of(self, struct: Struct) -> dict[str, Any]:
        """The fields that change once its routines are functions."""
        if struct not in self._with_code and struct.struct_kind == "tape":
            self._with_code[struct] = self._tape_code(struct)
        elif struct not in self._with_code and struct.struct_kind == "ldl":
            names = self._functions([] if self._small else tasks.for_factor(struct))
            fields: dict[str, Any] = {"factorise": ["0"], "substitute": ["0"]}
            for task, name in names:
                is_factorisation = task.routine == "factorisation"
                fields |= (
                    {"factorise": [name], "sources": [], "targets": []} if is_factorisation else {"substitute": [name]}
                )
            self._with_code[struct] = fields
        return self._with_code.get(struct, {})

    def _tape_code(self, tape: Struct) -> dict[str, Any]:
        code = ["0"] * len(tape.steps)
        for task, name in self._functions(tasks.for_tape(tape)):
            code[task.place] = name
        steps, kept = tape.steps.copy(), [tape.instructions[:0]]
        for step, name in zip(steps, code, strict=True):
            if not step[Step.IS_SUM]:
                first = sum(map(len, kept))
                kept.append(tape.instructions[step[Step.FIRST] : step[Step.END] if name == "0" else 0])
                step[Step.FIRST], step[Step.END] = first, first + len(kept[-1])
        return {"code": code, "steps": steps, "instructions": np.vstack(kept)}

    def _functions(self, wanted: list[tasks.CodegenTask]) -> list[tuple[tasks.CodegenTask, str]]:
        written = []
        for task in sorted(wanted, key=lambda each: each.operations):
            if task.operations <= self._left:
                self._left -= task.operations
                routine, name = getattr(unroll, task.routine)(*task.arguments), f"routine{len(self.functions)}"
                self.functions.append(render(name, routine))
                self.operations += sum(map(len, routine.pieces))
                written.append((task, name))
        return written


def _numbers(array: NDArray[Any]) -> list[str]:
    if array.dtype == np.float32:
        return [f"{x:.8e}f" if np.isfinite(x) else literal(x) for x in array.tolist()]
    return list(map(literal if array.dtype.kind == "f" else str, array.tolist()))
