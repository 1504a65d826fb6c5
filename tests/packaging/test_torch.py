"""Which torch `make` installs, from package indexes that are folders of empty wheels."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "install_torch.py"


def index(directory, version):
    (directory / "torch").mkdir(parents=True)
    name = f"torch-{version}-py3-none-any.whl"
    with zipfile.ZipFile(directory / "torch" / name, "w") as wheel:
        wheel.writestr(f"torch-{version}.dist-info/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {version}")
        wheel.writestr(f"torch-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
    (directory / "torch" / "index.html").write_text(f'<!DOCTYPE html><a href="{name}">{name}</a>')
    return directory.as_uri()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere torch has one build")
@pytest.mark.parametrize(
    ("has_gpu", "offered", "installed"),
    [(False, "1.0+cpu", "1.0+cpu"), (False, "0.9+cpu", "1.0"), (True, "1.0+cpu", "1.0")],
)
def test_the_cpu_build_is_taken_where_it_fits_and_the_large_one_is_announced(has_gpu, offered, installed, tmp_path):
    if has_gpu:
        (tmp_path / "nvidia-smi").touch(0o755)
    env = {
        "PATH": str(tmp_path),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": index(tmp_path / "usual", "1.0"),
        "TORCH_CPU_INDEX_URL": index(tmp_path / "cpu", offered),
    } | dict.fromkeys(["PIP_DRY_RUN", "PIP_IGNORE_INSTALLED", "PIP_DISABLE_PIP_VERSION_CHECK", "PIP_NO_CACHE_DIR"], "1")
    said = subprocess.run([sys.executable, SCRIPT, "1.0"], env=env, capture_output=True, text=True, check=True).stdout
    assert said.endswith(f"Would install torch-{installed}\n")
    assert ("several GB" in said) == (installed == "1.0")
