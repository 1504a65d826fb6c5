"""What a Python program does around a solve: train, save, pickle, interrupt, and look at answers."""

import copy
import gc
import inspect
import io
import multiprocessing
import pickle
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lisco_core
from lisco_core import Answer, InvalidInputError
from lisco_core.results.tables import to_text

START, INFEASIBLE = {"x_init": [3, 1]}, {"x_init": [10, 10]}
CLIP = {"name": "clip", "variables": {"x": {"upper": 1}}, "parameters": {"p": {}}, "minimize": "(x - p)**2"}


@pytest.fixture(scope="module")
def solver():
    return lisco_core.load("double_integrator")


def test_train_on_a_log_then_save_and_load(tmp_path, capsys):
    pd.DataFrame({"p": np.linspace(-2, 2, 60)}).to_csv(tmp_path / "log.csv")
    trained = lisco_core.train(CLIP, samples=tmp_path / "log.csv", steps=30)
    assert "100% done" in capsys.readouterr().err
    loaded = lisco_core.load(trained.save(tmp_path / "clip.lisco"))
    assert loaded.report == trained.report and loaded.report.routes["auto"].certified == 1
    assert [answer.primal["x"] for answer in loaded.solve_batch([0.5, 1.5])] == approx([0.5, 1], abs=1e-5)
    assert "outside its training range: p is 7, and the range is -2" in loaded.solve(7).warnings[0]


@pytest.mark.filterwarnings("ignore::lisco_core.LiscoWarning")
def test_the_manuals_program(tmp_path, monkeypatch):
    [program] = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/python.md").read_text("utf-8"), re.S
    )
    monkeypatch.chdir(tmp_path)
    exec(program.replace("time_budget_s=20", "steps=20"), {})
    assert pd.read_csv("answers.csv")["force"].tolist() == approx([15 / 9.1, 45 / 9.1, 9], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"budget": 5}, "Did you mean 'time_budget_s'"),
        ({"steps": 0}, "steps: should be"),
        ({"hyperparameters": {"batchsize": 8}}, "Did you mean 'batch_size'"),
        ({}, "no training range for p"),
    ],
)
def test_training_refuses_before_it_works(options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        lisco_core.train(CLIP, **options)


def test_saving_where_it_cannot_leaves_nothing(solver, tmp_path):
    for path in (tmp_path / "absent" / "a.lisco", tmp_path):
        with pytest.raises(InvalidInputError, match="Cannot write"):
            solver.save(path)
    assert list(tmp_path.iterdir()) == []


def test_library_needs_no_web_or_database_package(tmp_path):
    program = """
import sys
sys.modules.update(dict.fromkeys(["sqlalchemy", "alembic", "fastapi", "starlette", "typer", "torch", "app", "worker"]))
import lisco_core
[getattr(lisco_core, name) for name in lisco_core.__all__]
solver = lisco_core.load(lisco_core.load("double_integrator").save(sys.argv[1]))
print(solver.solve([3, 1]).to_csv())
try:
    lisco_core.train(solver)
except lisco_core.LiscoError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "a"], capture_output=True, text=True, check=False)
    assert "0,solved," in done.stdout and "extra `train`" in done.stdout, done.stderr


def test_solvers_and_answers_go_to_other_processes(solver):
    points = [START, INFEASIBLE]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        answers = pool.map(solver.solve, points)
    assert [answer.status for answer in answers] == ["solved", "infeasible"]
    assert (answers[0].objective, answers[0].version) == (approx(25.09508, abs=1e-4), 1)
    assert copy.deepcopy(solver).solve(START).objective == approx(answers[0].objective)
    batch = solver.solve_batch(points)
    for copied in (pickle.loads(pickle.dumps(batch)), copy.deepcopy(batch)):
        assert [answer.to_dict() for answer in copied] == [answer.to_dict() for answer in batch]
        assert copied.to_csv() == batch.to_csv()


def test_ctrl_c_stops_every_thread_of_a_batch(solver):
    counted, finished, main = copy.copy(solver), [], threading.main_thread().ident

    def finish(*arguments):
        finished.append(None)
        if len(finished) == 5:
            signal.pthread_kill(main, signal.SIGINT)
        return solver._finish(*arguments)

    counted._finish = finish
    with pytest.raises(KeyboardInterrupt):
        counted.solve_batch([START] * 20_000, threads=2, second_order=True)
    assert len(finished) < 2000


def test_options_show_in_help_and_a_misspelt_one_is_named(solver):
    for method in (solver.solve, solver.solve_quickly, solver.solve_batch):
        assert inspect.signature(method).parameters["tolerance"].default == 1e-6
    with pytest.raises(TypeError, match="Did you mean 'tolerance'"):
        solver.solve(START, tolerence=1e-3)


def test_control_loop_never_starts_the_garbage_collector(solver):
    collections = []
    solver.prepare()
    gc.callbacks.append(lambda phase, info: collections.append(info))
    try:
        answer = solver.solve(START)
        for _ in range(3000):
            answer = solver.solve({"x_init": answer.primal["x"][1]}, initial=answer)
            assert answer.certificate.certified
    finally:
        gc.callbacks.pop()
        gc.unfreeze()
    assert collections == []


def test_one_answer_has_a_row_for_each_step(solver, tmp_path):
    answer = solver.solve(START)
    answer.to_csv(tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv", float_precision="round_trip")
    assert list(frame) == ["index", "status", "u[0]", "x[0]", "x[1]"]
    assert np.array_equal(frame[["x[0]", "x[1]"]], answer.primal["x"])
    assert np.array_equal(frame["u[0]"], [*answer.primal["u"][:, 0], np.nan], equal_nan=True)
    assert frame.equals(pd.DataFrame(answer.to_table()))
    assert to_text(answer).splitlines()[1].split() == ["0", "solved", "-2", "3", "1"]
    assert set(solver.solve(INFEASIBLE).to_table()["status"]) == {"infeasible"}


def test_batch_has_a_row_for_each_instance(solver):
    answers = solver.solve_batch([START, INFEASIBLE], outputs=["u"])
    frame = pd.read_csv(io.StringIO(answers.to_csv()))
    assert frame["status"].tolist() == ["solved", "infeasible"]
    assert (frame["x_init[0]"].tolist(), frame["u[1][0]"][0]) == ([3, 10], approx(-1.43046, abs=1e-5))
    from_a_server = [Answer.from_dict(answer.to_dict()) for answer in answers]
    assert lisco_core.to_csv(from_a_server, parameters=[START, INFEASIBLE]) == answers.to_csv()


def test_names_stay_text_and_keep_their_columns(solver):
    answer = Answer.from_dict(solver.solve(START).to_dict() | {"primal": {"status": -1.5, "=1+1": 2}})
    assert answer.to_csv() == "index,answer.status,status,'=1+1\n0,solved,-1.5,2.0\n"


def test_plot_draws_solutions_and_says_what_is_none(solver, tmp_path):
    answer = solver.solve(START)
    u, x = answer.plot(tmp_path / "a.png").axes
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert u.get_ylabel() == "u" and np.array_equal(x.lines[1].get_ydata(), answer.primal["x"][:, 1])
    figure = solver.solve_batch([START, INFEASIBLE]).plot(tmp_path / "b.svg")
    assert "1 infeasible (not drawn)" in figure.get_suptitle()
    assert np.isnan(figure.axes[0].lines[1].get_ydata()).all()
    with pytest.raises(InvalidInputError, match="png, svg or pdf"):
        answer.plot(tmp_path / "a.docx")
