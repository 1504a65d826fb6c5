import sys
from types import SimpleNamespace

import pytest

from app.cli import main
from tests.support.server import own_settings


@pytest.fixture
def lisco(tmp_path, monkeypatch, capfd):
    """Runs the command in this process, in an empty directory with an empty home."""
    for name in own_settings():
        monkeypatch.delenv(name)
    monkeypatch.setenv("LISCO_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["lisco", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capfd.readouterr()
        if isinstance(code := ending.value.code, str):
            code, err = 1, err + code
        return SimpleNamespace(code=code or 0, out=out, err=err)

    return run
