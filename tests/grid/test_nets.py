"""pandapower's nets and files, and the stand-in for its `runopp`, against pandapower's own answers."""

import copy
import json
import subprocess
import sys

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pytest import approx

import lisco_core
from benchmarks.grids import power_flow_gaps
from lisco_core import InvalidInputError, grid
from lisco_core.grid import stand_in
from tests.support.server import environment

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
TIGHT = {"PDIPM_COSTTOL": 1e-10, "PDIPM_GRADTOL": 1e-8, "PDIPM_COMPTOL": 1e-9, "numba": False}


def their_results(net, **options):
    net = copy.deepcopy(net)
    pp.runopp(net, **TIGHT, **options)
    return net


def test_every_result_table_is_pandapowers(net):
    theirs = their_results(net)
    assert grid.runopp(net).certificate.certified and net.OPF_converged
    assert net.res_cost == approx(theirs.res_cost, rel=1e-6)
    assert net.res_line.loading_percent[0] == approx(30) and net.res_bus.lam_p.max() > 30
    for table in (key for key in theirs if key.startswith("res_") and key != "res_cost"):
        pd.testing.assert_frame_equal(net[table], theirs[table], atol=0.02, rtol=0, obj=table)
    assert len(net.gen) == 1


def test_piecewise_linear_cost(net):
    net.poly_cost = net.poly_cost[net.poly_cost.et != "gen"]
    pp.create_pwl_cost(net, 0, "gen", [[0, 5, 15], [5, 60, 50]])
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 200.0
    grid.runopp(net)
    assert net.res_cost == approx(their_results(net).res_cost, rel=1e-6)


def test_ratings_can_limit_the_apparent_power(net):
    grid.runopp(net, OPF_FLOW_LIM=0)
    line = net.res_line.loc[0]
    apparent = abs(line.p_from_mw + 1j * line.q_from_mvar), abs(line.p_to_mw + 1j * line.q_to_mvar)
    assert max(apparent) == approx(0.3 * 3**0.5 * 110 * net.line.max_i_ka[0])


@pytest.mark.parametrize("name", ["case30", "iceland", "create_cigre_network_mv"])
def test_pandapowers_power_flow_reproduces_the_solution(name):
    net = getattr(pandapower.networks, name)()
    grid.runopp(net)
    voltage, flow = power_flow_gaps(net, numba=False)
    assert voltage < 1e-6 and flow < 1e-3


@pytest.mark.parametrize(
    ("table", "column", "value", "keeps_solver"),
    [
        ("load", "p_mw", 40, True),
        ("load", "in_service", False, False),
        ("sgen", "max_p_mw", 3, True),
        ("poly_cost", "cp1_eur_per_mw", 25, True),
        ("poly_cost", "cp2_eur_per_mw2", 0.1, False),
        ("line", "in_service", False, False),
        ("line", "max_loading_percent", 40, False),
        ("gen", "min_p_mw", 50, False),
        ("ext_grid", "vm_pu", 1.0, False),
        ("dcline", "loss_percent", 10, False),
    ],
)
def test_change_to_the_net_is_noticed(net, monkeypatch, table, column, value, keeps_solver):
    before = grid.runopp(net).objective
    net[table].loc[0, column] = value
    if keeps_solver:
        monkeypatch.delattr(stand_in, "load")
    grid.runopp(net)
    assert before != approx(net.res_cost, rel=1e-4)
    assert net.res_cost == approx(their_results(net).res_cost, rel=1e-5)


def test_cost_of_a_generator_out_of_service_goes_to_no_other(net):
    expected = grid.runopp(net).objective
    net.gen.index, net.poly_cost.loc[1, "element"] = [1], 1
    idle = pp.create_gen(net, 0, 1, index=0, in_service=False, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, idle, "gen", -1000)
    assert grid.runopp(net).objective == approx(expected)


def test_time_series_goes_on_after_an_infeasible_hour(net):
    ConstControl(net, "load", "p_mw", [0], ["town"], DFData(pd.DataFrame({"town": [30.0, 400.0, 45.0]})))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_gen", "p_mw")])
    expected = their_results(net).res_gen.p_mw[0]
    run_timeseries(net, range(3), continue_on_divergence=True, verbose=False, run=grid.runopp)
    assert writer.output["Parameters"].powerflow_failed.tolist() == [False, True, False]
    assert writer.output["res_gen.p_mw"][0][2] == approx(expected, abs=1e-2)


def test_the_command_solves_a_nets_file_for_a_table(tmp_path):
    net = pandapower.networks.case9()
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "in.csv").write_text("load_scale\n1\n0.8\n")
    command = [sys.executable, "-m", "app.cli", "solve", "net.json", "--parameters", "in.csv", "--output", "out.csv"]
    subprocess.run(command, cwd=tmp_path, env=environment(tmp_path), check=True)
    assert pd.read_csv(tmp_path / "out.csv").objective[0] == approx(their_results(net).res_cost, rel=1e-4)


def test_a_conflict_is_named_even_where_the_attempts_disagree():
    with pytest.raises(pp.OPFNotConverged, match=r"In conflict.*power balance at bus"):
        grid.runopp(pandapower.networks.GBnetwork())


def test_infeasible_net_raises_pandapowers_exception_with_names(net):
    net.load.loc[1, "p_mw"] = 70
    with pytest.raises(pp.OPFNotConverged, match=r"infeasible.*In conflict.*the rating of trafo 0"):
        grid.runopp(net)
    assert not net.OPF_converged and len(net.gen) == 1


def test_pandapowers_checks_hold_after_the_first_call(net):
    grid.runopp(net)
    net.poly_cost.loc[9] = net.poly_cost.loc[0]
    with pytest.raises(UserWarning, match="multiple costs"):
        grid.runopp(net)
    del net.gen["max_q_mvar"]
    with pytest.raises(KeyError, match="OPF parameters"):
        grid.runopp(net)


def test_unsupported_elements_are_refused_by_name(net):
    net.load.loc[0, "const_z_p_percent"] = 30
    with pytest.raises(InvalidInputError, match="const_z_p_percent"):
        grid.runopp(net)
    pp.create_asymmetric_load(net, 3, 1)
    with pytest.raises(InvalidInputError, match=r"net\.asymmetric_load"):
        grid.runopp(net)
    pp.create_svc(net, 3, 1, -10, 1, 145)
    with pytest.raises(InvalidInputError, match=r"net\.svc"):
        grid.document(net)


def test_json_file_gives_the_nets_document_and_runs_nothing(net, tmp_path):
    ConstControl(net, "load", "p_mw", [0])
    stored = json.loads(pp.to_json(net))
    foreign = {"_module": "this", "_class": "s", "_object": "1"}  # a module that nothing else imports
    table = json.loads(stored["_object"]["load"]["_object"])
    table["data"][0][table["columns"].index("type")] = stored["_object"]["extra"] = foreign
    stored["_object"]["load"]["_object"] = json.dumps(table)
    (tmp_path / "made up.json").write_text(json.dumps(stored))
    solver = lisco_core.load(tmp_path / "made up.json")
    assert solver.name == "made_up" and "this" not in sys.modules
    assert solver.solve().objective == approx(their_results(net).res_cost, rel=1e-6)
    (tmp_path / "cut.json").write_text(json.dumps(stored)[:5000])
    with pytest.raises(InvalidInputError, match="damaged"):
        lisco_core.load(tmp_path / "cut.json")
