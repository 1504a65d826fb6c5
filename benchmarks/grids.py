"""Power grids: ``python -m benchmarks.grids {networks,pglib,runopp,study}``. Each ends with status 1 on a miss."""

import argparse
import copy
import inspect
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pandapower
import pandapower.networks
import pandas as pd

import lisco_core
from benchmarks.problems import data_file
from benchmarks.suite.subjects import of_grid
from lisco_core import grid

OPTIMA = {"14_ieee": 2178.1, "30_ieee": 8208.5, "118_ieee": 97214, "240_pserc": 3.3297e6, "300_ieee": 565220}
OPTIMA |= {"1354_pegase": 1.2588e6}
YEAR = 8760


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def power_flow_gaps(net: Any, **options: Any) -> tuple[float, float]:
    """How far pandapower's power flow at the set points in the net's results is from them, in per unit and in MVA."""
    other = copy.deepcopy(net)
    for table in ("gen", "sgen", "load", "storage"):
        columns = ["p_mw", "vm_pu" if table == "gen" else "q_mvar"]
        other[table][columns], other[table]["scaling"] = net[f"res_{table}"][columns], 1.0
    other.ext_grid[["vm_pu", "va_degree"]] = net.res_bus.loc[net.ext_grid.bus, ["vm_pu", "va_degree"]].to_numpy()
    pandapower.runpp(other, calculate_voltage_angles=True, tolerance_mva=1e-7, **options)
    voltages = [each.res_bus.vm_pu * np.exp(1j * np.radians(each.res_bus.va_degree)) for each in (net, other)]
    flows = [(net[t] - other[t]).filter(regex="^[pq]_").abs().max().max() for t in ("res_line", "res_trafo")]
    return float(abs(voltages[0] - voltages[1]).max()), float(np.nanmax(flows))


def stock_networks(names: list[str]) -> Iterator[tuple[str, Any]]:
    """All that pandapower makes without arguments."""
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        needs = [
            p for p in inspect.signature(make).parameters.values() if p.default is p.empty and p.kind < p.VAR_KEYWORD
        ]
        is_stock = make.__module__.startswith("pandapower.networks") and not needs
        if is_stock and name in (names or [name]) and isinstance(net := make(), pandapower.pandapowerNet):
            yield name, net


def networks(arguments: argparse.Namespace) -> bool:
    missed = []
    for name, net in stock_networks(arguments.names):
        if not arguments.least_buses <= len(net.bus) <= arguments.most_buses:
            continue
        theirs = copy.deepcopy(net)
        try:
            pandapower.runopp(theirs)
            cost, verdict = theirs.res_cost, f"{theirs.res_cost:.7g}"
        except Exception as error:  # it also fails in its checks and its linear algebra
            cost, verdict = np.inf, type(error).__name__
        try:
            answer = grid.runopp(net)
            voltage, flow = power_flow_gaps(net)
            is_met = net.res_cost <= cost + 1e-4 * abs(cost) and voltage < 1e-6 and flow < 1e-3
            ours = f"{net.res_cost:.7g} by {answer.solved_by}; power flow within {voltage:.0e} pu and {flow:.0e} MVA"
        except lisco_core.InvalidInputError as error:  # right only if pandapower has no valid answer either
            gap = np.inf if cost == np.inf else power_flow_gaps(theirs)[0]
            is_met, ours = gap > 1e-3, f"refuses: {error}. pandapower's own power flow is {gap:.0e} pu off its answer"
        except Exception as error:
            is_met = cost == np.inf and ("In conflict" in str(error) or type(error).__name__ == verdict == "KeyError")
            ours = f"{type(error).__name__}: {error}"
        missed += [name] * (not is_met)
        print(
            f"{name} ({len(net.bus)} buses): pandapower {verdict}; LISCO {ours}{'' if is_met else ' MISSED'}",
            flush=True,
        )
    print(f"Missed: {', '.join(missed) or 'none'}")
    return not missed


def pglib(arguments: argparse.Namespace) -> bool:
    met = []
    for name, optimum in OPTIMA.items():
        answer = lisco_core.load(data_file(f"pglib_opf_case{name}.m")).solve()
        met.append(answer.status == "solved" and float(f"{answer.objective:.5g}") == optimum)
        print(f"{name}: {answer.status} by {answer.solved_by}, {answer.objective:.1f} against {optimum:.5g} published")
    return all(met)


