"""Generated code against the interpreter, the switch between them, and the cache."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp
from lisco_core.codegen.interpreter import CACHE_FOLDER, interpreter
from numpy.testing import assert_allclose, assert_array_equal

from lisco_core.codegen import background
from lisco_core.codegen import cache as code_cache
from lisco_core.codegen import jit as llvm
from lisco_core.codegen import tasks as orders
from lisco_core.codegen import unroll as routines
from lisco_core.codegen.elimination import new_factor, plan_elimination
from lisco_core.codegen.opcodes import Step
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver
from lisco_core.solving.kkt import Kkt
from tests.support.expressions import random_functions, repeated_problem, stage_with_network_and_tables
from tests.support.factors import factorise_and_solve

PENDULUM = {
    "name": "pendulum",
    "kind": "mpc",
    "horizon": 13,
    "time_step": 0.1,
    "states": {"x": {"shape": [2]}},
    "controls": {"u": {"lower": -1, "upper": 1}},
    "dynamics": {"x": "[x[1], u - sin(x[0]) - tanh(x[1])]"},
    "stage_cost": "sumsqr(x) + u**2",
}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache, and code only on demand. The kernels are loaded before."""
    Solver(build_nlp(PENDULUM)).solve([0.5, 0])
    factorised(*random_matrix(0)[:3])
    monkeypatch.setattr(code_cache, "_roots", lambda: [tmp_path / "first", tmp_path / "second"])
    monkeypatch.setattr(background, "_background", background._Background())
    monkeypatch.setattr(background, "_PATIENCE", (1000, 1000))
    monkeypatch.setenv("LISCO_MACHINE_CODE", "1")
    return tmp_path


def short_stage(seed):
    x, functions = random_functions(seed, rounds=1)
    return x, sum(function[:8] for function in functions) + sum(function[-10:-2] for function in functions)


def tables_alone(seed):
    x, outputs = stage_with_network_and_tables(seed)
    return x, outputs[[10, 12, 10, 12]]


@pytest.mark.parametrize(("make_stage", "stages"), [(short_stage, 1), (short_stage, 11), (tables_alone, 3)])
def test_generated_code_equals_the_interpreter_in_every_bit(make_stage, stages):
    kkt, random = Kkt(repeated_problem(make_stage, stages, stages)), np.random.default_rng(0)
    z, p = random.normal(size=(20, kkt.nz)), random.normal(size=(20, kkt.np))
    z[-3:, 0] = 1e9, np.inf, np.nan
    functions = kkt.conditions_at, kkt.objective_at, kkt.entries
    assert np.isin(kkt.tape.steps[:, Step.CODE], interpreter()).all()
    before = [function(z, p) for function in functions]
    assert kkt.wait_for_machine_code()
    assert not np.isin(kkt.tape.steps[:, Step.CODE], interpreter()).any()
    for function, expected in zip(functions, before, strict=True):
        assert np.isfinite(expected[:-3]).all()
        assert_array_equal(function(z, p), expected)


def random_matrix(seed):
    """Quasi-definite, with sparse parts, dense blocks, and dense rows that share no entry with each other."""
    random, n = np.random.default_rng(seed), 20 + 6 * seed
    matrix = random.normal(size=(n, n)) * (random.random((n, n)) < 1.5 / n)
    for first in random.integers(n, size=3):
        matrix[first : first + 2 + seed, first : first + 2 + seed] = random.normal()
    if seed % 2:
        matrix[:-18, :-18], matrix[-18:] = 0, random.normal(size=(18, n))
    matrix = np.tril(matrix, -1)
    signs = random.choice([-1, 1], n)
    matrix += matrix.T + np.diag(signs * (1 + abs(matrix + matrix.T).sum(axis=0)))
    added = np.where(random.random(n) < 0.3, matrix.diagonal(), random.normal(size=n))  # some have no entry there
    lower = sp.coo_array(np.tril(matrix) - np.diag(added))
    return plan_elimination(n, lower.row.astype(int), lower.col.astype(int)), lower.data, added, matrix


def factorised(pattern, entries, added):
    factor, b = new_factor(pattern), np.arange(len(added), dtype=float)
    positive = factorise_and_solve(pattern, factor, entries, added, b)
    assert not factor.scratch.any()
    return positive, b, factor.lower, factor.inverse


@pytest.mark.parametrize("seed", range(4))
def test_both_factorisations_equal_numpy_and_each_other(seed, monkeypatch):
    pattern, entries, added, matrix = random_matrix(seed)
    by_panels = factorised(pattern, entries, added)
    assert by_panels[0] == (np.linalg.eigvalsh(matrix) > 0).sum()
    assert_allclose(by_panels[1], np.linalg.solve(matrix, np.arange(len(matrix))), atol=1e-11)
    assert factorised(pattern, 0 * entries, 0 * added)[0] == -1
    monkeypatch.setattr(orders, "_LONG_TO_FACTORISE", len(matrix))
    assert (np.diff(pattern.updates[:, :2]).max() > 3) == bool(seed % 2)  # some columns act as a block
    made = [getattr(routines, order.routine)(*order.arguments) for order in orders.for_factor(pattern)]
    _engine, pattern.code[:] = llvm.load(llvm.translate(made), ["routine0", "routine1"])
    for ours, theirs in zip(factorised(pattern, entries, added), by_panels, strict=True):
        assert_array_equal(ours, theirs)
    assert factorised(pattern, np.nan * entries, added)[0] == -1


