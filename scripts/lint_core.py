"""Check the C sources: the compiler's warnings for each set of instructions, clang-format and clang-tidy."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import lisco_core
from lisco_core.core import compiler

PROGRAMS = Path(sys.executable).parent
# -O2 is the least with which GCC follows the bounds of arrays.
WARNINGS = "-O2", "-Wall", "-Wextra", "-pedantic", "-Werror"


def header_flags(command: list[str]) -> list[str]:
    """Where the compiler has the C library's headers. With zig, clang-tidy would find none."""
    said = subprocess.run([*command, "-E", "-v", "-xc", os.devnull], capture_output=True, text=True, check=True).stderr
    folders = said.partition("<...> search starts here:\n")[2].partition("End of search list")[0].splitlines()
    # The compiler's own intrinsics would be of no use to another.
    return [f"-idirafter{each.strip()}" for each in folders if not Path(each.strip(), "stdatomic.h").exists()]


def exported_sources(folder: str) -> list[str]:
    """The templates of an export are C only once they are filled in."""
    solver = lisco_core.load("double_integrator")
    solver.export(folder, name="sample", gains=["u[0]"])
    with zipfile.ZipFile(solver.export(folder, name="sample", format="fmu").path) as unit:
        unit.extractall(folder)
    return [f"{folder}/{name}" for name in ("src/sample.c", "test/self_test.c", "sources/fmu.c")]


def main() -> bool:
    command, processor = compiler.any_compiler(), compiler.this_processor()
    sets = {name: compiler.instruction_flags(processor, name) for name in compiler.instruction_sets(processor)}
    with tempfile.TemporaryDirectory() as folder:
        checks = {
            f"warnings with {name}": compiler.compile_command(command, [*flags, *WARNINGS, "-c", f"-o{folder}/core.o"])
            for name, flags in sets.items()
        }
        sources = map(str, sorted(compiler.SOURCES.parent.rglob("*.[ch]")))
        checks["clang-format"] = [str(PROGRAMS / "clang-format"), "--dry-run", "-Werror", *sources]
        tidy = [str(PROGRAMS / "clang-tidy"), "--quiet", str(compiler.MAIN_SOURCE)]
        checks["clang-tidy"] = [*tidy, "--", *compiler.FLAGS, *sets["plain"], *header_flags(command)]
        of_export = [
            f"--config-file={Path(__file__).parents[1] / '.clang-tidy'}",
            r"--header-filter=(interface|attempts|generated|sample)\.\w+$",
            "--checks=-clang-analyzer-*",  # which does not read the sizes in the tables
        ]
        flags = "-std=c99", f"-I{folder}/include", *header_flags(command)
        checks["clang-tidy on an export"] = [*tidy[:2], *of_export, *exported_sources(folder), "--", *flags]
        failed = [name for name, check in checks.items() if subprocess.run(check).returncode]
    print(f"The core fails: {', '.join(failed)}." if failed else "The core passes.")
    return not failed


if __name__ == "__main__":
    sys.exit(not main())
