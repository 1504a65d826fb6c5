"""The folder: how it builds, what it is called, and what it never overwrites."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lisco_core
from lisco_core import InvalidInputError
from tests.support.server import need

CLIP = {"name": "clip", "variables": {"x": {"upper": 1}}, "parameters": {"p": {}}, "minimize": "(x - p)**2"}
ODD = {
    "name": "2-odd",
    "description": 'Ends a comment */ #error "no" \\\n``` <b>$(false) myproblem /* @summary */ \x01',
    "variables": {"x": {"lower": 3}, "X": {"lower": 4}, "x_size": {"lower": 5}},
    "minimize": "x**2 + X**2 + x_size**2",
    "constraints": {'*/ "a" b': "x <= 9"},
}
TWO_IN_ONE = """
#include <cstdio>
#include "clip.h"
#include "solver_2_odd.h"
int main() {
    clip_workspace first, moved; solver_2_odd_workspace second;
    clip_result a; solver_2_odd_result b;
    const double p[CLIP_PARAMETERS] = {0.5};
    clip_init(&first); solver_2_odd_init(&second);
    clip_solve(&first, p, &a);
    moved = first;
    first = clip_workspace();
    if (!clip_solve(&moved, p, &a) || !solver_2_odd_solve(&second, nullptr, &b)) return 1;
    std::printf("%g %g %g %g", a.primal[CLIP_VARIABLE_X], b.primal[SOLVER_2_ODD_VARIABLE_X],
                b.primal[SOLVER_2_ODD_VARIABLE_X_2], b.primal[SOLVER_2_ODD_VARIABLE_X_SIZE]);
}
"""


def run(*command, cwd):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # FMPy brings CMake
    done = subprocess.run(command, cwd=cwd, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_two_exports_build_by_make_and_cmake_and_link_into_one_cpp_program(tmp_path):
    lisco_core.load(CLIP).export(tmp_path / "a")
    lisco_core.load(ODD).export(tmp_path / "b")
    flags = "-O0 -Wall -Wextra -pedantic -Werror"
    assert "6 of 6 checks on 1 points" in run("make", "test", f"CFLAGS={flags}", cwd=tmp_path / "a")
    run("cmake", "-B", "build", "-DCMAKE_BUILD_TYPE=Debug", f"-DCMAKE_C_FLAGS={flags}", cwd=tmp_path / "b")
    run("cmake", "--build", "build", cwd=tmp_path / "b")
    assert "100% tests passed" in run("ctest", "--test-dir", "build", cwd=tmp_path / "b")

    (tmp_path / "main.cpp").write_text(TWO_IN_ONE)
    libraries = "a/libclip.a", "b/build/libsolver_2_odd.a"
    run(
        need("g++", "apt install g++"),
        *flags.split(),
        "-Ia/include",
        "-Ib/include",
        "main.cpp",
        *libraries,
        cwd=tmp_path,
    )
    assert run("./a.out", cwd=tmp_path) == "0.5 4 3 5"

    symbols = [line.split()[-2:] for line in run("nm", "-g", "a/clip.o", cwd=tmp_path).splitlines()]
    assert {name for kind, name in symbols if kind != "U"} == {
        f"clip_{each}" for each in ("init", "solve", "continue", "verify")
    }
    needed = {name for kind, name in symbols if kind == "U" and name[0] != "_"}
    addresses = ", ".join(f"(void (*)()){name}" for name in needed - {"memcpy", "memset"})
    (tmp_path / "libm.c").write_text(f"#include <math.h>\nvoid (*declared[])() = {{{addresses}}};")
    run("cc", "-std=c99", "-c", "libm.c", cwd=tmp_path)
    sections = dict(re.findall(r"^(\.\S+) +(\d+)", run("size", "-A", "a/clip.o", cwd=tmp_path), re.MULTILINE))
    assert (sections[".data"], sections[".bss"]) == ("0", "0")


def test_users_text_reaches_only_the_readme_and_stays_text_there(tmp_path):
    lisco_core.load(ODD).export(tmp_path)
    assert [path.name for path, data in contents(tmp_path).items() if b"a comment" in data or b'"a"' in data] == [
        "README.md"
    ]
    assert "\n    ``` <b>$(false) myproblem /* @summary */" in (tmp_path / "README.md").read_text()


def test_fast_math_is_refused(tmp_path):
    lisco_core.load(CLIP).export(tmp_path)
    done = subprocess.run(["cc", "-E", "-ffast-math", "-Iinclude", "src/clip.c"], cwd=tmp_path, capture_output=True)
    assert done.returncode and b"without -ffast-math" in done.stderr


def test_names(tmp_path):
    solver = lisco_core.load(CLIP | {"name": "math"})
    assert (solver.export(tmp_path / "a").name, solver.export(tmp_path / "b", name="Rover").name) == (
        "solver_math",
        "Rover",
    )
    assert "int Rover_solve(Rover_workspace" in (tmp_path / "b/include/Rover.h").read_text()
    for bad in "../x", "1a", "a b", "lisco", "string", "":
        with pytest.raises(InvalidInputError, match="name"):
            solver.export(tmp_path / "c", name=bad)
    assert not (tmp_path / "c").exists()


def test_it_replaces_only_what_an_export_left(tmp_path):
    (tmp_path / "main.c").write_text("mine")
    lisco_core.load(CLIP).export(tmp_path)
    before = contents(tmp_path)
    lisco_core.load(CLIP | {"minimize": "(x - 2 * p)**2"}).export(tmp_path)
    after = contents(tmp_path)
    assert (
        after[tmp_path / "main.c"] == b"mine"
        and after[tmp_path / "src/tables.inc"] != before[tmp_path / "src/tables.inc"]
    )

    (tmp_path / "Makefile").write_text("edited")
    with pytest.raises(InvalidInputError, match="Makefile is not as an export left it"):
        lisco_core.load(CLIP).export(tmp_path)
    assert contents(tmp_path) == after | {tmp_path / "Makefile": b"edited"}


@pytest.mark.parametrize("obstacle", ["README.md", "src", ".lisco-export.json", "link"])
def test_nothing_is_written_where_something_is_in_the_way(tmp_path, obstacle):
    (folder := tmp_path / "out").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (folder / "include").symlink_to(tmp_path / "elsewhere") if obstacle == "link" else (folder / obstacle).write_text(
        "mine"
    )
    before = contents(tmp_path)
    with pytest.raises(InvalidInputError, match="another folder"):
        lisco_core.load(CLIP).export(folder)
    assert contents(tmp_path) == before


def test_the_manuals_page(tmp_path):
    blocks = re.findall(
        r"```(\w+)\n(.*?)```", (Path(__file__).parents[2] / "docs/export.md").read_text("utf-8"), re.DOTALL
    )
    (tmp_path / "loop.c").write_text(next(text for language, text in blocks if language == "c"))
    script = "".join(text for language, text in blocks[:4] if language == "sh")
    printed = run("bash", "-e", "-c", script.replace("-O2", "-O0"), cwd=tmp_path)
    assert "kB of flash" in printed and "checks on 8 points have passed" in printed
    assert printed.splitlines()[-1] == "position 0.000 after 30 certified steps"


def test_it_replaces_what_the_frozen_list_of_format_1_names(tmp_path):
    shutil.copy(Path(__file__).parent / "released" / "files-1.json", tmp_path / ".lisco-export.json")
    (tmp_path / "Makefile").write_bytes(b"")
    lisco_core.load(CLIP).export(tmp_path)
    assert "libclip.a" in (tmp_path / "Makefile").read_text()
