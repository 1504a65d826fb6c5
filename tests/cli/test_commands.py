import csv
import json
import socket
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import lisco_core
from app.cli.output import save
from tests.support.api import OBJECTIVE, projection

X_INIT = '{"x_init": [3, 1]}'


@pytest.fixture
def disc(lisco):
    Path("disc.json").write_text(json.dumps(projection("disc")))
    return "disc.json"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "app.cli", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "casadi", "llvmlite", "torch", "fastapi", "sqlalchemy", "pydantic", "httpx"}
    assert all(name in run.stdout for name in ("serve", "worker", "train", "solve"))


def test_solve_prints_the_answer_and_creates_no_registry(lisco):
    run = lisco("solve", "double_integrator", "--parameters", X_INIT)
    assert run.code == 0
    assert json.loads(run.out)["objective"] == pytest.approx(OBJECTIVE, abs=1e-4)
    assert not Path("home/lisco.db").exists()


def test_solve_passes_its_options_on(lisco):
    options = ["--method", "ipopt", "--tolerance", 1e-8, "--outputs", "u", "--trace", "--second-order"]
    answer = json.loads(lisco("solve", "double_integrator", "-p", X_INIT, *options, "--sensitivities").out)
    assert (answer["solved_by"], list(answer["primal"])) == ("ipopt", ["u"])
    assert (answer["certificate"]["tolerance"], answer["certificate"]["second_order"]) == (1e-8, "minimum")
    assert {"trace", "sensitivities"} <= set(answer)


def test_export_passes_its_options_on(lisco):
    run = lisco("export", "double_integrator", "--output", "c", "--small", "--name", "cart", "--gain", "u[0]")
    assert (run.code, "kB of flash" in run.out) == (0, True)
    assert "CART_GAIN_U_0" in Path("c/include/cart.h").read_text()
    assert "no part of u" in lisco("export", "double_integrator", "--output", "d", "--gain", "u[10]").err


def test_a_saved_answer_is_a_warm_start(lisco):
    assert lisco("solve", "double_integrator", "-p", X_INIT, "--output", "first.json").code == 0
    again = lisco("solve", "double_integrator", "-p", X_INIT, "--initial", "first.json")
    assert json.loads(again.out)["solved_by"] == "initial"


def test_a_csv_file_is_a_batch_and_one_failure_sets_the_exit_status(lisco):
    Path("states.csv").write_text("x_init[0],x_init[1]\n3,1\n10,10\n")
    run = lisco("solve", "double_integrator", "--parameters", "states.csv")
    assert [result["status"] for result in json.loads(run.out)["results"]] == ["solved", "infeasible"]
    assert run.code == 3
    assert "1 of 2" in run.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "double_integrater"], "Did you mean 'double_integrator'"),
        (["solve", "absent.lisco"], "absent.lisco"),
        (["solve", "double_integrator"], "x_init"),
        (["solve", "double_integrator", "-p", "absent.csv"], "absent.csv"),
        (["solve", "double_integrator", "-p", X_INIT, "--tolerance", "nan"], "tolerance"),
        (["solve", "double_integrator", "-p", X_INIT, "--initial", "{"], "--initial"),
        (["solve", "double_integrator", "--version", "2"], "only version 1"),
        (["solve", "disc.json", "--alias", "stable"], "is a file"),
        (["solve", "disc.json", "--output", "disc.json"], "is an input"),
        (["solve", "double_integrator", "--url", "no address"], "http://"),
        (["train", "disc.json", "--output", "absent/disc.lisco"], "cannot write in absent"),
        (["train", "disc.json", "--output", "."], "is a directory"),
        (["train", "disc.json", "--output", "./disc.json"], "is an input"),
        (["train", "disc.json", "--budget", "-1"], "--budget"),
        (["train", "disc.json", "--set", "batch_size"], "NAME=VALUE"),
        (["train", "disc.json", "--set", "batchsize=8"], "batch_size"),
        (["train", "disc.json", "--set", "batch_size=many"], "--set batch_size"),
    ],
)
def test_an_error_is_one_message(lisco, disc, arguments, words):
    run = lisco(*arguments)
    assert (run.code, run.out) == (1, "")
    assert run.err.startswith("Error: ")
    assert words in run.err


def test_train_reports_and_keeps_an_earlier_bundle(lisco, disc):
    Path("disc.lisco").write_text("an earlier run")
    Path("logged.csv").write_text("target[0],target[1]\n" + "".join(f"{i / 9},{1 - i / 7}\n" for i in range(20)))
    options = [
        "--steps",
        20,
        "--seed",
        3,
        "--set",
        "batch_size=8",
        "--samples",
        "logged.csv",
        "--device",
        "cpu",
    ]
    run = lisco("train", disc, *options)
    assert run.code == 0, run.err
    assert "100% done" in run.err
    assert "certified" in run.out
    assert "Saved disc-2.lisco" in run.out
    assert Path("disc.lisco").read_text() == "an earlier run"
    report = lisco_core.load("disc-2.lisco").model.report
    assert (report.steps, report.seed, report.hyperparameters["batch_size"]) == (20, 3, 8)
    answer = json.loads(lisco("solve", "disc-2.lisco", "-p", '{"target": [3, 4]}').out)
    assert answer["primal"]["x"] == pytest.approx([0.6, 0.8], abs=1e-5)


def test_a_result_survives_the_loss_of_its_directory(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    rescued = save(tmp_path / "removed" / "model.lisco", b"hours of training")
    assert rescued.read_bytes() == b"hours of training"
    assert str(rescued) in capfd.readouterr().err


def test_serve_refuses_the_network_without_a_key(lisco, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it went on to bind"))
    run = lisco("serve", "--host", "0.0.0.0")
    assert run.code == 1
    assert "LISCO_API_KEY" in run.err


def test_serve_names_a_busy_port_and_a_wrong_setting(lisco, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"Cannot listen on 127.0.0.1:{port}" in lisco("serve", "--port", port).err
        monkeypatch.setenv("LISCO_MAX_BATCH", "many")
        assert "LISCO_MAX_BATCH" in lisco("serve", "--port", port).err


def test_answers_come_as_a_table_a_csv_file_or_a_plot(lisco):
    Path("log.csv").write_text("t,x_init[0],x_init[1]\n0,3,1\n1,10.5,-2\n")
    solve = ["solve", "double_integrator", "--parameters", "log.csv"]
    run = lisco(*solve, "--output", "out.CSV")
    first, second = csv.DictReader(Path("out.CSV").read_text().splitlines())
    assert (first["x_init[0]"], first["status"], second["x_init[0]"]) == ("3.0", "solved", "10.5")
    assert float(first["objective"]) == pytest.approx(OBJECTIVE, abs=1e-4)
    assert "Warning: log.csv" in run.err and "Warning: The parameter x_init is outside" in run.err
    assert lisco(*solve, "--format", "table").out.split()[:3] == ["status", "solved_by", "objective"]
    assert (first["t"], second["t"], run.code) == ("0", "1", 3)
    lisco(*solve, "--output", "out.parquet")
    assert pq.read_table("out.parquet")["status"].to_pylist() == [first["status"], second["status"]]
    lisco(*solve, "--output", "json.csv", "--format", "json")
    assert len(json.loads(Path("json.csv").read_text())["results"]) == 2
    assert lisco(*solve[:3], '{"x_init": [3, 1]}', "--output", "plot.png").code == 0
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_version_is_the_librarys(lisco):
    assert lisco("--version").out == f"lisco {lisco_core.__version__}\n"
