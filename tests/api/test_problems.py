import io
import subprocess
import zipfile

import pytest

from lisco_core import Client
from tests.support.api import projection, refusal


def radius_answered(http, name, **selection):
    body = {"problem": name, "parameters": {"target": [9, 0]}, **selection}
    return pytest.approx(http.post("/solve", json=body).raise_for_status().json()["primal"]["x"][0], abs=1e-5)


def test_register_change_pin_roll_back_and_delete(http):
    first = http.post("/problems", json=projection("disc"))
    assert (first.status_code, first.json()) == (201, {"name": "disc", "version": 1, "warnings": []})
    again = http.post("/problems", json=dict(reversed(projection("disc").items())))
    assert (again.status_code, again.json()["version"]) == (200, 1)
    http.put("/problems/disc/aliases/stable", json={"version": 1}).raise_for_status()

    assert http.post("/problems", json=projection("disc", radius=2)).json()["version"] == 2
    assert radius_answered(http, "disc") == 2
    assert radius_answered(http, "disc", version=1) == 1
    assert radius_answered(http, "disc", alias="stable") == 1

    rolled_back = http.put("/problems/disc/aliases/default", json={"version": 1}).json()
    assert rolled_back["aliases"] == {"default": 1, "stable": 1}
    assert radius_answered(http, "disc") == 1
    assert rolled_back in http.get("/problems").json()["problems"]
    assert [version["version"] for version in http.get("/problems/disc/versions").json()["versions"]] == [
        1,
        2,
    ]
    refusal(http.put("/problems/disc/aliases/default", json={"version": 3}), 404)

    assert http.delete("/problems/disc").status_code == 204
    refusal(http.post("/solve", json={"problem": "disc", "parameters": {"target": [9, 0]}}), 404)


def test_a_description_has_what_a_form_and_a_plot_need(http):
    document = {
        "name": "described",
        "description": "<b>kept as text</b>",
        "variables": {"y": {"shape": [2], "lower": [0, None], "upper": 3}},
        "parameters": {"b": {"shape": [1, 2], "lower": -1, "upper": [1, 2]}, "a": {"default": 5}},
        "minimize": "sumsqr(y - b[0]) + abs(y[0])",
        "constraints": {"total": "sum(y) == a"},
    }
    warnings = http.post("/problems", json=document).json()["warnings"]
    assert "abs" in warnings[0]
    assert http.get("/problems/described").json() == {
        "name": "described",
        "kind": "nlp",
        "description": "<b>kept as text</b>",
        "version": 1,
        "trained": False,
        "aliases": {"default": 1},
        "versions": [1],
        "sizes": {"variables": 2, "parameters": 3, "equalities": 1, "inequalities": 3, "unknowns": 6},
        "variables": [{"name": "y", "shape": [2], "lower": [0, None], "upper": [3, 3]}],
        "parameters": [
            {"name": "a", "shape": [], "lower": None, "upper": None, "default": 5},
            {"name": "b", "shape": [1, 2], "lower": [[-1, -1]], "upper": [[1, 2]], "default": [[None, None]]},
        ],
        "constraints": [{"name": "total", "shape": []}],
        "mpc": None,
        "warnings": warnings,
    }
    http.post("/problems", json=projection("described")).raise_for_status()
    assert http.get("/problems/described").json()["variables"][0]["name"] == "x"
    assert http.get("/problems/described?version=1").json()["variables"][0]["name"] == "y"


def test_an_mpc_description_names_its_states_and_controls(http):
    mpc = http.get("/problems/double_integrator").json()["mpc"]
    assert mpc == {"horizon": 10, "time_step": None, "states": ["x"], "controls": ["u"]}


def test_a_versions_document_registers_as_the_same_version(http):
    document = http.get("/problems/double_integrator/versions/1").json()["document"]
    assert http.post("/problems", json=document).status_code == 200


def test_a_bundle_moves_between_names_and_a_damaged_one_changes_nothing(http):
    http.post("/problems", json=projection("origin", radius=3)).raise_for_status()
    download = http.get("/problems/origin/versions/1/bundle")
    assert download.headers["content-disposition"] == 'attachment; filename="origin-1.lisco"'
    assert "checksum" in refusal(http.post("/problems/copy/versions", content=download.content[:-9]), 422)
    refusal(http.get("/problems/copy"), 404)
    upload = http.post("/problems/copy/versions", content=download.content)
    assert (upload.status_code, upload.json()["source"]) == (201, "uploaded")
    assert radius_answered(http, "copy") == 3


def test_a_version_downloads_as_c_that_passes_its_self_test(server, http, tmp_path):
    http.post("/problems", json=projection("exported")).raise_for_status()
    download = http.get("/problems/exported/versions/1/export")
    assert download.headers["content-disposition"] == 'attachment; filename="exported-1.zip"'
    refusal(http.get("/problems/exported/versions/2/export"), 404)
    with Client(server.url) as client:
        zipfile.ZipFile(io.BytesIO(client.export("exported", 1, small=True))).extractall(tmp_path)
    assert "have passed" in subprocess.check_output(
        ["make", "test", "CFLAGS=-O0"], cwd=tmp_path / "exported", text=True
    )


def test_a_document_may_be_yaml(http):
    def post(text):
        return http.post("/problems", content=text, headers={"Content-Type": "application/yaml"})

    assert post("name: from_yaml\nvariables:\n  x: {lower: 1e-3}\nminimize: x\n").status_code == 201
    assert http.get("/problems/from_yaml").json()["variables"][0]["lower"] == 0.001
    assert "line 2" in refusal(post("name: a\nname: b\n"), 422)
    for wrong in (b"", b"words", b"\xff", b"a: \0", b'name: "\\ud800"', b"a: !!python/name:os.system"):
        refusal(post(wrong), 422)


@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_yaml_needs_no_content_type(http, headers):
    text = "# as curl posts it\nname: bare\nvariables: {x: {lower: 3}}\nminimize: x**2\n"
    assert http.post("/problems", content=text, headers=headers).json()["name"] == "bare"
    assert http.post("/solve", json={"problem": "bare"}).json()["objective"] == pytest.approx(9, abs=1e-4)
    if headers:
        assert "--data-binary" in refusal(
            http.post("/problems", content=text[19:].replace("\n", ""), headers=headers), 422
        )
