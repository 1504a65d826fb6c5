"""The documents and snippets in the manual's pages on problems work as printed."""

import re
from pathlib import Path

from pytest import approx

import lisco_core
from lisco_core.problems.inputs.files import read_parameters

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def test_documents_solve(tmp_path):
    def solve(text, **parameters):
        (tmp_path / "problem.yaml").write_text(text)
        return lisco_core.load(tmp_path / "problem.yaml").solve(parameters)

    nearest, chain, pump, lift = blocks("documents.md", "yaml")
    assert solve(nearest, target=[2, -1]).primal["x"] == approx([1, 0], abs=1e-5)
    assert solve(pump, head=15).objective == approx(2 * (5 / 3) ** 2, abs=1e-5)
    hanging = solve(chain).primal["P"]
    assert hanging[2, 0] == approx(2, abs=1e-5) and hanging[2, 1] < hanging[1, 1] < 0
    answer = solve(lift, height_init=5, speed_init=0, push_previous=0, goal=[20] * 21)
    assert answer.primal["push"][:4] == approx([0.5, 1, 1.5, 2], abs=1e-5)


def test_casadi_snippets_run():
    from_dict, from_opti = {}, {}
    for snippet, names in zip(blocks("casadi.md", "python"), (from_dict, from_opti), strict=True):
        exec(snippet, names)
    assert from_dict["answer"].dual["constraints"]["g"] == approx([2], abs=1e-5)
    assert lisco_core.load(from_opti["document"]).solve({}).primal["position"] == approx([1, 0], abs=1e-5)


def test_table_reads(tmp_path):
    (tmp_path / "rows.csv").write_text(blocks("files.md", "csv")[0])
    rows = read_parameters(tmp_path / "rows.csv", {"x_init": (2,), "mass": ()})
    assert rows[1] == {"x_init": [-2, 0.5], "mass": 980}
