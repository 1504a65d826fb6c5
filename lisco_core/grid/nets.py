"""From a pandapower net to a case. pandapower converts its own elements, as it does for its `runopp`."""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import _add_auxiliary_elements, _clean_up, _init_runopp_options
from pandapower.opf.make_objective import _get_gen_index, _make_objective
from pandapower.opf.validate_opf_input import _check_necessary_opf_parameters
from pandapower.pd2ppc import _pd2ppc
from pandapower.results import get_relevant_elements, init_element

from lisco_core.errors import InvalidInputError, LiscoError
from lisco_core.grid import case as c

_UNSUPPORTED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "source_dc", "load_dc")
_LEFT_OUT = ("asymmetric_load", "asymmetric_sgen")  # by pandapower's `runopp`, without a word
_VOLTAGE_DEPENDENCE = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")
_GIVEN_POWER = {"load": 1, "sgen": -1, "storage": 1}  # with the sign in which a bus draws it
_NO_LIMIT = 1e9  # what pandapower writes for one that is missing
_OPTIONS = {
    "calculate_voltage_angles": True,
    "check_connectivity": True,
    "switch_rx_ratio": 2,
    "delta": 0,  # its own solver needs room between equal limits
    "init": "flat",
    "numba": True,
    "trafo3w_losses": "hv",
}


def read_net(net: Any) -> c.Case:
    """The net stays as it is."""
    net = copy.deepcopy(net)
    try:
        with converted(net) as (case, _, _):
            return with_names(case, net)
    except LiscoError:
        raise
    except Exception as error:  # pandapower has no class for a faulty net
        raise InvalidInputError(f"pandapower cannot convert this net: {type(error).__name__}: {error}") from error


@contextmanager
def converted(net: Any, **options: Any) -> Iterator[tuple[c.Case, dict[str, Any], dict[str, Any]]]:
    """A case without names, and pandapower's ppc and ppci. Meanwhile the ends of DC lines are rows of ``net.gen``."""
    _refuse_unsupported(net)
    if net.get("_lisco_checked") != _checked_part(net):  # the check takes a quarter of a call
        _check_necessary_opf_parameters(net, logging.getLogger("pandapower.run"))
        net["_lisco_checked"] = _checked_part(net)
    _init_runopp_options(net, **_OPTIONS | options)
    net["OPF_converged"] = net["converged"] = False
    _add_auxiliary_elements(net)
    for table in get_relevant_elements("opf"):  # as `init_results`, without remaking the empty tables
        if len(net[table]) or len(net.get(f"res_{table}", [None])):
            init_element(net, table)
    try:
        ppc, ppci = _pd2ppc(net)
        _drop_idle_costs(net, ppci)
        yield _case(net, ppci), ppc, ppci
    finally:
        _clean_up(net)


def _checked_part(net: Any) -> str:
    """All on which pandapower's check may fail, and the column in which it fills gaps."""
    tables = [net[table] for table in ("gen", "dcline", *_GIVEN_POWER, "poly_cost", "pwl_cost")]
    columns = "controllable", "element", "et", "power_type"
    return str([(len(t), t.columns.tolist(), [t[name].tolist() for name in columns if name in t]) for t in tables])


def _refuse_unsupported(net: Any) -> None:
    for table in (*_UNSUPPORTED, *_LEFT_OUT):
        if len(net.get(table, ())) and net[table].in_service.any():
            raise InvalidInputError(f"net.{table} is not supported")
    for column in _VOLTAGE_DEPENDENCE:
        if column in net.load and np.nan_to_num(net.load[column].to_numpy(float)).any():
            raise InvalidInputError(f"loads that depend on the voltage are not supported (load.{column})")


def _drop_idle_costs(net: Any, ppci: dict[str, Any]) -> None:
    """pandapower gives the cost of an element that it does not dispatch to the last one that it does."""
    used = {
        table: [_get_gen_index(net, *row) != -1 for row in zip(net[table].et, net[table].element, strict=True)]
        for table in ("poly_cost", "pwl_cost")
    }
    if not all(map(all, used.values())):
        other = copy.copy(net)
        other.update({table: net[table].loc[np.array(rows, bool)] for table, rows in used.items()})
        _make_objective(ppci, other)


