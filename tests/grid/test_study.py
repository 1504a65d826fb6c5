"""Studies over hours and outages, against pandapower's answers to single cases."""

import copy
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import lisco_core
from lisco_core import InvalidInputError, grid
from tests.support.server import Server

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
ROOT = Path(__file__).parents[2]
CASE = ROOT / "examples/four_buses.m"
PROFILES = {
    "load_scale": [0.8, 1.0],
    "load town.p_mw": [50, 30],
    "sgen roofs.p_mw": [0, 4],
    "sgen wind.max_p_mw": [0, 12],
    "gen gas.price": [15, 60],
}


def test_each_case_is_pandapowers_with_that_element_out(net):
    outages = {"none": None, "line 1": ("line", 1), "impedance 0": ("impedance", 0), "sgen wind": ("sgen", 0)}
    tables = grid.Study(net, pd.DataFrame(PROFILES, ["night", "noon"]), outages).run()
    assert (tables["cases"].outcome == "solved").all()
    for (hour, outage), cost in tables["cases"].cost.items():
        other, at = copy.deepcopy(net), ["night", "noon"].index(hour)
        scale, other.load.loc[0, "p_mw"], other.sgen.loc[1, "p_mw"], wind, price = (c[at] for c in PROFILES.values())
        other.load.scaling, other.sgen.loc[0, "max_p_mw"], other.poly_cost.loc[1, "cp1_eur_per_mw"] = scale, wind, price
        if outages[outage]:
            table, index = outages[outage]
            other[table].loc[index, "in_service"] = False
        pp.runopp(other, numba=False, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9)
        row = {name: table.loc[hour, outage] for name, table in tables.items()}
        assert cost == approx(other.res_cost, rel=1e-5)
        assert row["price"][["bus B", "bus F"]].tolist() == approx(other.res_bus.lam_p[[3, 11]].tolist(), abs=0.01)
        assert row["p_mw"]["gen gas"] == approx(other.res_gen.p_mw[0], abs=0.01)
        assert row["vm_pu"]["bus G"] == approx(other.res_bus.vm_pu[12], abs=1e-3)
        assert row["flow_mw"]["line 1"] == approx(other.res_line.p_from_mw[1], abs=0.01)
        assert row["loading_percent"]["line 0"] == approx(other.res_line.loading_percent[0] / 0.3, abs=0.1)


def test_split_and_infeasible_cases_have_a_reason_and_no_numbers(net):
    tables = grid.Study(net, {"load works.p_mw": [20, 70]}, ["trafo 0"]).run()
    cases = tables.pop("cases")
    assert cases.outcome.tolist() == ["solved", "split", "infeasible", "split"]
    assert "cuts off bus E" in cases.reason[0, "trafo 0"]
    shortfall, limit = re.match(r"At least (\S+) MW .* In conflict: (.*?) \(", cases.reason[1, "none"]).groups()
    assert limit == "the rating of trafo 0"
    assert float(shortfall) == approx(70 - 8 - 3 - 40, abs=2.5)  # less the wind, the storage and the transformer
    assert all(table[1:].isna().all(axis=None) and table[:1].notna().any(axis=None) for table in tables.values())

    shedding = grid.Study(net, {"load works.p_mw": [20, 70]}, shed_price=3000).run()
    assert shedding["shed_mw"].sum(axis=1).tolist() == approx([0, float(shortfall)], abs=0.5)
    assert shedding["cases"].cost[0, "none"] == approx(cases.cost[0, "none"])
    assert shedding["price"]["bus F"][1, "none"] == approx(3000, rel=0.05)


def test_conflict_that_shedding_cannot_end_gets_the_solvers_reason(net):
    net.gen[["min_p_mw", "max_p_mw"]] = 500.0, 600.0
    [case] = grid.Study(net).run()["cases"].itertuples()
    assert case.outcome == "infeasible" and re.match(
        "No feasible point .* In conflict: the rating of line", case.reason
    )


def test_trained_study_gives_the_same_tables_here_and_on_a_server(tmp_path):
    study = grid.Study(CASE, {"load_scale": np.linspace(0.5, 1.1, 12)}, "branches")
    untrained = study.run()
    assert {"solved", "infeasible"} == set(untrained["cases"].outcome)
    here = study.train(steps=20, progress=False).run()
    assert study.solver.report
    with Server(tmp_path) as server, lisco_core.Client(server.url, "") as client:
        there = study.run(client, progress=False)
    assert there.keys() == here.keys()
    pd.testing.assert_frame_equal(there["price"], here["price"])
    for tables in (here, there):
        pd.testing.assert_frame_equal(tables["cases"][["outcome", "cost"]], untrained["cases"][["outcome", "cost"]])
        pd.testing.assert_frame_equal(tables["loading_percent"], untrained["loading_percent"], atol=0.01)
    pd.testing.assert_frame_equal(study.run(cases=[7, 2])["p_mw"], here["p_mw"].iloc[[7, 2]], atol=1e-3)


@pytest.mark.filterwarnings("error::lisco_core.LiscoWarning")
def test_profiles_from_a_file(tmp_path):
    (tmp_path / "day.csv").write_text("load 35.p_mw;gen 3.max_p_mw\n80,5;150\n60;100\n")
    given = grid.Study(CASE, tmp_path / "day.csv").parameters(np.arange(2))
    assert given["pd"].tolist() == [[20, 80.5, 60], [20, 60, 60]]
    assert given["available"].tolist() == [[250, 150], [250, 100]]


@pytest.mark.parametrize(
    ("profiles", "outages", "words"),
    [
        ({"load 35.p": [1]}, (), "Did you mean 'load 35.p_mw'"),
        ({"load_scale": [1, None]}, (), "no finite number at hour 1"),
        ({"gen 1.max_p_mw": [5]}, (), "below the least"),
        ({"load_scale": []}, (), "no rows"),
        (None, ["branch 3"], "unknown outage 'branch 3'"),
    ],
)
def test_bad_study_is_refused(profiles, outages, words):
    with pytest.raises(InvalidInputError, match=words):
        grid.Study(CASE, profiles, outages)


def test_solver_of_another_grid_is_refused(tmp_path):
    (tmp_path / "other.m").write_text(CASE.read_text().replace("0.01 0.08", "0.01 0.09"))
    with pytest.raises(InvalidInputError, match="another problem"):
        grid.Study(CASE).solver = grid.Study(tmp_path / "other.m").solver


def test_snippets_of_the_manual_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (ROOT / "docs/grids.md").read_text("utf-8"), re.DOTALL):
        exec(snippet, names)
    assert names["answer"].status == "solved" and names["prices"].min() > 0
    assert names["loading"][2, "none"] == approx(100) and names["failed"].reason.notna().all()
