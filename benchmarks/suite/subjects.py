"""Each problem of the suite as a document for LISCO and as plain CasADi for IPOPT."""

import re
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from benchmarks.problems import data_file
from benchmarks.suite.builder import Case
from benchmarks.suite.problems import ALL
from lisco_core import from_casadi, grid
from lisco_core.errors import NotFoundError
from lisco_core.problems.build import build_nlp
from lisco_core.problems.calls import written_out
from lisco_core.problems.nlp import constants

GRIDS = {118: "pglib_opf_case118_ieee.m", 300: "pglib_opf_case300_ieee.m", 1354: "pglib_opf_case1354_pegase.m"}
NAMES = [*ALL, *(f"power_flow_{buses}" for buses in GRIDS)]


class Subject(NamedTuple):
    document: dict[str, Any]
    case: Case  # in the document's units
    for_ipopt: Case


def of_case(case: Case) -> Subject:
    ranges = dict(zip(("p_lower", "p_upper"), case.box or (), strict=False))
    return Subject(from_casadi(case.nlp, name="case", **case.limits, **ranges), case, case)


def subject(name: str) -> Subject:
    if name in ALL:
        return of_case(ALL[name]())
    if name in NAMES:
        return _power_flow(int(re.sub(r"\D", "", name)))
    raise NotFoundError(f"The suite has no problem {name!r}. It has {', '.join(NAMES)}.")


def _power_flow(buses: int) -> Subject:
    case = grid.read_case(data_file(GRIDS[buses]))
    return of_grid(grid.document(case, ["loads"], spread=0.1 if buses < 300 else 0.05), case.base)


def of_grid(document: dict[str, Any], base: float) -> Subject:
    """LISCO gets it in MW, as the document has it. IPOPT gets it in per unit, where it is quicker."""
    with written_out():
        nlp = build_nlp(document)
    on_w = np.concatenate([np.full(b.size, base if b.name in ("pg", "qg") else 1) for b in nlp.variables])
    on_g = np.concatenate([np.full(b.size, 1 if b.name == "angle_difference" else base) for b in nlp.constraints])
    limits = {
        "lbx": nlp.lower,
        "ubx": nlp.upper,
        "x0": nlp.initial,
        "lbg": constants(nlp.low),
        "ubg": constants(nlp.high),
    }
    box = nlp.parameter_lower, nlp.parameter_upper
    x = ca.SX.sym("x", len(on_w))
    f, g = ca.substitute([nlp.objective, nlp.body], [nlp.w], [x * on_w])
    in_per_unit = {key: value / (on_g if key.endswith("g") else on_w) for key, value in limits.items()}
    return Subject(
        document,
        Case({"x": nlp.w, "p": nlp.p, "f": nlp.objective, "g": nlp.body}, limits, box),
        Case({"x": x, "p": nlp.p, "f": f, "g": g / on_g}, in_per_unit, box),
    )
