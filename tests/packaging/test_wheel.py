"""The wheel, unpacked outside the checkout. benchmarks/install_check.py uses fresh environments."""

import email
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from lisco_core.core import compiler
from tests.support.api import OBJECTIVE, SOLVE, refusal
from tests.support.server import Server

CHECKOUT = Path(__file__).parents[2]
PACKAGES = ("lisco_core", "app", "worker")
# Stands in for the installed script, in a Python that finds neither the checkout nor what the extras bring.
LAUNCHER = """
import sys
from importlib.metadata import distribution

sys.path += {paths!r}
sys.modules.update(dict.fromkeys(["torch", "pytorch_optimizer", "celery", "redis", "psycopg", "matplotlib"]))
[script] = distribution("lisco").entry_points
script.load()()
"""


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", directory, CHECKOUT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(directory.glob("*.whl"))) as wheel:
        wheel.extractall(directory / "site")
    return directory / "site"


def files(root):
    found = (path for package in PACKAGES for path in (root / package).rglob("[!.]*") if path.is_file())
    return {path.relative_to(root) for path in found if "__pycache__" not in path.parts}


def test_the_wheel_has_every_file_and_does_not_require_torch(unpacked):
    folder, processor = compiler.LIBRARIES.relative_to(CHECKOUT), compiler.this_processor()
    libraries = {folder / compiler.library_name(processor, each) for each in compiler.instruction_sets(processor)}
    assert files(unpacked) == {path for path in files(CHECKOUT) if folder not in path.parents} | libraries
    tags = email.message_from_bytes(next(unpacked.glob("*.dist-info/WHEEL")).read_bytes())
    assert tags["Tag"].startswith("py3-none-") and not tags["Tag"].endswith("-any")
    metadata = email.message_from_bytes(next(unpacked.glob("*.dist-info/METADATA")).read_bytes())
    always = [requirement for requirement in metadata.get_all("Requires-Dist") if "extra ==" not in requirement]
    assert always
    assert not [requirement for requirement in always if "torch" in requirement]


def test_the_wheel_serves_and_solves_without_the_extras(unpacked, tmp_path):
    launcher = tmp_path / "launch.py"
    launcher.write_text(LAUNCHER.format(paths=[str(unpacked), *site.getsitepackages()]))
    # -S leaves out the .pth file that leads to the checkout.
    with Server(tmp_path / "home", command=[sys.executable, "-S", launcher]) as server:
        assert server.http.post("/solve", json=SOLVE).json()["objective"] == pytest.approx(OBJECTIVE, abs=1e-4)
        assert server.http.get("/docs").is_success
        refusal(server.http.post("/train", json={"problem": "double_integrator"}), 409, "training_not_installed")
