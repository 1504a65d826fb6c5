"""AC optimal power flow for a MATPOWER case file (format version 2), with the loads as parameters.

Variables: vm (per unit) and va (rad) for each bus, pg (MW) and qg (MVAr) for each generator in service.
Parameters: pd (MW) and qd (MVAr) for each bus that has such a load. All are in the file's order.
The objective is in $/h, so the multipliers of active_balance are nodal prices in $/MWh.
"""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lisco_core.errors import InvalidInputError

# Columns of MATPOWER's tables.
NUMBER, TYPE, PD, QD, GS, BS, VA, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 8, 11, 12
GEN_BUS, QMAX, QMIN, GEN_STATUS, PMAX, PMIN, PC1, PC2 = 0, 3, 4, 7, 8, 9, 10, 11
FROM, TO, R, X, CHARGING, RATE_A, TAP, SHIFT, STATUS, ANGMIN, ANGMAX = 0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12
MODEL, TERMS, COEFFICIENTS = 0, 3, 4
REFERENCE, ISOLATED, POLYNOMIAL = 3, 4, 2
LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5}
WITHOUT_EFFECT = {"version", "baseMVA", "areas", "bus_name", "gentype", "genfuel", "name"}

ASSIGNMENT = re.compile(r"mpc\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[^;\n]*)")


class Case(NamedTuple):
    """What is in service. The columns that name a bus hold its row in ``bus``."""

    base: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    costs: list[np.ndarray]  # the generators' rows of gencost for active power, and then any for reactive


def read_fields(path: Path) -> dict[str, str]:
    """The text assigned to each field of mpc. The file is read as data and never run."""
    data = path.read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", "\n".join(text.splitlines()))
    text = re.sub(r"('[^'\n]*')|%.*|\.\.\..*\n", lambda match: match[1] or " ", text)  # comments, continuations
    fields = dict(ASSIGNMENT.findall(text))
    if "bus" not in fields or fields.get("version", "'2'").strip("'\" ") != "2":
        raise InvalidInputError("this is not a MATPOWER case of format version 2, with a table mpc.bus")
    for line in ASSIGNMENT.sub("", text).splitlines():
        if not re.fullmatch(r"[\s;]*(function\b.*|end|return)?[\s;]*", line):
            raise InvalidInputError(
                f"the file holds code, which is not run: {line.strip()[:60]!r}. Save it with savecase."
            )
    for name in sorted(fields.keys() - WITHOUT_EFFECT - LEAST_COLUMNS.keys()):
        if fields[name].strip("[]{} \t\n;"):
            raise InvalidInputError(f"mpc.{name} is not supported")
    return fields


def table(fields: dict[str, str], name: str) -> np.ndarray:
    lines = re.split(r"[;\n]", fields.get(name, "").strip("[]").replace(",", " "))
    try:
        rows = [[float(cell) for cell in line.split()] for line in lines if line.strip()]
    except ValueError as error:
        raise InvalidInputError(f"mpc.{name} must hold plain numbers: {error}") from None
    least = LEAST_COLUMNS.get(name, 1)
    if not rows or min(map(len, rows)) < least or len(set(map(len, rows))) > 1:
        raise InvalidInputError(f"the case needs mpc.{name}, in rows of one length with at least {least} numbers")
    return np.pad(np.array(rows), ((0, 0), (0, max(13 - len(rows[0]), 0) * (name in ("gen", "branch")))))


