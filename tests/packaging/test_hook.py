"""What the build hook asks for and leaves out, and an editable install whose C sources change."""

import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from lisco_core.core import compiler

CHECKOUT = Path(__file__).parents[2]
PROJECTS = pytest.mark.parametrize("project", [".", "library"])


@pytest.fixture
def clone(tmp_path):
    """With a library of other sources in it, and no .gitignore to hide that."""
    for folder in ("library", "lisco_core"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__", "lib"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, tmp_path)
    (tmp_path / "lisco_core/core/lib").mkdir()
    (tmp_path / "lisco_core/core/lib/lisco-outdated.so").touch()
    return tmp_path


def python(folder, code):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def backend(folder, call):
    done = python(folder, f"import hatchling.build; print(hatchling.build.{call})")
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@PROJECTS
def test_zig_is_asked_for_only_where_something_is_compiled_and_no_compiler_works(project, monkeypatch):
    monkeypatch.setenv("CC", "true")
    assert backend(CHECKOUT / project, "get_requires_for_build_wheel()") == "[]"
    monkeypatch.setenv("CC", "false")
    assert backend(CHECKOUT / project, "get_requires_for_build_wheel()") == str([compiler.ZIG])
    assert backend(CHECKOUT / project, "get_requires_for_build_sdist()") == "[]"


@PROJECTS
def test_a_source_distribution_has_the_c_sources_and_no_library(project, clone):
    with tarfile.open(clone / project / backend(clone / project, "build_sdist('.')")) as archive:
        names = {Path(name).name for name in archive.getnames()}
    assert {"hatch_build.py", "lisco.h", "library.c"} <= names
    assert "lisco-outdated.so" not in names


def test_an_editable_install_compiles_and_follows_the_sources(clone, monkeypatch):
    with zipfile.ZipFile(clone / "library" / backend(clone / "library", "build_editable('.')")) as wheel:
        assert wheel.read("_lisco_core.pth").decode() == str(clone)
        assert not [name for name in wheel.namelist() if name.startswith("lisco_core/")]
    libraries = clone / "lisco_core/core/lib"
    assert not (libraries / "lisco-outdated.so").exists()
    load = "import lisco_core.core.library"
    assert python(clone, load).stderr == ""

    with (clone / "lisco_core/core/settings.h").open("a") as source:
        source.write("/* changed */\n")
    with monkeypatch.context() as patch:
        patch.setenv("CC", "false")
        assert "pip install 'ziglang" in python(clone, f"import sys; sys.modules['ziglang'] = None; {load}").stderr
    assert python(clone, load).stderr == "LISCO is compiling its core, whose sources have changed.\n"
    [library] = libraries.iterdir()
    assert compiler.source_digest(libraries.parent) in library.name
