"""A file gives the clean file's result, or a message that names the cause."""

import json

import pytest
import yaml

from examples import cart_pole
from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.document import parse_document
from lisco_core.problems.inputs.files import read_document, read_parameters

SHAPES = {"x_init": (2,), "mass": ()}
ROWS = [{"x_init": [3.0, -1.5], "mass": 0.25}, {"x_init": [0.001, 2.0], "mass": 1200.0}]
CLEAN = "x_init[0],x_init[1],mass\n3,-1.5,0.25\n1e-3,2,1200\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.fixture
def saved(tmp_path):
    def save(name, content, encoding="utf-8"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(saved, encoding, newline):
    document = cart_pole.document() | {"description": "Größe θ"}
    texts = {"a.json": json.dumps(document, indent=1, ensure_ascii=False), "a.YML": yaml.safe_dump(document)}
    for name, text in (texts | {"a.txt": texts["a.json"], "a": texts["a.YML"]}).items():
        assert read_document(saved(name, text.replace("\n", newline), encoding)) == document
    assert read_parameters(saved("p.csv", CLEAN.replace("\n", newline), encoding), SHAPES) == ROWS
    assert read_parameters(saved("p.json", json.dumps(ROWS), encoding), SHAPES) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "x_init[0];x_init[1];mass\n3;-1,5;0,25\n1E-03;2;1200\n",
        "sep=;\nx_init[0];x_init[1];mass\n3;-1.5;0.25\n0.001;2;1200\n",
        'x_init[0],x_init[1],mass\n"3","-1,5","0,25"\n"0,001",2,1200',
        "x_init[0]\tx_init[1]\tmass\n3\t−1.5\t.25\n0.001\t+2\t1200\u00a0\n",
        "Trials of 3 May, second series\n\n" + CLEAN,
        "mass,,\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("1200", '"1,200.0"').replace("3,", "３,", 1),
        "x_init[0];x_init[1];mass\n3;-1,5;0,25\n1E-03;2;1\u00a0200\n",
        "x_init[0];x_init[1];mass\n3;-1,5;0,25\n1E-03;2;1.200,00\n",
        "x_init[0],x_init[1],mass,\n\n3,-1.5,0.25,\n,,,\n1e-3,2,1200,\n\n",
        " MASS , X_Init[1], x_INIT[0]\n0.25, -1.5, 3\n1200, 2, 1e-3\n",
        ",x_init_0,x_init_1,mass\n0,3,-1.5,0.25\n1,1e-3,2,1200\n",
        CLEAN.replace("[1]", "(2)").replace("[0]", "(1)"),
        CLEAN.replace("x_init[0],x_init[1]", "# x init 0,x_init.1"),
        CLEAN.replace("1e-3", "x_init[0],x_init[1],mass\n1e-3"),
    ],
)
def test_tables_as_people_save_them(saved, text):
    assert read_parameters(saved("p.csv", text), SHAPES) == ROWS


@pytest.mark.parametrize(
    ("title", "cells", "note"),
    [
        ("Remarks", ["run 1", ""], "skipped the column 'Remarks'"),
        ("t", ["0", "0.1"], "skipped the column 't'"),
        ("id", ["7", "8"], "skipped the column 'id'"),
        ("epoch", ["1766221440", "1766221441"], "skipped the column 'epoch'"),
        ("timestamp", ["2026-05-03T10:00:00Z", "2026-05-03T10:00:01Z"], "skipped the column 'timestamp'"),
        ("", ["2026-05-03", "2026-05-04"], "skipped column 1, which has no title"),
        ("", ["3", "17"], "skipped column 1, which has no title"),
    ],
)
def test_log_with_a_further_column_is_read_with_a_note(saved, title, cells, note):
    text = "".join(f"{cell},{line}\n" for cell, line in zip([title, *cells], CLEAN.splitlines(), strict=True))
    with pytest.warns(LiscoWarning, match=f"p.csv: {note}"):
        assert read_parameters(saved("p.csv", text), SHAPES) == ROWS
    with pytest.warns(LiscoWarning, match=note):
        assert read_parameters(saved("p.csv", text), SHAPES | {"friction": ()}) == ROWS


