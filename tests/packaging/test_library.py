"""The library-only package, installed by pip outside the checkout."""

import json
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from lisco_core.core import compiler
from tests.support.api import OBJECTIVE

CHECKOUT = Path(__file__).parents[2]
MAIN = """
import json, sys
sys.path += sys.argv[1:]
import app, worker, lisco_core
from lisco_core import *

solver = lisco_core.load("double_integrator")
print(json.dumps([app.OWNER, worker.OWNER, lisco_core.__file__, solver.solve({"x_init": [3, 1]}).objective]))
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(requirement, site):
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    return {path.relative_to(site): path.read_bytes() for path in site.glob("lisco_core/**/*") if path.is_file()}


def link_dependencies(requirements, directory):
    """Fill a folder with links to the installed packages that these need, and to no others."""
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            package = distribution(requirement.name)
            tops = {file.parts[0] for file in package.files} - {"..", "__pycache__"}
            if fresh := [top for top in tops if not (directory / top).exists()]:
                for top in fresh:
                    (directory / top).symlink_to(package.locate_file(top))
                link_dependencies(package.requires or [], directory)


def test_both_packages_ask_for_the_same_versions():
    full, library = (
        tomllib.loads((CHECKOUT / f).read_text())["project"] for f in ("pyproject.toml", "library/pyproject.toml")
    )
    assert set(library["dependencies"]) < set(full["dependencies"])
    assert library["optional-dependencies"].items() < full["optional-dependencies"].items()


def test_it_installs_from_a_wheel_and_a_git_url_and_solves_beside_a_users_app_and_worker(tmp_path):
    clone, project, site, dependencies = (tmp_path / name for name in ("clone", "project", "site", "dependencies"))
    for folder in ("library", "lisco_core", "app", "worker"):
        shutil.copytree(CHECKOUT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__", "lib"))
    for source in clone.rglob("*.[ch]"):  # as in a checkout on Windows
        source.write_text(source.read_text("utf-8"), "utf-8", newline="\r\n")
    sources = {path.relative_to(clone) for path in clone.glob("lisco_core/**/*") if path.is_file()}
    (clone / "lisco_core/core/lib").mkdir()
    (clone / "lisco_core/core/lib/lisco-outdated.so").touch()
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *words, cwd=clone)
    # By way of a source distribution, which must hold lisco_core too.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, clone / "library")
    from_wheel = install(next(tmp_path.glob("*.whl")), site)
    assert from_wheel == install(f"git+{clone.as_uri()}#subdirectory=library", tmp_path / "from_git")
    libraries = {path for path in from_wheel if path.parent.name == "lib"}
    assert set(from_wheel) - libraries == sources
    assert len(libraries) == len(compiler.instruction_sets(compiler.this_processor()))
    assert all(compiler.source_digest(site / "lisco_core" / "core") in path.name for path in libraries)
    [metadata] = site.glob("*.dist-info")
    assert {path.name for path in site.iterdir()} == {"lisco_core", metadata.name}

    dependencies.mkdir()
    lines = (metadata / "METADATA").read_text().splitlines()
    link_dependencies([line.partition(" ")[2] for line in lines if line.startswith("Requires-Dist:")], dependencies)
    assert not {"fastapi", "uvicorn", "sqlalchemy", "alembic", "torch"} & {path.name for path in dependencies.iterdir()}
    (project / "app").mkdir(parents=True)
    for name in ("app/__init__.py", "worker.py"):
        (project / name).write_text("OWNER = 'user'")
    (project / "main.py").write_text(MAIN)
    said = json.loads(run(sys.executable, "-S", "-E", project / "main.py", site, dependencies, cwd=project))
    assert said == ["user", "user", str(site / "lisco_core" / "__init__.py"), pytest.approx(OBJECTIVE, abs=1e-4)]
