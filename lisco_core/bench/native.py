"""A peer's objective, constraints and derivatives as C that CasADi generates and the system's compiler builds."""

import hashlib
import os
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Any

import casadi as ca

_FLAGS = ("-march=native", "-fno-math-errno", "-shared", "-fPIC")
# A compiler takes about a second for 3,000 operations in one function, and more than that in larger ones.
_MOST_FULLY_OPTIMISED, _MOST_OPERATIONS = 50_000, 300_000
_NEVER_CALLED = "nlp_grad"  # it serves `calc_lam_p` and its kin, which are off


def compiler() -> list[str] | None:
    """The command that ``CC`` names, or else the first of the usual ones that is installed."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def compiled_functions(solver: Any, folder: Path) -> dict[str, Any]:
    """For the option ``cache`` of an ``nlpsol`` like ``solver``. Set-ups that share a function compile it once."""
    functions = {name: solver.get_function(name) for name in solver.get_function() if name != _NEVER_CALLED}
    largest = max(function.n_instructions() for function in functions.values())
    if largest > _MOST_OPERATIONS:
        raise RuntimeError(f"a function of {largest:,} operations would take too long to compile")
    return {name: _compiled(function, folder) for name, function in functions.items()}


def _compiled(function: Any, folder: Path) -> Any:
    generator = ca.CodeGenerator("peer")
    generator.add(function)
    text = generator.dump()
    library = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.so"
    if not library.exists():
        source, partial = library.with_suffix(".c"), library.with_suffix(".partial")
        source.write_text(text, "utf-8")
        level = "-O2" if function.n_instructions() <= _MOST_FULLY_OPTIMISED else "-O1"
        command = [*(compiler() or ["cc"]), level, *_FLAGS, str(source), "-o", str(partial), "-lm"]
        try:
            subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True)
            partial.replace(library)
        except (OSError, subprocess.CalledProcessError):
            raise RuntimeError(f"{command[0]} could not compile the generated C") from None
    return ca.external(function.name(), str(library))