def test_time_is_not_taken_for_a_temperature_and_units_are_noted(saved):
    with pytest.warns(LiscoWarning, match="skipped the column 't'"):
        assert read_parameters(saved("p.csv", "t,T\n0,300"), {"T": ()}) == [{"T": 300}]
    with pytest.warns(LiscoWarning, match="read the column 't' as T"):
        assert read_parameters(saved("p.csv", "t\n300"), {"T": ()}) == [{"T": 300}]
    with pytest.warns(LiscoWarning, match=r"'Mass \(kg\)' as mass"):
        assert read_parameters(saved("p.csv", CLEAN.replace("mass", "Mass (kg)")), SHAPES) == ROWS


def test_legacy_code_page_is_read_with_a_note(saved):
    text = "name: oven  # up to 250 °C\ndescription: Größe in °C\nvariables: {x: }\nminimize: x**2\n"
    with pytest.warns(LiscoWarning, match="line 1 is not UTF-8 and was read as Windows-1252"):
        assert read_document(saved("a.yaml", text, "cp1252"))["description"] == "Größe in °C"
    with pytest.warns(LiscoWarning, match="Windows-1252"):
        assert read_parameters(saved("p.csv", "Größen\n" + CLEAN, "cp1252"), SHAPES) == ROWS


def test_text_in_another_code_page_is_never_garbled(saved):
    text = "name: oven  # температура печи\nvariables: {x: }\nminimize:\u00a0x**2\n"
    with pytest.warns(LiscoWarning, match="only ASCII was read"):
        assert read_document(saved("a.yaml", text.replace("\u00a0", " "), "cp1251"))["minimize"] == "x**2"
    assert read_document(saved("a.yaml", text))["minimize"] == "x**2"
    with pytest.raises(InvalidInputError, match="save the file as UTF-8"):
        read_document(saved("a.yaml", "description: температура печи", "cp1251"))


@pytest.mark.parametrize(("text", "encoding"), [("꾈랐낏 씽쉭", "cp949"), ("椿廊辫蛾椿廊辫蛾", "gbk")])
def test_two_byte_code_page_is_not_taken_for_a_western_one(saved, text, encoding):
    with pytest.raises(InvalidInputError, match="save the file as UTF-8"):
        read_document(saved("a.yaml", f"description: {text}", encoding))


def test_rows_of_units_and_of_totals_are_no_instances(saved):
    text = "run,x_init[0],x_init[1],mass\n,m,m/s^2,[kg]\na,3,-1.5,0.25\nb,1e-3,2,1200\nTotal,3.001,0.5,1200.25\n"
    with pytest.warns(LiscoWarning, match="line 2 as a row of units.*line 5 as a row of totals"):
        assert read_parameters(saved("p.csv", text), SHAPES) == ROWS


def test_forecast_has_a_row_for_each_step(saved):
    def read(text):
        return read_parameters(saved("p.csv", text), {"price": (4,), "r": (4, 2), "mass": ()}, ["price", "r"])

    steps = {"price": [5, 6, 7], "r": [[1, 2], [3, 4], [5, 6]], "mass": 9}
    assert read("r[1],r[0],price,mass\n2,1,5,9\n4,3,6,\n6,5,7,9") == steps
    with pytest.warns(LiscoWarning, match="skipped the column 'hour'"):
        assert read("hour,price\n0,5\n1,6\n2,7\n3,8") == {"price": [5, 6, 7, 8]}
    assert read("price[0],price[1],price[2],price[3]\n5,6,7,8") == [{"price": [5, 6, 7, 8]}]
    with pytest.raises(InvalidInputError, match="3 or 4 rows, but found 2"):
        read("price\n5\n6")
    with pytest.raises(InvalidInputError, match="line 4: mass changes"):
        read("price,mass\n5,9\n6,9\n7,8")


