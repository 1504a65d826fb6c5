"""Rewrite openapi.json from the routes, or generate a client from it.

python openapi/generate.py spec
python openapi/generate.py python|typescript DIRECTORY
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
SPEC = HERE / "openapi.json"


def write_spec() -> None:
    from app.main import create_api

    SPEC.write_text(json.dumps(create_api().openapi(), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def generate_python(directory: Path, spec: Path = SPEC) -> None:
    directory.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "openapi_python_client", "generate", "--fail-on-warning", "--overwrite"]
    options = [
        "--path",
        spec,
        "--config",
        HERE / "python.yaml",
        "--meta",
        "setup",
        "--output-path",
        directory,
    ]
    # The generator formats its output with the ruff that is installed beside it.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run([*command, *map(str, options)], check=True, env=os.environ | {"PATH": path})


def generate_typescript(directory: Path) -> None:
    npm = shutil.which("npm") or sys.exit("The TypeScript client needs Node.js 20 or later, from nodejs.org.")
    shutil.copytree(HERE / "typescript", directory, dirs_exist_ok=True)
    shutil.copy(SPEC, directory)
    install = [npm, "ci", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund"]
    subprocess.run(install, cwd=directory, check=True)
    subprocess.run([npm, "run", "build"], cwd=directory, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["spec", "python", "typescript"])
    parser.add_argument("directory", nargs="?", type=Path, help="default: clients/LANGUAGE")
    arguments = parser.parse_args()
    if arguments.what == "spec":
        write_spec()
    else:
        generate = generate_python if arguments.what == "python" else generate_typescript
        generate(arguments.directory or HERE.parent / "clients" / arguments.what)


if __name__ == "__main__":
    main()
