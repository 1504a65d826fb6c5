"""The core's dense products and elementary loops against NumPy, and its numbers and layouts against Python's."""

import ctypes
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from lisco_core.codegen.opcodes import Op
from lisco_core.core import compiler, layout
from lisco_core.core.library import INSTRUCTIONS
from lisco_core.core.packing import pack_blocks, pack_layer
from lisco_core.core.structs import Struct

SHAPES = (1, 1), (33, 7), (64, 64), (70, 129)
OVERRUN = 32


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    library = tmp_path_factory.mktemp("parts") / "parts.so"
    flags = [*compiler.FLAGS, *compiler.instruction_flags(compiler.this_processor(), INSTRUCTIONS), "-shared", "-fPIC"]
    flags += ["-w", "-fvisibility=default", *shlex.split(os.environ.get("LISCO_CFLAGS", "")), f"-I{compiler.SOURCES}"]
    command = compiler.compile_command(compiler.any_compiler(), flags, Path(__file__).with_name("parts.c"))
    subprocess.run([*command, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize(("rows", "columns"), SHAPES)
def test_dense_block(parts, rows, columns, is_mirrored):
    random, top, size = np.random.default_rng(0), 2 + columns, 2 + columns + rows
    matrix, whole = random.normal(size=(rows, columns)), np.zeros((size + OVERRUN,) * 2)
    whole[top:size, 2:top] = matrix
    (block,) = pack_blocks([(top, 2, matrix), (2, top, matrix.T)][: 1 + is_mirrored])
    z, result = random.normal(size=len(whole)), np.ones(len(whole))
    parts.block_product(block, z.ctypes, result.ctypes)
    assert_allclose(result, 1 + (whole + is_mirrored * whole.T) @ z, atol=1e-13)


@pytest.mark.parametrize(("outputs", "inputs"), [*SHAPES, (3, 20_000)])
def test_layer_is_near_the_exact_product_and_never_overflows(parts, outputs, inputs):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(outputs, inputs)) * 10 ** random.uniform(-6, 6, (outputs, 1))
    vectors = np.float32(random.normal(size=(6, inputs)) * 10 ** random.uniform(-6, 6, (6, 1)))
    vectors[0], vectors[1], vectors[2] = matrix[0], -matrix[0], 0  # the largest sums that there can be, and the least
    for x in vectors:
        y, rounded = np.zeros(outputs + OVERRUN, np.float32), np.full(inputs + 1, 999, np.int16)
        parts.layer_product(pack_layer(matrix), x.ctypes, y.ctypes, rounded.ctypes)
        assert (abs(y[:outputs] - matrix @ x) <= 5e-5 * np.linalg.norm(x) * np.linalg.norm(matrix, axis=1)).all()
        assert not y[outputs:].any()


def test_gelu(parts):
    x = np.float32(np.r_[np.linspace(-9, 9, 203), -1e30, 1e30, -500, 500])
    y = x.copy()
    parts.gelu(y.ctypes, len(y))
    assert_allclose(y, x * ndtr(x), rtol=1e-6, atol=5e-6)


def test_sum_of_logs_notices_what_has_none(parts):
    random, parts.logs.restype = np.random.default_rng(0), ctypes.c_double
    for x in (np.zeros(0), np.full(3001, 1.999), 10 ** random.uniform(-300, 300, 2500), random.uniform(0.5, 2, 7)):
        assert_allclose(parts.logs(x.ctypes, len(x)), np.log(x).sum(), rtol=1e-12)
    for bad in (0, -1, np.inf, np.nan):
        assert np.isnan(parts.logs(np.r_[np.ones(9), bad].ctypes, 10))


def test_structures_have_the_compilers_sizes(parts):
    sizes = [Struct(kind).record.nbytes for kind in ("problem", "model", "plan", "stage")]
    assert sizes == [parts.size_of(k) for k in range(4)]


@pytest.mark.parametrize(
    ("source", "prefix", "names"),
    [
        ("operations.c", "OP", Op),
        ("lisco.h", "LISCO_KIND", layout.Kind),
        ("lisco.h", "LISCO_GIVEN", layout.Given),
        ("lisco.h", "LISCO_MOVE", layout.Move),
        ("lisco.h", "LISCO_MODE", layout.InteriorMode),
        ("lisco.h", "LISCO_COLUMN", layout.Column),
        ("lisco.h", "LISCO_ENDING", layout.Ending),
        ("lisco.h", "LISCO_TRACE", layout.Trace),
        ("lisco.h", "LISCO_REASON", layout.Reason),
    ],
)
def test_python_numbers_names_as_c_does(source, prefix, names):
    text = (compiler.SOURCES / source).read_text()
    listed = re.findall(rf"\b{prefix}_(\w+)", re.search(rf"enum \{{\s+{prefix}_[^}}]*", text)[0])
    assert [name for name in listed if name != "WIDTH"] == [each.name for each in names]
