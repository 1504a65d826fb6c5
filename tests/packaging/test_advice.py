"""What a user is told to run."""

import subprocess
from pathlib import Path

from lisco_core.extras import missing_extra
from tests.support.server import need


def test_a_missing_extra_is_one_of_the_installed_package(tmp_path, monkeypatch):
    assert missing_extra("Training", "train").message.endswith("pip install 'lisco[train]'")
    (tmp_path / "lisco_core-0.2.0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert missing_extra("Training", "train").message.endswith("pip install 'lisco-core[train]'")


def test_make_run_takes_a_port():
    command = [need("make", "`apt-get install make`"), "--dry-run", "run", "PORT=8123"]
    assert "lisco serve --port 8123" in subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