def test_columns_of_matrices_and_of_names_that_look_alike(saved):
    def read(text, **shapes):
        return read_parameters(saved("p.csv", text), shapes)

    assert read('A[1,0],"A[0, 1]",A[0][0],A_1_1\n3,2,1,4', A=(2, 2)) == [{"A": [[1, 2], [3, 4]]}]
    assert read("m,M,x1,x[0],x[1]\n1,2,3,4,5", M=(), m=(), x=(2,), x1=()) == [{"m": 1, "M": 2, "x1": 3, "x": [4, 5]}]
    assert read("u\n1,5\n2", u=(1,), other=()) == [{"u": [1.5]}, {"u": [2]}]
    with pytest.raises(InvalidInputError, match="could belong to Kp, kp"):
        read("KP\n1", Kp=(), kp=())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("3,1,2\n", "x_init[0] to x_init[1]"),
        ("3,1,2\n" + CLEAN, "line 1 holds numbers"),
        ("x_init[0],x_init[1],mass\n", "no rows"),
        (CLEAN.replace("mass", "mas"), "unknown column 'mas'"),
        ("x_init[0],x_init[1],mas\n1,2,3 kg\n", "unknown column 'mas'"),
        ("x_init[0],x_init[1],vehicleMass\n1,2,3\n", "unknown column 'vehicleMass', while mass is missing"),
        (CLEAN.replace("mass", ""), "column 3 has values but no title"),
        (CLEAN.replace("mass", "X_INIT_0"), "two columns give x_init[0]"),
        ("x_init[1],mass\n1,2\n", "missing: x_init[0]"),
        (CLEAN.replace("-1.5", ""), "line 2, column x_init[1]: the cell is empty"),
        (CLEAN.replace("3,-1.5,0.25", "nan,nan,nan"), "line 2, column x_init[0]: 'nan'"),
        (CLEAN.replace("3,-1.5,0.25", "3 m,1 m,2 kg"), "line 2, column x_init[0]: '3 m'"),
        (CLEAN.replace("1200", '"1.200,5"'), "mixes decimal marks"),
        (CLEAN.replace("-1.5", "nan"), "'nan' is not a number"),
        (CLEAN.replace("1200", "12 kg"), "line 3, column mass: '12 kg'"),
        (CLEAN.replace("1200", "1e999"), "too large"),
        (CLEAN.replace("-1.5", "-1,5"), "line 2 has 4 cells"),
        (CLEAN.replace("1200", '"1,200"'), "1,200 is ambiguous"),
        ("mass;x_init[0];x_init[1]\n1.200;1;2\n", "1.200 is ambiguous"),
        ("mass;x_init[0];x_init[1]\n1.200;1,5;2\n", "1.200 is ambiguous"),
        ("mass;x_init[0];x_init[1]\n1.5;1,5;2\n", "mixes decimal marks"),
        (CLEAN.encode("utf-16")[:-1], "is not valid UTF-16"),
        (b"PK\x03\x04rest", "a ZIP archive"),
        (b"\xd0\xcf\x11\xe0rest", "old format (.xls)"),
    ],
)
def test_doubtful_table_is_refused_with_the_cause(saved, text, words):
    with pytest.raises(InvalidInputError) as raised:
        read_parameters(saved("p.csv", text), SHAPES)
    assert "p.csv" in raised.value.message and words in raised.value.message


def noted(*notes, place=3):
    """A log of four rows, with a note in each."""
    rows = [["x_init[0]", "x_init[1]", "mass"], *([str(n), "0", "9"] for n in range(4))]
    lines = ([*row[:place], note, *row[place:]] for row, note in zip(rows, ["note", *notes], strict=True))
    return "".join(",".join(cells) + "\n" for cells in lines)


@pytest.mark.parametrize("place", [0, 2, 3])
@pytest.mark.parametrize("note", ['"valve stuck,\nreset, 1, 2, 3"', '"a ""big"" one"', '5" pipe', '"big" valve', ""])
def test_note_may_hold_quotes_and_lines(saved, note, place):
    with pytest.warns(LiscoWarning, match="skipped the column 'note'"):
        rows = read_parameters(saved("p.csv", noted("ok", note, "ok", note, place=place)), SHAPES)
    assert rows == [{"x_init": [n, 0], "mass": 9} for n in range(4)]


