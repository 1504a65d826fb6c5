"""An export's self-test on other processors, under QEMU."""

import re
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.export.library import WARNINGS

HERE = Path(__file__).parent
CORTEX_PROGRAMS = "arm-none-eabi-gcc", "qemu-system-arm"
AARCH64_PROGRAMS = "aarch64-linux-gnu-gcc", "qemu-aarch64-static"


def _run(*command) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"{command[0]} ended with {done.returncode}: {done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout + done.stderr


def _sources(folder: Path, name: str) -> list:
    return ["-std=c99", "-O2", *WARNINGS, f"-I{folder}/include", folder / f"src/{name}.c", folder / "test/self_test.c"]


def on_aarch64(folder: Path, name: str) -> str:
    compiler, emulator = AARCH64_PROGRAMS
    _run(compiler, *_sources(folder, name), "-static", "-lm", "-o", folder / "aarch64")
    return _run(emulator, folder / "aarch64").strip()


def on_cortex_m7(folder: Path, name: str) -> dict:
    """The whole program has 512 kB of flash and 128 kB of RAM, or it does not link. Sizes are in bytes."""
    (compiler, emulator), program = CORTEX_PROGRAMS, folder / "cortex_m7.elf"
    processor = "-mcpu=cortex-m7", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv5-d16"
    start = "-nostartfiles", "--specs=rdimon.specs", f"-T{HERE}/cortex_m7.ld", HERE / "cortex_m7.c"
    wrap = f"-DSOLVE={name}_solve", f"-Wl,--wrap={name}_solve"
    _run(compiler, *processor, *_sources(folder, name), *start, *wrap, "-lm", "-o", program)
    code, data, zeros = map(int, _run("arm-none-eabi-size", program).splitlines()[1].split()[:3])
    board = "-machine", "mps2-an500", "-nographic", "-semihosting", "-icount", "shift=0"
    said = _run(emulator, *board, "-monitor", "none", "-serial", "none", "-kernel", program)
    instructions, stack = np.array(re.findall(r"instructions (\d+) stack (\d+)", said), int).T
    return {
        "flash": code + data,
        "ram": data + zeros,
        "stack": int(stack.max()),
        "median instructions": int(np.median(instructions)),
        "most instructions": int(instructions.max()),
        "self-test": said.strip().splitlines()[-1],
    }
