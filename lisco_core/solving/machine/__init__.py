"""Machine code for tapes and factorisations, made with llvmlite from numbers and opcodes alone.

``routines`` unrolls a problem into straight lines of operations, and ``llvm`` translates those. Until that is done,
the ``interpreter`` runs the same operations in the same order, so no answer changes when the code arrives.
"""
