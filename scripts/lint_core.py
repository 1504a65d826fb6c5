"""Check the C sources: the compiler's warnings for each set of instructions, clang-format and clang-tidy."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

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


def main() -> bool:
    command, processor = compiler.any_compiler(), compiler.this_processor()
    sets = {name: compiler.instruction_flags(processor, name) for name in compiler.instruction_sets(processor)}
    with tempfile.TemporaryDirectory() as folder:
        checks = {
            f"warnings with {name}": compiler.compile_command(command, [*flags, *WARNINGS, "-c", f"-o{folder}/core.o"])
            for name, flags in sets.items()
        }
        sources = map(str, sorted(compiler.SOURCES.rglob("*.[ch]")))
        checks["clang-format"] = [str(PROGRAMS / "clang-format"), "--dry-run", "-Werror", *sources]
        tidy = [str(PROGRAMS / "clang-tidy"), "--quiet", str(compiler.MAIN_SOURCE)]
        checks["clang-tidy"] = [*tidy, "--", *compiler.FLAGS, *sets["plain"], *header_flags(command)]
        failed = [name for name, check in checks.items() if subprocess.run(check).returncode]
    print(f"The core fails: {', '.join(failed)}." if failed else "The core passes.")
    return not failed


if __name__ == "__main__":
    sys.exit(not main())
