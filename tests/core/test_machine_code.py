"""Generated code against the interpreter, the switch between them, and the cache."""

import os
import sys
import threading
import time
from contextlib import suppress
from itertools import product

import casadi as ca
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lisco_core.codegen import background, tasks
from lisco_core.codegen import cache as code_cache
from lisco_core.codegen.opcodes import FAST, Step
from lisco_core.problems import calls
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Solver
from lisco_core.solving.kkt import Kkt
from tests.support.expressions import nlp_of, random_functions, repeated_problem, stage_with_network_and_tables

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
    """An empty cache, and code only on demand."""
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


def long_tables(seed):
    """Random slopes tell each cell from the next."""
    x, random = ca.SX.sym("x", 6), np.random.default_rng(seed)
    tables = [calls.Table.linear([np.linspace(-1, 1, n)], random.normal(size=n)) for n in (2, 25, 26, 27, 83, 1000)]
    return x, ca.vertcat(*(table(x[k]) for k, table in enumerate(tables)))


@pytest.mark.parametrize(
    ("make_stage", "stages"), [(short_stage, 1), (short_stage, 11), (tables_alone, 3), (long_tables, 9)]
)
def test_generated_code_equals_the_interpreter_in_every_bit(make_stage, stages):
    kkt, random = Kkt(repeated_problem(make_stage, stages, stages)), np.random.default_rng(0)
    z, p = random.normal(size=(20, kkt.nz)), random.normal(size=(20, kkt.np))
    z[-3:, 0] = 1e9, np.inf, np.nan
    functions = kkt.conditions_at, kkt.objective_at, kkt.entries
    assert not kkt.tape.code.any()
    before = [function(z, p) for function in functions]
    assert kkt.wait_for_machine_code()
    assert kkt.tape.code[kkt.tape.steps[:, Step.IS_SUM] == 0].all() and kkt.tape.code[kkt.tape.functions[1] - 1]
    for function, expected in zip(functions, before, strict=True):
        assert np.isfinite(expected[:-3]).all()
        assert_array_equal(function(z, p), expected)


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "tanh", "arctan", "arctan2"])
def test_our_own_functions_differ_from_the_librarys_in_the_last_two_bits_at_most(name):
    x, random, count = ca.SX.sym("x", 2, 9), np.random.default_rng(0), 1 + (name == "arctan2")
    rows = getattr(ca, name.replace("arc", "a"))(*ca.vertsplit(x)[:count]).T
    kkt = Kkt(nlp_of(ca.vec(x), ca.SX(0, 1), 0, rows))
    assert set(kkt.tape.instructions[:, 0]) & set(FAST.values())
    edges = [sign * size for size in (0, 5e-324, 1e-323, 1e-200, 1, 1e200, 1.5e308, 1.7e308) for sign in (1, -1)]
    pairs = np.r_[list(product(edges, repeat=2)), [[np.inf, 1], [-1, -np.inf], [np.nan, 0], [0, np.nan]]]
    usual = random.normal(size=(90_000, 2)) * random.choice([0.1, 1, 30], (90_000, 1))
    pairs = np.r_[pairs, usual[len(pairs) :]]
    z, p = np.c_[pairs.reshape(-1, 18), np.zeros((10_000, 9))], np.zeros((10_000, 0))
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*pairs.T[:count])
    interpreted = kkt.conditions_at(z, p)[:, 18:].ravel()
    assert_allclose(interpreted, expected, rtol=3 * 2**-52, atol=1e-323)
    assert kkt.wait_for_machine_code()
    assert_array_equal(kkt.conditions_at(z, p)[:, 18:].ravel(), interpreted)


def test_threads_get_the_same_answers_while_the_code_is_switched():
    solver, points = Solver(build_nlp(PENDULUM)), np.random.default_rng(0).uniform(-1, 1, (8, 2))
    expected, stop, outcomes = [solver.solve(p).primal["u"] for p in points], threading.Event(), []

    def solve():
        while not stop.wait(pause):
            outcomes.extend(
                np.array_equal(solver.solve(p).primal["u"], u) for p, u in zip(points, expected, strict=True)
            )

    pause = 0.02
    addresses, code = solver.kkt.tape.code, solver.kkt.ldl.factorise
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
    monkeypatch.setattr(tasks, "_QUICK_OPERATIONS", 2000)
    kkt, deadline = Kkt(build_nlp(PENDULUM)), time.monotonic() + 120
    while not kkt.wait_for_machine_code(0) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert kkt.ldl.factorise.all()

    monkeypatch.setattr(sys, "executable", str(cache / "no such program"))
    assert Kkt(build_nlp(PENDULUM | {"name": "same_numbers"})).wait_for_machine_code()
    file, _ = (cache / "first" / background.CACHE_FOLDER).iterdir()  # the quick part and the slow one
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


def test_prepare_shows_progress_only_while_it_has_to_wait(monkeypatch, capsys):
    generate = background._Background.generate
    monkeypatch.setattr(background._Background, "generate", lambda *given: time.sleep(1.2) or generate(*given))
    monkeypatch.setattr("gc.freeze", lambda: None)
    solver = Solver(build_nlp(PENDULUM))
    solver.prepare()
    assert "generating machine code" in capsys.readouterr().err
    assert solver.kkt.wait_for_machine_code(0)
    solver.prepare()
    assert not capsys.readouterr().err


def test_the_generator_ends_when_its_parent_is_killed():
    """Its one task would take minutes."""
    code = """
import pickle, sys, numpy as np
from lisco_core.codegen.background import _background
lists = np.r_[1, -2_000_000, 0, 0, 0, 1]
task = "sums", (np.array([1, 0, len(lists), 2_000_000]), lists, np.ones(2_000_000))
_background.generate(pickle.dumps((sys.path, True, True, [task])))
"""
    working = []
    parent, deadline = psutil.Popen([sys.executable, "-c", code]), time.monotonic() + 60
    try:
        while not working:
            assert time.monotonic() < deadline and parent.poll() is None
            time.sleep(0.05)
            with suppress(psutil.NoSuchProcess):  # an import runs a short program too
                working = [each for each in parent.children() if each.cpu_times().user > 1]
    finally:
        parent.kill()
        parent.wait()
    (child,), deadline = working, time.monotonic() + 10
    with suppress(psutil.NoSuchProcess):
        while child.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                child.kill()
                pytest.fail("It is still running.")
            time.sleep(0.05)
