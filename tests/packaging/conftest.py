import shlex

import pytest

from lisco_core.core import compiler


@pytest.fixture(scope="module", autouse=True)
def quick_compiler(tmp_path_factory):
    """Without the optimiser, a wheel takes a sixth of the time."""
    script = tmp_path_factory.mktemp("compiler") / "cc"
    with pytest.MonkeyPatch.context() as patch:
        if command := compiler.system_compiler():
            script.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@" -O0\n')
            script.chmod(0o755)
            patch.setenv("CC", str(script))
        yield
