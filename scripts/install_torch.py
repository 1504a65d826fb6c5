"""Install torch for `make`: the CPU build where there is no NVIDIA GPU and that build can be had.

    python scripts/install_torch.py VERSION

On Linux, pip's usual torch is a CUDA build of several GB. TORCH_BUILD=cpu or cuda decides in place of the search for a
GPU. TORCH_CPU_INDEX_URL is where to look for the CPU build after pip's own sources; empty, it is nowhere.
"""

import os
import shutil
import subprocess
import sys

CPU_INDEX_URL = "https://download.pytorch.org/whl/cpu"


def install(*arguments: str, may_fail: bool = False) -> bool:
    """The dependencies are left to the project's own install, which takes them from pip's usual sources."""
    command = [sys.executable, "-m", "pip", "install", "--no-deps", *arguments]
    return subprocess.run(command, stderr=subprocess.DEVNULL if may_fail else None, check=False).returncode == 0


def main(version: str) -> bool:
    build = os.environ.get("TORCH_BUILD") or ("cuda" if shutil.which("nvidia-smi") else "cpu")
    if build not in ("cpu", "cuda"):
        sys.exit("TORCH_BUILD must be cpu or cuda.")
    if sys.platform == "linux":
        if build == "cpu":
            print("Looking for the CPU build of torch, about 200 MB.", flush=True)
            index, wanted = os.environ.get("TORCH_CPU_INDEX_URL", CPU_INDEX_URL), f"torch=={version}+cpu"
            if install(wanted, may_fail=True):
                return True
            if index and install("--index-url", index, "--retries", "1", "--timeout", "15", wanted, may_fail=True):
                return True
            print("It is not to be had. Set TORCH_CPU_INDEX_URL to a mirror that has it to avoid what follows.")
        print("Installing pip's usual torch. With its CUDA libraries, that is a download of several GB.", flush=True)
    return install(f"torch=={version}")


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1]))
