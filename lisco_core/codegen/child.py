"""The process that generates code: it reads a list of routines to make, and writes their object code.

Run as a file, so that it starts without the solver's imports.
"""

import os
import pickle
import sys
import threading


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def main() -> None:
    search_path, is_awaited, fuses, tasks = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if hasattr(os, "nice") and not is_awaited:
        os.nice(10)
    sys.path[:] = search_path
    from lisco_core.codegen import jit, unroll

    made = [getattr(unroll, name)(*arguments) for name, arguments in tasks]
    sys.stdout.buffer.write(jit.translate(made, fuses))


if __name__ == "__main__":
    main()