def profiles(case: Any, hours: int) -> pd.DataFrame:
    """Hours spread over a year. Loads follow the day and the season from 60% to 100%, each with its own ±5% in that."""
    hour = np.linspace(0, YEAR - 1, hours).round()
    level = 0.8 - 0.1 * np.cos(2 * np.pi * (hour - 4) / 24) + 0.05 * np.cos(2 * np.pi * hour / YEAR)
    random, columns = np.random.default_rng(0), {}
    for name, load in case.loads.items():
        for column, own in (("p_mw", load.p_mw), ("q_mvar", load.q_mvar)):
            columns[f"{name}.{column}"] = own * (level + random.uniform(-0.05, 0.05, hours))
    return pd.DataFrame(columns, hour.astype(int))


def set_hour(net: Any, case: Any, hour: pd.Series) -> None:
    for column in ("p_mw", "q_mvar"):
        net.load[column] = hour[[f"{name}.{column}" for name in case.loads]].to_numpy()


def runopp(arguments: argparse.Namespace) -> bool:
    """Both take turns on pandapower's case118, with other loads in each turn."""
    nets = {run: pandapower.networks.case118() for run in (pandapower.runopp, grid.runopp)}
    case = grid.read_case(nets[grid.runopp])
    first = [seconds(partial(run, net)) for run, net in nets.items()]
    print(f"First call: pandapower {first[0]:.2f} s, LISCO {first[1]:.2f} s")
    times = []
    for _, hour in profiles(case, arguments.turns).iterrows():
        for net in nets.values():
            set_hour(net, case, hour)
        times.append([seconds(partial(run, net)) for run, net in nets.items()])
        np.testing.assert_allclose(*(net.res_cost for net in nets.values()), rtol=1e-4)
    theirs, ours = np.transpose(times)
    low, ratio, high = np.percentile(theirs / ours, [0, 50, 100])
    print(f"Later calls: pandapower {1e3 * np.median(theirs):.0f} ms, LISCO {1e3 * np.median(ours):.1f} ms")
    print(f"{ratio:.1f} times as fast in the median of {len(ours)} turns ({low:.1f} to {high:.1f}). Target: 25")
    return ratio >= 25


def study(arguments: argparse.Namespace) -> bool:
    """It trains on the whole year even if it runs fewer hours, since a model can learn a few hours by heart."""
    is_pglib = arguments.grid == "pglib"
    source = data_file("pglib_opf_case118_ieee.m") if is_pglib else pandapower.networks.case118()
    hours = profiles(grid.read_case(source), YEAR)
    began = time.perf_counter()
    whole = grid.Study(source, hours, "branches")
    if arguments.bundle and arguments.bundle.exists():
        whole.solver = lisco_core.load(arguments.bundle)
        print("The bundle was trained before, so the times leave training out.")
    else:
        whole.train(time_budget_s=arguments.budget, progress=False)
        print(whole.solver.report.summary, whole.solver.report.route)
        if arguments.bundle:
            whole.solver.save(arguments.bundle)
    trained = time.perf_counter()
    chosen = np.sort(np.random.default_rng(2).permutation(YEAR)[: arguments.hours])
    numbers = np.arange(len(whole.index)).reshape(YEAR, -1)[chosen].ravel()
    cases = whole.run(tables=["p_mw", "price", "loading_percent"], cases=numbers, progress=False)["cases"]
    training, solving = trained - began, time.perf_counter() - trained

    connected = (cases.outcome != "split").sum()
    unexplained = ((cases.outcome != "solved") & cases.reason.isna()).sum()
    print(f"{cases.outcome.value_counts().to_dict()}, by {cases.solved_by.value_counts().to_dict()}")
    print(f"{unexplained} are neither certified nor have a reason. Largest KKT error: {cases.kkt_error.max():.2g}")
    print(f"{training:.0f} s to build and train")
    print(f"{solving:.1f} s for {connected:,} cases, {1e3 * solving / connected:.3f} ms each")
    year = training + solving * YEAR / arguments.hours
    print(f"A year {'took' if arguments.hours == YEAR else 'would take'} {year / 60:.1f} minutes. Target: 15")
    is_quicker = against_ipopt(whole, cases) if is_pglib else against_pandapower(whole, source, hours)
    return is_quicker and not unexplained and year <= 900