def read_case(path: Path) -> Case:
    fields = read_fields(path)
    bus, gen, branch, gencost = (table(fields, name) for name in LEAST_COLUMNS)
    if len(set(bus[:, NUMBER])) < len(bus):
        raise InvalidInputError("two buses have the same number")
    if strangers := {*gen[:, GEN_BUS], *branch[:, FROM], *branch[:, TO]} - set(bus[:, NUMBER]):
        raise InvalidInputError(f"bus {min(strangers):.0f} is used but is not in mpc.bus")
    if len(gencost) not in (len(gen), 2 * len(gen)):
        raise InvalidInputError("mpc.gencost needs one row for each generator, or two")
    bus = bus[bus[:, TYPE] != ISOLATED]
    running = (gen[:, GEN_STATUS] > 0) & np.isin(gen[:, GEN_BUS], bus[:, NUMBER])
    gen, costs = gen[running], [part[running] for part in np.split(gencost, len(gencost) // len(gen))]
    branch = branch[(branch[:, STATUS] > 0) & np.isin(branch[:, [FROM, TO]], bus[:, NUMBER]).all(axis=1)]
    row = {number: index for index, number in enumerate(bus[:, NUMBER])}
    for part, column in ((gen, GEN_BUS), (branch, FROM), (branch, TO)):
        part[:, column] = [row[number] for number in part[:, column]]
    case = Case(float(table(fields, "baseMVA")[0, 0]), bus, gen, branch, costs)
    check_supported(case)
    return case


def check_supported(case: Case) -> None:
    bus, gen, branch, costs = case.bus, case.gen, case.branch, np.vstack(case.costs)
    if not len(gen) or not len(branch):
        raise InvalidInputError("the case needs a generator and a branch in service")
    unsupported = {
        "piecewise linear costs": costs[:, MODEL] != POLYNOMIAL,
        "costs with fewer coefficients than they announce": costs[:, TERMS] > costs.shape[1] - COEFFICIENTS,
        "generator capability curves": gen[:, PC1] != gen[:, PC2],
        "branches without impedance": ~branch[:, [R, X]].any(axis=1),
    }
    for feature, is_present in unsupported.items():
        if is_present.any():
            raise InvalidInputError(f"{feature} are not supported")
    links = coo_array((np.ones(len(branch)), branch[:, [FROM, TO]].T.astype(int)), shape=(len(bus), len(bus)))
    island = connected_components(links, directed=False)[1]
    adrift = bus[~np.isin(island, island[bus[:, TYPE] == REFERENCE]), NUMBER]
    if len(adrift):
        raise InvalidInputError(f"bus {adrift[0]:.0f} is connected to no reference bus (type 3)")


def balance(shunts: np.ndarray, terms: dict[str, np.ndarray]) -> str:
    """What each bus draws equals zero. ``terms`` gives the bus of every entry of each signed vector."""
    sums = [f"{float(shunt)!r} * v2[{index}]" if shunt else "0" for index, shunt in enumerate(shunts)]
    for vector, buses in terms.items():
        for entry, index in enumerate(buses.astype(int)):
            sums[index] += f" {vector}[{entry}]"
    return f"[{', '.join(text.removeprefix('0 + ') for text in sums)}] == 0"


def cost(case: Case) -> str:
    terms = [
        f"{float(coefficient)!r}" + ("", f" * {power}[{index}]", f" * {power}[{index}]**{degree}")[min(degree, 2)]
        for power, rows in zip(("pg", "qg"), case.costs, strict=False)
        for index, row in enumerate(rows)
        for degree, coefficient in enumerate(row[COEFFICIENTS : COEFFICIENTS + int(row[TERMS])][::-1])
        if coefficient
    ]
    return " + ".join(terms) or "0"


def boxed(lower: np.ndarray, upper: np.ndarray, **more: np.ndarray) -> dict[str, Any]:
    limits = {"lower": lower.clip(-1e20, 1e20), "upper": upper.clip(-1e20, 1e20)}
    return {"shape": [len(lower)]} | {key: array.tolist() for key, array in (limits | more).items()}


def document(path: str | Path, spread: float = 0.1) -> dict[str, Any]:
    """Training samples each load by itself, within ``spread`` of its nominal value."""
    case = read_case(Path(path))
    bus, gen, branch = case.bus, case.gen, case.branch
    admittance = case.base / (branch[:, R] + 1j * branch[:, X])
    constants = {
        "f": branch[:, FROM],
        "t": branch[:, TO],
        "g": admittance.real,
        "b": admittance.imag,
        "b_end": admittance.imag + case.base * branch[:, CHARGING] / 2,
        "tap": np.where(branch[:, TAP] == 0, 1, branch[:, TAP]),
        "shift": np.radians(branch[:, SHIFT]),
        "bus_number": bus[:, NUMBER],
    }
    parameters, constraints = {}, {}
    for kind, s, column, shunts in (("active", "p", PD, bus[:, GS]), ("reactive", "q", QD, -bus[:, BS])):
        loaded = np.flatnonzero(bus[:, column])
        if len(loaded):
            load = bus[loaded, column]
            parameters[f"{s}d"] = boxed(load - spread * abs(load), load + spread * abs(load), default=load)
            constants[f"{s}d_bus_number"] = bus[loaded, NUMBER]
        flows = {f"+ {s}_from": branch[:, FROM], f"+ {s}_to": branch[:, TO]}
        terms = flows | {f"+ {s}d": loaded, f"- {s}g": gen[:, GEN_BUS]}
        constraints[f"{kind}_balance"] = balance(shunts, terms)

    rated = np.flatnonzero((branch[:, RATE_A] > 0) & np.isfinite(branch[:, RATE_A]))
    if len(rated):
        constants |= {"rated": rated, "rating": branch[rated, RATE_A]}
        for end in ("from", "to"):
            # In MVA near the limit. In MVA², the rounding of a large rating alone would exceed the tolerance.
            constraints[f"rating_{end}"] = f"(p_{end}[rated]**2 + q_{end}[rated]**2) / (2 * rating) <= rating / 2"
    # In MATPOWER, a full turn lifts one angle limit, and two zeros lift both.
    angles = branch[:, [ANGMIN, ANGMAX]]
    binds = (abs(angles) < 360) & angles.any(axis=1, keepdims=True)
    limited = np.flatnonzero(binds.any(axis=1))
    if len(limited):
        least, most = np.where(binds, np.radians(angles), [-1e20, 1e20])[limited].T
        constants |= {"limited": limited, "least_angle": least, "most_angle": most}
        constraints["angle_difference"] = "least_angle <= angle[limited] <= most_angle"
    # A generator that can only draw is a dispatchable load. One reactive limit of zero fixes its power factor.
    draws = (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0)
    loads = np.flatnonzero(draws & (np.count_nonzero(gen[:, [QMIN, QMAX]], axis=1) == 1))
    if len(loads):
        constants |= {"loads": loads, "q_per_p": (gen[loads, QMIN] + gen[loads, QMAX]) / gen[loads, PMIN]}
        constraints["power_factor"] = "qg[loads] == q_per_p * pg[loads]"

    is_reference, va = bus[:, TYPE] == REFERENCE, np.radians(bus[:, VA])
    flat_start = np.where(is_reference, va, va[is_reference][0])
    return {
        "name": re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")[:64] or "power_flow",
        "description": f"AC optimal power flow on {len(bus)} buses, in $/h. Loads are in MW and MVAr.",
        "variables": {
            "va": boxed(np.where(is_reference, va, -np.inf), np.where(is_reference, va, np.inf), initial=flat_start),
            "vm": boxed(bus[:, VMIN], bus[:, VMAX], initial=np.clip(1, bus[:, VMIN], bus[:, VMAX])),
            "pg": boxed(gen[:, PMIN], gen[:, PMAX]),
            "qg": boxed(gen[:, QMIN], gen[:, QMAX]),
        },
        "parameters": parameters,
        "constants": {name: array.tolist() for name, array in constants.items()},
        "definitions": {
            "v2": "vm**2",
            "v2_from": "v2[f] / tap**2",
            "angle": "va[f] - va[t]",
            "coupling": "vm[f] * vm[t] / tap",
            "c": "coupling * cos(angle - shift)",
            "s": "coupling * sin(angle - shift)",
            "bc": "b * c",
            "bs": "b * s",
            "gs": "g * s",
            "p_from": "g * (v2_from - c) - bs",
            "p_to": "g * (v2[t] - c) + bs",
            "q_from": "bc - gs - b_end * v2_from",
            "q_to": "bc + gs - b_end * v2[t]",
        },
        "minimize": cost(case),
        "constraints": constraints,
    }


def main() -> None:
    import common

    parser = common.make_parser(__doc__)
    parser.add_argument("case", type=Path, help="a MATPOWER .m file")
    parser.add_argument("--load", type=float, default=1.0, metavar="FACTOR", help="scale every load")
    arguments = parser.parse_args()
    try:
        problem = document(arguments.case)
        solver = common.make_solver(problem, arguments)
    except (InvalidInputError, OSError) as error:
        sys.exit(f"{arguments.case}: {error}")

    loads = {name: arguments.load * np.array(part["default"]) for name, part in problem["parameters"].items()}
    answer = common.require_solved(solver.solve(loads))
    prices, voltages = answer.dual["constraints"]["active_balance"], answer.primal["vm"]
    print(f"Cost {answer.objective:.1f} $/h, {common.summary(answer)}")
    print(f"Generation {answer.primal['pg'].sum():.1f} MW for a load of {np.sum(loads.get('pd', 0)):.1f} MW")
    print(f"Voltages from {voltages.min():.3f} to {voltages.max():.3f} per unit")
    print(f"Nodal prices from {prices.min():.2f} to {prices.max():.2f} $/MWh")


if __name__ == "__main__":
    main()