@pytest.mark.parametrize("place", [0, 2, 3])
@pytest.mark.parametrize("later", ["ok", '"pump off', '5"', '"all, fine"', "x" * 200_000], ids=range(5))
def test_unclosed_quote_is_refused_with_its_line(saved, later, place):
    with pytest.raises(InvalidInputError, match=r"line 3 .*quote"):
        read_parameters(saved("p.csv", noted("ok", '"valve stuck', "ok", later, place=place)), SHAPES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mass,load\n1,20\n21\n3,22\n", "line 3 has 1 cell, but the header has 2"),
        ("mass,load\n20\n21\n", "line 2 has 1 cell"),
        ("t;mass;load\n0;1;20\n2;21", "line 3 has 2 cells"),
        ("mass,load,\n1,20,\n21,\n3,22,\n", "line 3 has 2 cells"),
        ("mass,note\n1,\n2,5,\n3,\n", "line 3 has 3 cells"),
        ("mass,note\n1,a\n2,b3,c\n", "line 3 has 3 cells"),
        ('mass,note\n1,"two\nlines"\n\n2\n', "line 5 has 1 cell"),
        ('"mass"\n"1"\n"2.1', "line 3 opens a quote"),
        ("price,mass\n5,9\n9\n7,9\n", "line 3 has 1 cell"),
    ],
)
def test_row_whose_cells_may_have_shifted_is_refused_with_its_line(saved, text, words):
    with pytest.raises(InvalidInputError, match=words):
        read_parameters(saved("p.csv", text), {"mass": (), "price": (4,)}, ["price"])


def test_delimiters_at_the_end_and_short_totals_do_no_harm(saved):
    assert read_parameters(saved("p.csv", CLEAN.replace("0.25", "0.25,,")), SHAPES) == ROWS
    with pytest.warns(LiscoWarning, match="line 4 as a row of totals"):
        assert read_parameters(saved("p.csv", "mass,note\n1,a,\n2,,\nTotal\n"), SHAPES) == [{"mass": 1}, {"mass": 2}]
    assert read_parameters(saved("p.csv", "PAR1\n3"), {"PAR1": ()}) == [{"PAR1": 3}]


def test_yaml_reads_as_its_author_meant(saved):
    text = """
    name: no
    kind: mpc
    horizon: 010
    time_step: 1e-3
    states:
      y: &box {lower: -.inf, upper: 1E3}
      on:
        <<: *box
        upper: 2
    controls:
      n:
    dynamics: {y: [n], on: 0}
    constraints:
    """
    document = parse_document(read_document(saved("a.yaml", text)))
    assert (document.name, document.horizon, document.time_step) == ("no", 10, 0.001)
    assert [(s.lower, s.upper) for s in document.states.values()] == [(None, 1000), (None, 2)]
    assert document.dynamics == {"y": "[n]", "on": "0.0"}


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.json", '{"name": "a", "name": "b"}', "'name' appears twice"),
        ("a.json", '{\n"name": "a",\n}', "no comma before"),
        ("a.json", '{\n// note\n"name": "a"}', "line 2, column 1: JSON has no comments"),
        ("a.json", "{'name': 'a'}", "double quotes"),
        ("a.json", '{"a": ' + "9" * 5000 + "}", "too many digits"),
        ("a.json", "[]", "object with named fields"),
        ("a.yaml", "name: a\nname: b", "line 2: the key 'name' appears twice"),
        ("a.yaml", "name: !!python/name:os.getcwd ''", "is not supported"),
        ("a.yaml", "a: &a [*a]", "no finished anchor"),
        ("a.yaml", "a: 1\n---\nb: 2", "found 2"),
        ("a.yaml", "a:\n\tb: 1", "line 2: not valid YAML"),
        ("a.yaml", "minimize: [a, b] @ x", "in quotes"),
        ("a.yaml", "[a]: 1", "a key must be text"),
        ("a.yaml", "name: abc\x01", "not valid YAML"),
    ],
)
def test_broken_document_is_refused_with_the_cause(saved, name, text, words):
    with pytest.raises(InvalidInputError) as raised:
        read_document(saved(name, text))
    assert name in raised.value.message and words in raised.value.message


def test_parameters_as_text_or_as_a_missing_file(tmp_path):
    assert read_parameters(' {"mass": 2}', SHAPES) == {"mass": 2}
    with pytest.raises(InvalidInputError, match="values by name"):
        read_parameters("[3, 1]", SHAPES)
    with pytest.raises(InvalidInputError, match="No such file"):
        read_parameters(str(tmp_path / "absent.csv"), SHAPES)
