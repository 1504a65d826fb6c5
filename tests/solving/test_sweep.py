"""``lisco_core.sweep``, against the projection onto a disc, whose answers are known."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

import lisco_core
from lisco_core.errors import InvalidInputError
from lisco_core.results.columns import csv_parts, to_arrow
from lisco_core.sweeps import chunks
from tests.support.api import projection

pytestmark = pytest.mark.filterwarnings("ignore:.*took no parameter")

TARGETS = np.random.default_rng(0).uniform(-2, 2, (300, 2))
NEAREST = TARGETS / np.maximum(np.linalg.norm(TARGETS, axis=1, keepdims=True), 1)
FRAME = pd.DataFrame({"case": [f"{n:04}" for n in range(300)], "target_1": TARGETS[:, 1], "target_0": TARGETS[:, 0]})
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "parquet": FRAME.to_parquet,
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "json": lambda path: path.write_text(json.dumps(FRAME.to_dict("records"))),
}


@pytest.fixture(scope="module")
def solver():
    return lisco_core.load(projection("disc"))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_NUMBERS", 2000)


def assert_solved(frame):
    assert set(frame["status"]) == {"solved"} and frame["kkt_error"].max() <= 1e-6
    assert frame[["x[0]", "x[1]"]].to_numpy() == approx(NEAREST, abs=1e-4)


@pytest.mark.parametrize(("given", "written"), [*zip(WRITERS, ["parquet", "csv"] * 2, strict=True)])
def test_from_a_file_to_a_file(solver, tmp_path, given, written):
    WRITERS[given](tmp_path / f"in.{given}")
    path = lisco_core.sweep(solver, tmp_path / f"in.{given}", tmp_path / f"out.{written}")
    frame = pd.read_csv(path, dtype={"case": str}) if written == "csv" else pd.read_parquet(path)
    assert_solved(frame)
    assert list(frame)[5:] == ["target[0]", "target[1]", "x[0]", "x[1]", "case"]
    assert frame["case"].tolist() == FRAME["case"].tolist()


@pytest.mark.parametrize("table", [FRAME, pa.table(FRAME), {"target": TARGETS}, TARGETS, TARGETS.tolist()])
def test_from_memory(solver, table):
    frame = lisco_core.sweep(solver, table).to_pandas()
    assert_solved(frame)
    assert ("case" in frame) == isinstance(table, pd.DataFrame | pa.Table)


def test_columns_of_any_type_are_passed_on(solver, tmp_path):
    others = {"at": pd.to_datetime(["2024-05-01 12:00", None]), "tags": [["a", "b"], []], "x[0]": [1, 2], "ok": True}
    pd.DataFrame({"target": [[3, 4], [0, 0]]} | others).to_parquet(tmp_path / "in.parquet")
    with pytest.warns(lisco_core.LiscoWarning) as caught:
        first, second = (
            lisco_core.sweep(solver, tmp_path / "in.parquet", tmp_path / "out.csv").read_text().splitlines()[1:]
        )
    assert "outside its training range" in str(caught[-1].message)
    assert (
        ",2024-05-01 12:00:00" in first
        and first.endswith(',"[""a"", ""b""]",1,true')
        and second.endswith(",,[],2,true")
    )


def test_a_record_may_leave_out_a_default_but_not_misspell_it(tmp_path):
    document = {
        "name": "d",
        "variables": {"x": {}},
        "parameters": {"a": {}, "mass": {"default": 2}},
        "minimize": "(x - a * mass)**2",
    }
    (path := tmp_path / "in.json").write_text('[{"a": 1, "id": 7}, {"a": 1, "mass": 3}]')
    table = lisco_core.sweep(document, path).to_pydict()
    assert (table["x"], table["mass"], table["id"]) == (approx([2, 3]), [2, 3], ["7", None])
    path.write_text('[{"a": 1, "mas": 3}]')
    with pytest.raises(InvalidInputError, match="unknown column 'mas'"):
        lisco_core.sweep(document, path)


def test_a_fault_in_the_last_row_comes_before_any_solve_and_leaves_the_output(solver, tmp_path, monkeypatch):
    monkeypatch.setattr(solver, "solve_batch", lambda *_, **__: pytest.fail("it began to solve"))
    (tmp_path / "in.csv").write_text(FRAME.to_csv(index=False) + "last,1,\n")
    (tmp_path / "out.csv").write_text("an earlier run")
    with pytest.raises(InvalidInputError, match="line 302"):
        lisco_core.sweep(solver, tmp_path / "in.csv", tmp_path / "out.csv")
    with pytest.raises(InvalidInputError, match=r"\.csv or \.parquet"):
        lisco_core.sweep(solver, FRAME, tmp_path / "out.xlsx")
    assert (tmp_path / "out.csv").read_text() == "an earlier run"


def test_every_double_and_every_gap_keeps_its_cell_in_csv():
    numbers = np.random.default_rng(0).integers(0, 2**64, (500, 3), np.uint64).view(float)
    numbers[:8] = np.where(np.array(list(np.ndindex(2, 2, 2))), np.nan, 3)
    table = to_arrow({"a": numbers[:, 0], "b": numbers[:, 1], "text": ["a\nb", None] * 250, "c": numbers[:, 2]})
    header, *rows = csv.reader(io.StringIO(b"".join(csv_parts([table[:100], table[100:]])).decode()))
    assert (header, rows[0], rows[7]) == (["a", "b", "text", "c"], ["3.0", "3.0", "a\nb", "3.0"], [""] * 4)
    read = [[float(cell or "nan") for cell in (a, b, c)] for a, b, _, c in rows]
    assert np.array_equal(read, numbers, equal_nan=True)
