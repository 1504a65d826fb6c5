"""The commands and snippets of the README, the tutorial and the page on training work as printed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pytest import approx

from lisco_core.training.options import Hyperparameters
from tests.support.server import Server

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("home"), training_niceness=0) as server:
        yield server


def follow(page, server, folder, languages=("sh", "python", "yaml")):
    """What each block prints. Only the server's port and the time for training are changed."""
    environment = server.env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        if language not in languages or text.startswith("make "):  # `make test` is what runs this
            continue
        if language == "yaml":
            (folder / f"{re.match(r'name: (.*)', text)[1]}.yaml").write_text(text, "utf-8")
            continue
        text = re.sub(r"--budget \d+", "--budget 2", text.replace("http://127.0.0.1:8000", server.url))
        command = ["bash", "-e", "-c", text] if language == "sh" else [sys.executable, "-c", text]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"{text}\n{done.stdout}\n{done.stderr}"
        printed.append(done.stdout)
    return printed


def test_readme(server, tmp_path):
    over_http, own_problem, in_process = follow("README.md", server, tmp_path)
    answer = json.loads(over_http)
    assert (answer["status"], answer["objective"]) == ("solved", approx(25.09508, abs=1e-4))
    assert '"solved"' in own_problem
    assert in_process.startswith("solved")


def test_tutorial(server, tmp_path):
    untrained, trained, closed_loop, served, retrained = follow("docs/tutorial.md", server, tmp_path)
    answer = json.loads(untrained)
    assert (answer["solved_by"], answer["primal"]["torque"][0]) == ("newton", approx(-8))
    assert "Saved pendulum.lisco" in trained
    assert closed_loop.startswith("angle 0.000 rad")
    assert '"status":"solved"' in served
    assert "Made version 2 of pendulum" in retrained


def test_the_pages_on_streams_and_sweeps(server, tmp_path):
    assert follow("docs/streams.md", server, tmp_path) == [""]
    assert json.loads(follow("docs/sweeps.md", server, tmp_path)[1])["rows"] == 2
    assert pq.read_metadata(tmp_path / "answers.parquet").num_rows == 10_000


def test_training_page(server, tmp_path):
    assert follow("docs/training.md", server, tmp_path, ["python"]) == [""]
    text = (ROOT / "docs/training.md").read_text("utf-8")
    assert [name for name in Hyperparameters.model_fields if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))])
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text("utf-8")):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
