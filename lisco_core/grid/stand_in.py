"""The stand-in for pandapower's `runopp`."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import OPFNotConverged
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.results import _copy_results_ppci_to_ppc, _extract_results

from lisco_core.errors import InvalidInputError
from lisco_core.grid import case as c
from lisco_core.grid.conflicts import Wording
from lisco_core.grid.formulation import formulate, parameter_values
from lisco_core.grid.nets import converted, with_names
from lisco_core.registry.loading import load
from lisco_core.results.answer import Answer
from lisco_core.solving import Solver

_KEPT = 16
_solvers: dict[tuple[Any, ...], Solver] = {}  # the one used last comes last
_lock = threading.Lock()


def runopp(
    net: Any,
    verbose: bool = False,
    calculate_voltage_angles: bool = True,
    check_connectivity: bool = True,
    suppress_warnings: bool = True,
    switch_rx_ratio: float = 2,
    delta: float = 0,
    init: str = "flat",
    numba: bool = True,
    trafo3w_losses: str = "hv",
    consider_line_temperature: bool = False,
    **kwargs: Any,
) -> Answer:
    """Fill the net's result tables with a certified optimal power flow, or raise ``OPFNotConverged``.

    The net is converted anew for each call, so no change is missed. ``init`` and the options of pandapower's own
    solver have no effect. The answer is returned for its certificate and its ``solved_by``.
    """
    if (flow_limit := kwargs.get("OPF_FLOW_LIM", 2)) not in (0, 2):
        raise InvalidInputError.at("OPF_FLOW_LIM", "must be 2 (current) or 0 (apparent power).")
    with converted(
        net,
        calculate_voltage_angles=calculate_voltage_angles,
        check_connectivity=check_connectivity,
        switch_rx_ratio=switch_rx_ratio,
        delta=delta,
        numba=numba,
        trafo3w_losses=trafo3w_losses,
        consider_line_temperature=consider_line_temperature,
    ) as (case, ppc, ppci):
        case = replace(case, limits_current=flow_limit == 2)
        solver = _solver_for(case)
        answer = solver.solve(parameter_values(case))
        if verbose:
            print(answer.message)
        if answer.status != "solved":
            message = Wording(with_names(case, net), solver.document)(answer.message)
            raise OPFNotConverged(f"Optimal Power Flow did not converge! {answer.status}: {message}")
        _write(answer, case, ppci)
        net["_ppc_opf"], net["OPF_converged"] = ppci, True
        _extract_results(net, _copy_results_ppci_to_ppc(ppci, ppc, mode="opf"))
    return answer


def _solver_for(case: c.Case) -> Solver:
    key = _structure(case)
    with _lock:
        solver = _solvers.pop(key) if key in _solvers else load(formulate(case, ("loads", "available", "price")))
        _solvers[key] = solver
        if len(_solvers) > _KEPT:
            del _solvers[next(iter(_solvers))]
    return solver


def _structure(case: c.Case) -> tuple[Any, ...]:
    """All that the document depends on, apart from the values of its parameters."""
    least, most = case.gen[:, c.PMIN], case.gen[:, c.PMAX]
    polynomials = case.polynomials.copy()
    polynomials[: len(case.gen), 1] = 0
    arrays = (
        case.bus[:, [c.TYPE, c.GS, c.BS, c.VA, c.VMAX, c.VMIN]],
        case.gen[:, [c.GEN_BUS, c.QMIN, c.QMAX]],
        np.where(least == most, np.nan, least),
        np.isfinite(most),
        case.branch,
        polynomials,
        case.segments,
        case.loaded,
    )
    return case.base, case.limits_current, case.dc_lines, *(array.tobytes() for array in arrays)


def _write(answer: Answer, case: c.Case, ppci: dict[str, Any]) -> None:
    """Leave in ``ppci`` what pandapower's solver would."""
    assert answer.dual is not None
    primal, prices = answer.primal, answer.dual["constraints"]
    bus, gen, branch = ppci["bus"], ppci["gen"], ppci["branch"]
    bus[:, idx_bus.VM] = primal["vm"]
    bus[:, idx_bus.VA] = np.degrees(primal["va"])
    bus[:, idx_bus.LAM_P] = prices["active_balance"]
    bus[:, idx_bus.LAM_Q] = prices["reactive_balance"]
    gen[:, idx_gen.PG] = primal["pg"]
    gen[:, idx_gen.QG] = primal["qg"]
    gen[:, idx_gen.VG] = primal["vm"][case.gen[:, c.GEN_BUS].astype(int)]
    start, end = case.flows(primal["vm"], primal["va"])
    branch[:, [idx_brch.PF, idx_brch.QF, idx_brch.PT, idx_brch.QT]] = np.c_[start.real, start.imag, end.real, end.imag]
    ppci.update(f=answer.objective, success=True, et=answer.solve_time_ms / 1e3)
