"""A log gives the same values as CSV, Parquet or Excel, or a message that names the cause."""

import re
import sys
import zipfile
from datetime import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

import lisco_core
from lisco_core.errors import InvalidInputError, LiscoError, LiscoWarning
from lisco_core.problems.inputs.files import read_parameters
from lisco_core.registry.bundle import read_bundle

SHAPES = {"x_init": (2,), "mass": ()}
ROWS = [{"x_init": [3, -1.5], "mass": 1200}, {"x_init": [1.234, 2], "mass": 900}]
FRAME = pd.DataFrame({"x_init[1]": [-1.5, 2], "x_init[0]": [3, 1.234], "mass": [1200, 900]})
HEADER = ["x_init[0]", "x_init[1]", "mass"]
CELLS = [HEADER, [3, -1.5, 1200], [1.234, 2, 900]]
WRITERS = {"csv": pd.DataFrame.to_csv, "parquet": pd.DataFrame.to_parquet, "xlsx": pd.DataFrame.to_excel}
TANK = {
    "name": "tank",
    "kind": "mpc",
    "horizon": 3,
    "states": {"level": {"lower": 0, "upper": 9}},
    "controls": {"flow": {}},
    "parameters": {"price": {"per_stage": True}, "goal": {"shape": [2], "per_stage": True}},
    "dynamics": {"level": "level + flow"},
    "stage_cost": "price * flow + (flow - goal[0])**2 + (level - goal[1])**2",
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(frame, suffix):
    WRITERS[suffix](frame, f"log.{suffix}")
    return f"log.{suffix}"


def parquet(table):
    if isinstance(table, pd.DataFrame):
        return written(table, "parquet")
    pq.write_table(pa.table(table), "log.parquet", row_group_size=1)
    return "log.parquet"


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save("log.xlsx")
    return "log.xlsx"


def edited(path, pattern, replacement):
    """The workbook with its XML changed, as another program would have written it."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(pattern, content) for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(pattern, replacement, content))
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_copies_of_a_log_give_the_same_answers(suffix):
    states = np.random.default_rng(0).uniform(-1, 1, (20, 2)).round(9)
    log = pd.DataFrame({"x_init[1]": states[:, 1], "note": 'a "b",\nc', "x_init[0]": states[:, 0]})
    log.index = pd.date_range("2026-05-03", periods=20, freq="s", name="time")
    with pytest.warns(LiscoWarning, match="skipped the columns 'note', 'time'"):
        rows = read_parameters(written(log, suffix), {"x_init": (2,)})
    assert [row["x_init"] for row in rows] == states.tolist()
    solver = lisco_core.load("double_integrator")
    for read, direct in zip(solver.solve_batch(rows), solver.solve_batch(states), strict=True):
        assert read.status == "solved" and read.objective == approx(direct.objective, abs=1e-9)


@pytest.mark.parametrize("suffix", WRITERS)
def test_forecast_has_a_row_for_each_step(suffix):
    path = written(pd.DataFrame({"price": [5, 6, 7], "mass": [9, None, None]}), suffix)
    assert read_parameters(path, {"price": (4,), "mass": ()}, ["price"]) == {"price": [5, 6, 7], "mass": 9}


@pytest.mark.parametrize("suffix", WRITERS)
def test_sample_may_hold_one_step_of_a_forecast(suffix):
    log = pd.DataFrame({"goal[1]": [3, 4], "price": [0.5, 0.25], "goal[0]": [1, 2], "level_init": [7, 8]})
    solver = lisco_core.load(TANK)
    rows = read_parameters(written(log, suffix), {block.name: block.shape for block in solver.nlp.parameters})
    for given in (rows, log):
        second = solver.solve_batch(given)[1].parameters
        assert second["price"].tolist() == [0.25] * 4 and second["goal"].tolist() == [[2, 4]] * 4


def test_one_step_of_a_forecast_trains():
    values = np.random.default_rng(0).uniform(1, 2, (40, 4))
    log = pd.DataFrame(values, columns=["price", "goal[0]", "goal[1]", "level_init"])
    trained = lisco_core.train(TANK, samples=written(log, "csv"), steps=2, progress=False)
    assert trained.solve(log.iloc[0]).status == "solved"


def test_one_value_does_not_fill_another_array():
    rows = read_parameters(parquet({"x_init": [3.0]}), SHAPES)
    with pytest.raises(InvalidInputError, match=r"x_init: expected shape \[2\]"):
        lisco_core.load("double_integrator").solve_batch(rows)


@pytest.mark.parametrize(
    "table",
    [
        FRAME.set_axis([7, 3]),
        FRAME.set_index("x_init[0]"),
        FRAME.drop(columns="mass").set_axis(pd.RangeIndex(1200, 600, -300, name="mass")),
        FRAME.astype({"x_init[1]": "float32", "mass": "Int16"}),
        FRAME.astype({"mass": "category"}),
        FRAME.assign(**{"x_init[0]": [Decimal("3.000"), Decimal("1.234")]}),
        {"x_init": [[3, -1.5], [1.234, 2]], "mass": ["1200", "900"]},
        {"x_init": pa.array([[3, -1.5], [1.234, 2]], pa.list_(pa.float64(), 2)), "mass": [1200, 900]},
        {"x_init": [{"1": -1.5, "0": 3.0}, {"1": 2.0, "0": 1.234}], "mass": [1200, 900]},
    ],
)
def test_parquet_as_programs_write_it(table):
    assert read_parameters(parquet(table), SHAPES) == ROWS


def test_parquet_holds_matrices_and_further_lists():
    with pytest.warns(LiscoWarning, match="skipped the column 'tags'"):
        rows = read_parameters(parquet({"K": [[[1, 2], [3, 4]]] * 2, "tags": [["a"], None]}), {"K": (2, 2)})
    assert rows == [{"K": [[1, 2], [3, 4]]}] * 2


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"mass": [1, None]}, "row 2, column mass: the cell is empty"),
        ({"mass": [1, np.nan]}, "row 2, column mass: 'nan'"),
        ({"mass": [True]}, "row 1, column mass: 'True'"),
        ({"mass": ["1.200"]}, "ambiguous"),
        ({"mass": [datetime(2026, 5, 3)]}, "column mass holds times"),
        ({"x_init": [[1, 2], [3]]}, "row 2, column x_init: the list has length 1"),
        ({"x_init": [[1, 2], None]}, "row 2, column x_init: the cell is empty"),
        ({"x_init": [[1, 2], [3, None]]}, "row 2, column x_init[1]: the cell is empty"),
        ({"x_init": [[1, 2, 3]]}, "found 3 columns"),
        ({"mas": [1]}, "unknown column 'mas'"),
        ({"t": [1]}, "no column names a parameter"),
        (FRAME.iloc[:0], "no rows"),
    ],
)
def test_doubtful_parquet_is_refused_with_the_cause(table, words):
    with pytest.raises(InvalidInputError, match=f"log.parquet.*{re.escape(words)}"):
        read_parameters(parquet(table), SHAPES)


def test_workbook_as_people_keep_it():
    cells = [["Trials", datetime(2026, 5, 3)], [], [None, "day", *HEADER], [None, None, "m", "m/s", "kg"]]
    cells += [[None, datetime(2026, 5, 3), 3, "-1,5", " 1200"], [], [None, "=TODAY()", 1.234, 2, 900]]
    cells += [[None, "Total", "=SUM(C5:C7)"]]
    path = workbook(Notes=[["mass", "is in kg"]], Log=cells, Old=CELLS, hidden=["Old"])
    with pytest.warns(LiscoWarning, match="sheet 'Log', and skipped 'Notes'.*'day'.*row 4 .* units.*row 8 .* totals"):
        assert read_parameters(path, SHAPES) == ROWS


def test_workbook_that_misstates_its_size_is_read_whole():
    path = edited(workbook(Log=CELLS), rb'dimension ref="A1:C3"', b'dimension ref="A1:B2"')
    assert read_parameters(path, SHAPES) == ROWS


def test_formula_counts_only_with_a_calculated_result():
    path = workbook(Log=[*CELLS[:2], [1.234, 2, "=C2*0.75"]])
    refused = "row 3, column mass: '#formula without a result'.*save it"
    with pytest.raises(InvalidInputError, match=refused):
        read_parameters(path, SHAPES)
    with pytest.raises(InvalidInputError, match=refused):  # the workbook still asks to be calculated
        read_parameters(edited(path, rb"<v ?/>|<v></v>", b"<v>900</v>"), SHAPES)
    assert read_parameters(edited(path, rb'fullCalcOnLoad="1"', b""), SHAPES) == ROWS


@pytest.mark.parametrize(
    ("sheets", "words"),
    [
        ({"Log": [*CELLS, [], [1, 2]]}, "row 5, column mass: the cell is empty"),
        ({"Log": [*CELLS, [1, 2, datetime(2026, 5, 3)]]}, "row 4, column mass: '2026-05-03"),
        ({"Log": [*CELLS, [1, 2, True]]}, "row 4, column mass: 'True'"),
        ({"Log": [*CELLS, ["#N/A"] * 3]}, "row 4, column x_init[0]: '#N/A'"),
        ({"Log": [HEADER, ["=1"] * 3, [1, 2, 3]]}, "row 2, column x_init[0]: '#formula"),
        ({"Log": [*CELLS, [1, 2, 3, 4]]}, "column 4 has values but no title"),
        ({"Log": [[1, 2, 3], *CELLS]}, "row 1 holds numbers"),
        ({"Log": CELLS[1:]}, "no header row"),
        ({"May": CELLS, "June": CELLS}, "'June', 'May' each hold a table"),
    ],
)
def test_doubtful_workbook_is_refused_with_the_cause(sheets, words):
    with pytest.raises(InvalidInputError, match=f"log.xlsx.*{re.escape(words)}"):
        read_parameters(workbook(**sheets), SHAPES)


@pytest.mark.parametrize(("suffix", "name"), [("parquet", "a Parquet file"), ("xlsx", "an Excel workbook")])
def test_errors_name_the_format(suffix, name, tmp_path):
    path = tmp_path / written(FRAME, suffix)
    with pytest.raises(InvalidInputError, match=f"log.{suffix}: this is {name}, but a problem's document"):
        lisco_core.load(path)
    with pytest.raises(InvalidInputError, match=f"not a .lisco file but {name}"):
        read_bundle(path.read_bytes())
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InvalidInputError, match="is damaged"):
        read_parameters(path, SHAPES)


def test_a_workbook_needs_its_extra(monkeypatch):
    path = written(FRAME, "xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(LiscoError, match="needs the extra `tables`"):
        read_parameters(path, SHAPES)
