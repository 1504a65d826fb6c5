"""From routines to LLVM's text, from that to object code, and from that into memory."""

import hashlib
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from lisco_core.codegen.opcodes import OPERANDS, Op
from lisco_core.codegen.render_llvm import Writer
from lisco_core.codegen.unroll import Access, Piece, Routine
from lisco_core.core.processor import feature_list, features

_STEP_PARAMETERS = "indices", "numbers", "values", "registers", "result"
_PIECE_PARAMETERS = "values", "numbers", "registers", "result", "lane_values", "lane_numbers", "lane_indices"


@cache
def processor() -> tuple[str, str, str]:
    """The triple, name and features of this machine."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), feature_list()


@cache
def generator_key() -> bytes:
    """Differs wherever the same problem could get different code."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(source + repr((processor(), llvmlite.__version__)).encode()).digest()


def native_width() -> int:
    return 8 if "avx512f" in features() else 4 if "avx" in features() else 2


def _machine(effort: int) -> llvm.TargetMachine:
    triple, name, features = processor()
    near = sys.platform == "linux" and triple.startswith("x86_64")  # constants then need no 64-bit address
    model = {"reloc": "pic", "codemodel": "small"} if near else {}
    return llvm.Target.from_triple(triple).create_target_machine(name, features, effort, jit=True, **model)


def object_code(functions: Sequence[str], declarations: set[str]) -> bytes:
    """The text is already what we want, so it skips LLVM's optimiser."""
    machine, context = _machine(1), llvm.create_context()
    with llvm.parse_assembly("\n".join([*functions, *sorted(declarations)]), context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


def load(code: bytes, names: Sequence[str], apply: int) -> tuple[llvm.ExecutionEngine, list[int]]:
    """The functions' addresses, which are valid while the engine lives. ``apply`` is the address of ``lisco_apply``."""
    llvm.add_symbol("lisco_apply", apply)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, [engine.get_function_address(name) for name in names]


def translate(routines: Sequence[Routine], fuses: bool) -> bytes:
    """Object code in which routine k is the function ``routine{k}``."""
    functions: list[str] = []
    declarations: set[str] = set()
    for k, routine in enumerate(routines):
        parameters = routine.arrays or _PIECE_PARAMETERS
        for i, piece in enumerate(routine.pieces):
            code = Writer(f"piece{k}_{i}", parameters, routine.width, fuses, declarations)
            _write_piece(code, piece)
            functions.append(code.text().replace("define", "define internal", 1))
        code = Writer(f"routine{k}", routine.arrays or _STEP_PARAMETERS, 1, fuses, declarations)
        arguments = {name: f"%{name}" for name in parameters}
        with code.loop(routine.instances, routine.width) as lane:
            if not routine.arrays:
                for name, kind in (("values", "double"), ("numbers", "double"), ("indices", "i32")):
                    arguments[f"lane_{name}"] = code.at(f"%{name}", lane, kind)
            for i in range(len(routine.pieces)):
                code.do(f"call void @piece{k}_{i}({', '.join(f'ptr {each}' for each in arguments.values())})")
        functions.append(code.text())
    return object_code(functions, declarations)


def _write_piece(code: Writer, piece: Piece) -> None:
    names: list[str] = []
    for op, *given in piece:
        if op is Access.READ:
            name = code.read(f"%{given[0]}", given[1])
        elif op is Access.WRITE:
            code.write(f"%{given[0]}", given[1], name := names[given[2]])
        elif op == Op.CONSTANT:
            name = code.number(given[0])
        elif op == Op.INPUT:
            name = code.gather("%values", code.at("%lane_indices", given[0], "i32"))
        elif op == Op.LOCATE:
            name = code.locate(code.at("%numbers", given[1]), given[2], names[given[0]])
        elif op == Op.FETCH:
            name = code.fetch(code.at("%numbers", given[1]), names[given[0]])
        else:
            name = code.apply(op, *(names[k] for k in given[: OPERANDS[op]]))
        names.append(name)
