"""A problem's functions as C, against the interpreter."""

import ctypes
import subprocess

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from benchmarks.export.library import WARNINGS
from lisco_core.core import compiler
from lisco_core.core.library import INSTRUCTIONS
from lisco_core.solving import Solver
from tests.support.expressions import random_functions, repeated_problem, stage_with_network_and_tables
from tests.support.server import need

EVALUATE = """
#include "%s.c"
void evaluate(int function, const double *inputs, double *result) {
    static double values[100000], registers[100000];
    const lisco_tape *tape = &design.problem->tape;
    copy(values, inputs, tape->inputs);
    values[tape->inputs] = 1;
    run_prelude(tape, values, registers);
    run_tape(tape, function, values, registers, result);
}
"""


def operations_and_tables(seed):
    (x, functions), (y, tables) = random_functions(seed, rounds=1), stage_with_network_and_tables(seed)
    return x, ca.vertcat(
        sum(function[:8] + function[-10:-2] for function in functions), ca.substitute(tables[[10, 12]], y, x)
    )


@pytest.mark.parametrize(("program", "stages"), [("gcc", 11), ("clang", 11), ("gcc", 1)])
def test_they_equal_the_interpreter_in_every_bit_with_a_compilers_own_defaults(program, stages, tmp_path):
    """Unless they are told otherwise, both fuse products and sums."""
    solver, random = Solver(repeated_problem(operations_and_tables, stages, stages)), np.random.default_rng(0)
    name, kkt = solver.export(tmp_path, parameters=np.zeros((1, solver.kkt.np))).name, solver.kkt
    assert ".instructions = 0" in (tmp_path / "src/tables.inc").read_text()
    (tmp_path / "evaluate.c").write_text(EVALUATE % name)
    flags = "-O2", *compiler.instruction_flags(compiler.this_processor(), INSTRUCTIONS), *WARNINGS
    command = need(program, f"apt install {program}"), *flags, "-shared", "-fPIC", "-Isrc", "-Iinclude"
    subprocess.run([*command, "evaluate.c", "-lm", "-o", "evaluate.so"], cwd=tmp_path, check=True)
    evaluate = ctypes.CDLL(str(tmp_path / "evaluate.so")).evaluate
    inputs = random.normal(size=(20, kkt.nz + kkt.np))
    inputs[-3:, 0] = 1e9, np.inf, np.nan
    for function in range(3):
        expected = kkt.recorded.batch(function, inputs)
        results = np.zeros_like(expected)
        for row, result in zip(inputs, results, strict=True):
            evaluate(function, row.ctypes, result.ctypes)
        assert np.isfinite(expected[:-3]).all()
        assert_array_equal(results, expected)
