"""The process that generates code: it reads a list of routines to make, and writes their object code.

Run as a file, so that it starts without the solver's imports.
"""

import os
import pickle
import sys


def main() -> None:
    search_path, is_awaited, fuses, orders = pickle.load(sys.stdin.buffer)
    if hasattr(os, "nice") and not is_awaited:
        os.nice(10)
    sys.path[:] = search_path
    from lisco_core.codegen import jit, unroll

    made = [getattr(unroll, name)(*arguments) for name, arguments in orders]
    sys.stdout.buffer.write(jit.translate(made, fuses))


if __name__ == "__main__":
    main()