@pytest.mark.parametrize("seed", range(4))
def test_short_code_equals_the_whole_with_infinite_diagonals(seed, monkeypatch):
    pattern, entries, added, matrix = random_matrix(seed)
    kept = np.random.default_rng(seed).random(len(matrix)) < 0.6
    added[~kept], right = -np.inf, kept * np.arange(len(matrix), dtype=float)

    def solution():
        factor, b = new_factor(pattern), right.copy()
        factor.lower[:] = factor.inverse[:] = np.nan  # what an earlier matrix left
        return factorise_and_solve(pattern, factor, entries, added, b, True), b, np.isnan(factor.lower).sum()

    positive, whole, unused = solution()
    assert positive == (np.linalg.eigvalsh(matrix[kept][:, kept]) > 0).sum()
    assert_allclose(whole[kept], np.linalg.solve(matrix[kept][:, kept], right[kept]), atol=1e-11)
    assert not whole[~kept].any()
    monkeypatch.setattr(orders, "_LONG_TO_FACTORISE", len(matrix))
    made = [getattr(routines, order.routine)(*order.arguments) for order in orders.for_factor(pattern, kept)]
    _engine, addresses = llvm.load(llvm.translate(made), ["routine0", "routine1"])
    for arrived in ((1, 0), (0, 1), (1, 1)):
        pattern.short_code[:] = np.multiply(addresses, arrived)
        short = solution()
        assert (short[0], short[2] > unused) == (positive, all(arrived))
        assert_array_equal(short[1], whole)


def test_threads_get_the_same_answers_while_the_code_is_switched():
    solver, points = Solver(build_nlp(PENDULUM)), np.random.default_rng(0).uniform(-1, 1, (8, 2))
    expected, stop, outcomes = [solver.solve(p).primal["u"] for p in points], threading.Event(), []

    def solve():
        while not stop.wait(pause):
            outcomes.extend(
                np.array_equal(solver.solve(p).primal["u"], u) for p, u in zip(points, expected, strict=True)
            )

    pause = 0.02
    addresses, code = solver.kkt.tape.steps[:, Step.CODE], solver.kkt.ldl.code
    threads, interpreted = [threading.Thread(target=solve) for _ in range(3)], (addresses.copy(), code.copy())
    for thread in threads:
        thread.start()
    try:
        assert solver.kkt.wait_for_machine_code()
        generated, count = (addresses.copy(), code.copy()), len(outcomes)
        assert code.all()
        pause = 0
        while len(outcomes) < count + 200:
            for addresses[:], code[:] in (interpreted, generated):
                time.sleep(1e-5)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert all(outcomes)


def test_code_arrives_unasked_and_then_comes_from_the_cache(monkeypatch, cache, caplog):
    monkeypatch.setattr(background, "_PATIENCE", (0, 0))
    monkeypatch.setattr(orders, "_QUICK_OPERATIONS", 2000)
    kkt, deadline = Kkt(build_nlp(PENDULUM)), time.monotonic() + 120
    while not kkt.wait_for_machine_code(0) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert kkt.ldl.code.all()

    monkeypatch.setattr(sys, "executable", str(cache / "no such program"))
    assert Kkt(build_nlp(PENDULUM | {"name": "same_numbers"})).wait_for_machine_code()
    file, _ = (cache / "first" / CACHE_FOLDER).iterdir()  # the quick part and the slow one
    file.write_bytes(file.read_bytes()[:-1])
    solver = Solver(build_nlp(PENDULUM))
    assert not solver.kkt.wait_for_machine_code()
    assert "without its machine code" in caplog.text
    assert solver.solve([0.5, 0]).status == "solved"


def test_a_setting_turns_generation_off(monkeypatch):
    monkeypatch.setenv("LISCO_MACHINE_CODE", "0")
    assert not Kkt(build_nlp(PENDULUM)).wait_for_machine_code()


def test_cache_is_bounded_and_gets_round_a_folder_that_it_cannot_write(monkeypatch, cache):
    code_cache.write("kept", "old", b"a")
    (cache / "first" / "code").touch()  # in place of the folder, which stops root too
    monkeypatch.setattr(code_cache, "MOST_BYTES", 2500)
    for age, name in enumerate("ab"):
        code_cache.write("code", name, bytes(1000))
        os.utime(cache / "second" / "code" / name, (age, age))
    assert code_cache.read("code", "a") == bytes(1000)
    code_cache.write("code", "c", bytes(1000))
    assert {path.name for path in (cache / "second" / "code").iterdir()} == {"a", "c"}
    assert code_cache.read("kept", "old") == b"a"


def test_cache_forgets_the_kernels_that_were_used_longest_ago(cache):
    for age, folder in enumerate(["other", "kernels-a", "kernels-b", "kernels-c"]):
        code_cache.write(folder, "file", b"code")
        os.utime(cache / "first" / folder / "file", (age, age))
    assert code_cache.read("kernels-a", "file")
    code_cache.forget_older("kernels-", keep=2)
    assert {path.name for path in (cache / "first").iterdir()} == {"other", "kernels-a", "kernels-c"}


def test_kernels_for_a_baseline_processor_serve_this_one_from_another_folder(cache):
    (cache / "script.py").write_text(
        "from lisco_core.solving.kernels.jit import entry\nassert entry(lambda x: x + 1)(1) == 2"
    )

    def compiles(**variables):
        environment = os.environ | {
            "LISCO_HOME": str(cache / "home"),
            "PYTHONPATH": os.pathsep.join(sys.path),
            **variables,
        }
        return (
            "compiling"
            in subprocess.run(
                [sys.executable, cache / "script.py"], env=environment, capture_output=True, text=True, check=True
            ).stderr
        )

    assert compiles(NUMBA_CACHE_DIR=str(cache / "home" / "cache"), NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert not compiles(NUMBA_CACHE_DIR=os.devnull)
