"""Check that a wheel, and an install from a git URL, each serve and solve without torch in under 500 MB.

    python -m benchmarks.install_check [wheel] [git] [--no-compiler]

The library-only package is installed the same two ways, and has to solve beside a user's own `app` and `worker`.
Each gets a fresh virtual environment outside the checkout, and must not compile the core once it is installed. The CPU
time of the first answer counts from the start of the process. The wheel is built from the working tree, and the git
URL installs the last commit. It needs Linux and a package index.
"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from tests.support.server import Server

CHECKOUT = Path(__file__).resolve().parents[1]
MAX_MEMORY_MB = 500
COMPILING = "compiling its core"
REQUESTS = [
    {"problem": "double_integrator", "parameters": {"x_init": [3, 1]}},
    {"problem": "double_integrator", "parameters": {"x_init": [3, 1]}, "method": "ipopt"},
    {"problem": "nonconvex_qp", "parameters": {"p": [0.1] * 50}},
]
USERS_PROGRAM = """
import time, app, worker, lisco_core
assert app.MINE and worker.MINE and lisco_core.load("double_integrator").solve({"x_init": [3, 1]}).status == "solved"
print(round(time.process_time(), 2))
"""


def install(source: str, directory: Path, project: str = "") -> Path:
    """Returns the environment's directory of programs."""
    requirement = f"git+{CHECKOUT.as_uri()}" + (project and f"#subdirectory={project}")
    if source == "wheel":
        build = [sys.executable, "-m", "build", "--wheel", "--outdir", str(directory), str(CHECKOUT / project)]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        [requirement] = map(str, directory.glob("*.whl"))
    subprocess.run([sys.executable, "-m", "venv", directory / "venv"], check=True)
    programs = directory / "venv" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", requirement], check=True, cwd=directory)
    return programs


@contextlib.contextmanager
def memory_watch(server: Server) -> Iterator[list[float]]:
    """Samples, in MB: the sum over the server and its children of each one's own high-water mark."""
    samples: list[float] = []
    done = threading.Event()

    def sample() -> None:
        if server.process is None:
            return
        with contextlib.suppress(psutil.Error, OSError, IndexError):  # a process may end while it is read
            root = psutil.Process(server.process.pid)
            texts = [Path(f"/proc/{p.pid}/status").read_text() for p in [root, *root.children(recursive=True)]]
            samples.append(sum(int(text.split("VmHWM:")[1].split()[0]) for text in texts) * 1024 / 1e6)

    def watch() -> None:
        while not done.wait(0.2):
            sample()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
        sample()
    finally:
        done.set()


def cpu_seconds(server: Server) -> float:
    """Of the server and its children, whether they have ended or not."""
    assert server.process
    root = psutil.Process(server.process.pid)
    return sum(sum(process.cpu_times()[:4]) for process in [root, *root.children(recursive=True)])


def serve_and_solve(programs: Path, home: Path) -> dict[str, Any]:
    server = Server(home, command=[programs / "lisco"])
    server.env.pop("PYTHONPATH", None)
    started = time.monotonic()
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: server.process and server.stop())
        with memory_watch(server) as samples:
            server.start()
            start_s = time.monotonic() - started
            asking = (server.http.post("/solve", json=body).raise_for_status().json() for body in REQUESTS)
            answers = [next(asking)]
            first_answer_cpu_s = cpu_seconds(server)
            answers += asking
            for page in ("/", "/docs"):
                server.http.get(page).raise_for_status()
    return {
        "start_s": round(start_s, 1),
        "first_answer_cpu_s": round(first_answer_cpu_s, 2),
        "compiled": COMPILING in server.log,
        "peak_memory_mb": round(max(samples)),
        "solved_by": [answer["solved_by"] for answer in answers],
    }


def check(source: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="lisco-install-") as name:
        directory = Path(name)
        programs = install(source, directory)
        has_torch = subprocess.run([programs / "pip", "show", "-qq", "torch"], check=False).returncode == 0
        starts = {start: serve_and_solve(programs, directory / "home") for start in ("first_start", "next_start")}
    fine = all(run["peak_memory_mb"] < MAX_MEMORY_MB and all(run["solved_by"]) for run in starts.values())
    compiled = any(run["compiled"] for run in starts.values())
    return {"passed": fine and not compiled and not has_torch, "has_torch": has_torch, **starts}


def check_library(source: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="lisco-install-") as name:
        directory = Path(name)
        programs = install(source, directory, "library")
        (directory / "app").mkdir()
        for module in ("app/__init__.py", "worker.py"):
            (directory / module).write_text("MINE = True")
        command = [str(programs / "python"), "-E", "-c", USERS_PROGRAM]
        solved = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)
        sys.stderr.write(solved.stderr)
        listed = subprocess.check_output([programs / "pip", "list", "--format", "json"], cwd=directory)
    packages = sorted(package["name"].lower() for package in json.loads(listed))
    return {
        "passed": not (solved.returncode or COMPILING in solved.stderr or {"fastapi", "sqlalchemy"} & {*packages}),
        "first_answer_cpu_s": None if solved.returncode else float(solved.stdout),
        "packages": packages,
    }


def hide_compilers(folder: Path) -> None:
    """Leave only git on the PATH."""
    (folder / "git").symlink_to(shutil.which("git") or sys.exit("git is missing."))
    os.environ["PATH"] = str(folder)
    os.environ.pop("CC", None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", metavar="wheel|git")
    parser.add_argument("--no-compiler", action="store_true", help="leave no C compiler on the PATH")
    arguments = parser.parse_args()
    sources = arguments.sources or ["wheel", "git"]
    if not set(sources) <= {"wheel", "git"}:
        parser.error("the sources are wheel and git")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.no_compiler:
            hide_compilers(Path(folder))
        results = {source: check(source) for source in sources}
        results |= {f"library from {source}": check_library(source) for source in sources}
    print(json.dumps(results, indent=2))
    sys.exit(not all(result["passed"] for result in results.values()))


if __name__ == "__main__":
    main()