def against_pandapower(whole: grid.Study, net: Any, hours: pd.DataFrame) -> bool:
    """In turns on one thread: 24 hours under all outages with all tables, and pandapower on one of those cases."""
    random, ratios, gaps = np.random.default_rng(1), [], []
    branches = [(table, index) for table in ("line", "trafo") for index in net[table].index]
    pandapower.runopp(net)
    for _ in range(8):
        first = random.integers(max(len(hours) - 24, 1)) * (len(branches) + 1)
        day = slice(first, first + 24 * (len(branches) + 1))
        began = time.perf_counter()
        cases = whole.run(cases=day, threads=1, progress=False)["cases"].query("outcome != 'split'")
        ours = (time.perf_counter() - began) / len(cases)
        hour, outage = random.choice(cases.query("outage != 'none'").index)
        other = copy.deepcopy(net)
        set_hour(other, whole.case, hours.loc[hour])
        table, index = branches[whole.case.branch_names.index(outage)]
        other[table].loc[index, "in_service"] = False
        try:
            ratios.append(seconds(partial(pandapower.runopp, other)) / ours)
            gaps.append(cases.cost[hour, outage] / other.res_cost - 1)
        except pandapower.OPFNotConverged:
            print(f"pandapower failed at hour {hour} without {outage}; LISCO: {cases.outcome[hour, outage]}")
    low, ratio, high = np.percentile(ratios, [0, 50, 100])
    print(
        f"Each case {ratio:,.0f} times as fast as pandapower in the median ({low:,.0f} to {high:,.0f}). Target: 1,000"
    )
    print(f"Our cost exceeds its cost by at most {np.max(gaps):.1e} of it")
    return ratio >= 1000 and np.max(gaps) <= 1e-4


def against_ipopt(whole: grid.Study, cases: pd.DataFrame) -> bool:
    """In turns on infeasible cases. IPOPT gets them in per unit, where it is quicker, and we count a whole `run`."""
    infeasible = np.random.default_rng(1).permutation(np.flatnonzero(cases.outcome == "infeasible"))[:15]
    if not len(infeasible):
        print("No case was infeasible. Give more hours.")
        return False
    peer = of_grid(whole.document, whole.case.base).for_ipopt
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    ipopt, limits = ca.nlpsol("ipopt", "ipopt", peer.nlp, options), peer.limits
    times, agreed = [], 0
    for case in whole.index.get_indexer(cases.index[infeasible])[:, None]:
        p = np.concatenate([whole.parameters(case)[name][0] for name in whole.solver.parameter_names])
        times.append([seconds(partial(ipopt, p=p, **limits)), seconds(partial(whole.run, cases=case, progress=False))])
        agreed += ipopt.stats()["return_status"] == "Infeasible_Problem_Detected"
    theirs, ours = 1e3 * np.transpose(times)
    print(f"IPOPT calls {agreed} of {len(ours)} infeasible cases so, in a median of {np.median(theirs):.0f} ms.")
    print(f"LISCO takes {np.median(ours):.1f} ms, and at worst {max(ours / theirs):.2f} of IPOPT's time. Target: 1")
    print(f"For example, {cases.index[infeasible[0]][1]}: {cases.reason.iloc[infeasible[0]]}")
    return agreed == len(ours) and max(ours / theirs) <= 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    each = {run: commands.add_parser(run.__name__) for run in (networks, pglib, runopp, study)}
    for run, command in each.items():
        command.set_defaults(run=run)
    each[networks].add_argument("names", nargs="*", help="functions of pandapower.networks; by default, all")
    each[networks].add_argument("--least-buses", type=int, default=0)
    each[networks].add_argument("--most-buses", type=int, default=sys.maxsize)
    each[runopp].add_argument("--turns", type=int, default=15)
    each[study].add_argument("--grid", choices=["pglib", "pandapower"], default="pglib", help="whose 118-bus case")
    each[study].add_argument("--hours", type=int, default=YEAR, help="run so many, drawn at random")
    each[study].add_argument("--budget", type=float, default=120, help="seconds of training")
    each[study].add_argument("--bundle", type=Path, help="keep the trained solver here, or take it from here")
    arguments = parser.parse_args()
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="pandapower")
    sys.exit(not arguments.run(arguments))


if __name__ == "__main__":
    main()
