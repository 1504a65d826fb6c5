"""Tables of several chunks. Arrow reads the plain ones, and must read them as the first is read."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.inputs import cells, tables
from lisco_core.problems.inputs.files import read_parameters

SHAPES = {"a": (), "b": ()}
COUNT = 500
LINES = [f"n{n},{n}.5,{-n}" for n in range(COUNT)]
ROWS = [{"a": n + 0.5, "b": -n} for n in range(COUNT)]


@pytest.fixture
def read(tmp_path, monkeypatch):
    """After the first chunk, each has 50 rows. The header is line 1, and ``changes`` replace rows by their index."""
    monkeypatch.setattr(tables, "CHUNK_CELLS", 150)

    def read(changes=(), lines=LINES, header="note,a,b", end="\n", encoding="utf-8"):
        text = end.join([header, *(dict(changes).get(n, line) for n, line in enumerate(lines)), ""])
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        with warnings.catch_warnings(action="ignore", category=LiscoWarning):
            return read_parameters(tmp_path / "t.csv", SHAPES)

    return read


@pytest.mark.parametrize("decimal", ".,")
def test_plain_lines_are_not_read_cell_by_cell(read, monkeypatch, decimal):
    seen, original = set(), cells.NumberReader.read_cell
    monkeypatch.setattr(cells.NumberReader, "read_cell", lambda *given: seen.add(given[1].number) or original(*given))
    lines = [line.replace(",", ";").replace(".", decimal) for line in LINES]
    assert read(lines=lines, header="note;a;b", end="\r\n", encoding="utf-16") == ROWS
    assert seen == set(range(2, 52))


@pytest.mark.parametrize("at", [298, 299, 300])  # around the end of a chunk
@pytest.mark.parametrize(
    "line",
    [
        '"two\nlines",{n}.5,-{n}',
        '"a, b", "{n}.5" ,−{n}',
        "\n,,\n# remark,1,2\nnote,a,b\nn,{n}.5,-{n}",
        "Total,{n}.5,-{n}",
        "n,+{n}5e-1,-{n}.,",
    ],
)
def test_an_odd_line_is_read_as_in_a_short_file(read, line, at):
    assert read({at: line.format(n=at)}) == ROWS


@pytest.mark.parametrize("at", [299, 300])
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("n,1.5", " has 2 cells"),
        ("n,1,5,2", " has 4 cells"),
        ('n,"1,5",2', ", column a: the table mixes decimal marks"),
        ("n,nan,2", ", column a: 'nan' is not a number"),
        ("n,1e999,2", ", column a: '1e999' is too large"),
        ("n,,2", ", column a: the cell is empty"),
        ('n,1,"2', " opens a quote"),
        ('n, "1,2"', " has 2 cells"),
    ],
)
def test_a_fault_is_named_by_its_line(read, line, words, at):
    with pytest.raises(InvalidInputError, match=f"line {at + 2}{words}"):
        read({at: line})


def test_totals_and_the_decimal_mark_are_judged_by_the_whole_table(read):
    assert read(lines=[*LINES[:-1], "Total,1,2", "Mean,1,2", *[",,"] * 120]) == ROWS[:-1]
    whole = [f"n;{n};1" for n in range(COUNT)]
    with pytest.raises(InvalidInputError, match=r"line 302, column a: 1\.234 is ambiguous"):
        read({300: "n;1.234;1"}, whole, "note;a;b")
    assert read({300: "n;1.234;1", 450: "n;0.5;1"}, whole, "note;a;b")[300]["a"] == 1.234


def test_text_json_and_parquet_of_several_blocks(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40_000, 2)), columns=["a", "b"])
    rows, path = frame.to_dict("records"), tmp_path / "t"
    frame.to_parquet(path, row_group_size=7000)
    assert read_parameters(path, SHAPES) == rows
    path.write_bytes(frame.to_csv(lineterminator="\r").encode() + "# Größe".encode("cp1252"))
    with pytest.warns(LiscoWarning, match="line 40002 is not UTF-8"):
        assert read_parameters(path, SHAPES) == rows
    for indent in (None, 0):
        path.write_text(text := json.dumps(rows, indent=indent))
        assert read_parameters(path, SHAPES) == rows
    path.write_text(text[:-2] + ",\n]")
    with pytest.raises(InvalidInputError, match=r"line 160002, column 1: JSON allows no comma"):
        read_parameters(path, SHAPES)
    frame.loc[39_000, "b"] = np.nan
    frame.to_parquet(path)
    with pytest.raises(InvalidInputError, match="row 39001, column b"):
        read_parameters(path, SHAPES)
