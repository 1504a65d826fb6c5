"""The process that generates code: it reads a list of routines to make, and writes their object code.

Run as a file, so that it starts without the solver's imports.
"""

import os
import pickle
import sys
from pathlib import Path
from types import ModuleType


def main() -> None:
    search_path, is_awaited, orders = pickle.load(sys.stdin.buffer)
    if hasattr(os, "nice") and not is_awaited:
        os.nice(10)
    sys.path[:] = search_path
    for name, depth in (("lisco_core", 2), ("lisco_core.solving", 1)):
        sys.modules[name] = ModuleType(name)
        sys.modules[name].__path__ = [str(Path(__file__).parents[depth])]
    from lisco_core.solving.machine import llvm, routines

    made = [getattr(routines, name)(*arguments) for name, arguments in orders]
    sys.stdout.buffer.write(llvm.translate(made))


if __name__ == "__main__":
    main()
