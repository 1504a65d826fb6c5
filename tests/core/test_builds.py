"""The core's tests again, with each other set of instructions and under the sanitizers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from lisco_core.core.library import INSTRUCTIONS, usable_instructions
from tests.support.server import need

CHECKOUT = Path(__file__).parents[2]
TESTS = (
    "tests/core/test_arithmetic.py",
    "tests/core/test_ldl.py",
    "tests/core/test_damaged_models.py",
    "tests/core/test_machine_code.py::test_generated_code_equals_the_interpreter_in_every_bit",
    "tests/solving/test_stages.py",
    "tests/solving/test_recording.py",
    "tests/solving/test_certificate.py",
    "tests/solving/test_trace.py",
    "tests/solving/test_stream.py",
)


def run(words, **environment):
    command = [sys.executable, *words]
    return subprocess.run(command, cwd=CHECKOUT, env=os.environ | environment, capture_output=True, text=True)


def assert_tests_pass(**environment):
    done = run(["-m", "pytest", "-qx", "--capture=sys", "-p", "no:cacheprovider", *TESTS], **environment)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[:3000]


@pytest.mark.parametrize("instructions", [name for name in usable_instructions() if name != INSTRUCTIONS])
def test_other_instructions(instructions):
    assert_tests_pass(LISCO_INSTRUCTIONS=instructions)


def test_instructions_that_the_processor_lacks_are_refused():
    assert "this processor has" in run(["-c", "import lisco_core.core.library"], LISCO_INSTRUCTIONS="vax").stderr


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    gcc = need("gcc", "apt install gcc")
    shim = tmp_path_factory.mktemp("shim") / "dlopen.so"
    subprocess.run([gcc, "-shared", "-fPIC", Path(__file__).with_name("plain_dlopen.c"), "-o", shim], check=True)
    names = "libasan.so", "libstdc++.so.6"  # the sanitizer looks for the second at once, for CasADi's exceptions
    preloaded = [subprocess.check_output([gcc, f"-print-file-name={name}"], text=True).strip() for name in names]
    return {
        "CC": gcc,
        "LISCO_CFLAGS": "-O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        "LD_PRELOAD": " ".join([str(shim), *preloaded]),
        "ASAN_OPTIONS": "detect_leaks=0:alloc_dealloc_mismatch=0:verify_asan_link_order=0",
    }


def test_under_the_sanitizers(sanitized):
    assert_tests_pass(**sanitized)


def test_the_sanitizer_sees_an_overrun_inside_the_workspace(sanitized):
    code = """
import lisco_core
solver = lisco_core.load("double_integrator")
solver.engine.model.kept[-1] = solver.kkt.tape.values
solver.solve([1, 1])
"""
    assert "AddressSanitizer: use-after-poison" in run(["-c", code], **sanitized).stderr