def _case(net: Any, ppci: dict[str, Any]) -> c.Case:
    bus, gen, branch = (ppci[table].real.copy() for table in ("bus", "gen", "branch"))
    limits = gen[:, [c.PMIN, c.PMAX, c.QMIN, c.QMAX]]
    gen[:, [c.PMIN, c.PMAX, c.QMIN, c.QMAX]] = np.where(abs(limits) < _NO_LIMIT, limits, np.copysign(np.inf, limits))
    lookups, loaded = net._pd2ppc_lookups, bus[:, [c.PD, c.QD]].T != 0
    for table in _GIVEN_POWER:
        loaded[:, lookups["bus"][net[table].bus.to_numpy(int)[net._is_elements[table]]]] = True
    rows = lookups["bus"][net.bus.index]
    bus[:, c.NUMBER] = -1
    bus[rows[rows < len(bus)], c.NUMBER] = net.bus.index[rows < len(bus)]

    dc_lines = []
    for at, line in enumerate(net.dcline.itertuples() if len(net.dcline) else ()):
        end, start = (_get_gen_index(net, "gen", net.gen.index[2 * (at - len(net.dcline)) + k]) for k in (0, 1))
        if not {start, end} & {None, -1}:
            dc_lines.append((start, end, line.loss_percent / 100, line.loss_mw))
        elif line.in_service:
            raise InvalidInputError(f"dcline {line.Index} is in service, but one of its buses is not supplied")
    costs = c.read_costs(ppci["gencost"], len(gen))
    return c.check(
        c.Case(float(ppci["baseMVA"]), bus, gen, branch, *costs, loaded, limits_current=True, dc_lines=tuple(dc_lines))
    )


def _names(table: str, frame: Any) -> list[str]:
    """By the table's names if each row has its own, and otherwise by its index."""
    names = [str(name).strip() for name in frame["name"].dropna()]
    return [f"{table} {name}" for name in (names if len(set(names) - {""}) == len(frame) else frame.index)]


def with_names(case: c.Case, net: Any) -> c.Case:
    """For use while the net is `converted`."""
    lookups, active = net._pd2ppc_lookups, net._is_elements
    names = {table: _names(table, net[table]) for table in ("bus", "ext_grid", "xward", *_GIVEN_POWER)}
    names["gen"] = _names("gen", net.gen.iloc[: len(net.gen) - 2 * len(net.dcline)])
    names["gen"] += [f"{name} {end}" for name in _names("dcline", net.dcline) for end in ("to", "from")]
    gens = [
        name for kind in net._gen_order for name in np.array(names[kind.removesuffix("_controllable")])[active[kind]]
    ]
    branches = []
    for table in lookups["branch"]:
        own = np.array(_names(table, net[table]))[net._impedance_bb_switches if table == "switch" else slice(None)]
        branches += [f"{n} {side}" for side in ("hv", "mv", "lv") for n in own] if table == "trafo3w" else list(own)
    start, end = net._ppc["branch"][:, [c.FROM, c.TO]].real.T
    closed = (net._ppc["branch"][:, c.STATUS].real > 0) & (np.maximum(start, end) < len(case.bus))
    branches = np.array(branches)[closed].tolist()

    rows = lookups["bus"][net.bus.index].tolist()
    buses = {name: row for name, row in zip(names["bus"], rows, strict=True) if row < len(case.bus)}
    for row in sorted(set(range(len(case.bus))).difference(rows)):  # a star point, or a branch's open end
        buses[f"inner bus {row}"] = row
    loads = {}
    for table, sign in _GIVEN_POWER.items():
        for name, element, is_given in zip(names[table], net[table].to_dict("records"), active[table], strict=True):
            if is_given:
                power = (_given_power(table, element, column) for column in ("p_mw", "q_mvar"))
                loads[name] = c.Load(
                    lookups["bus"][element["bus"]], next(power), next(power), sign * element["scaling"]
                )
    case = replace(case, name=str(net.name or case.name))
    return replace(case, buses=buses, gen_names=list(map(str, gens)), branch_names=branches, loads=loads)


def _given_power(table: str, element: dict[str, Any], column: str) -> float:
    """pandapower keeps a static generator within its limits, even if it is not controllable."""
    least, most = np.array([element.get(f"{side}_{column}") for side in ("min", "max")], float)
    return np.fmin(np.fmax(element[column], least), most) if table == "sgen" else element[column]
