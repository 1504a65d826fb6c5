"""Reads MATPOWER's .m and .mat files of format version 2. They are read as data and never run."""

import io
import re
from typing import Any

import numpy as np

from lisco_core.arrays import Array
from lisco_core.errors import InvalidInputError
from lisco_core.grid import case as c

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5}
_WITHOUT_EFFECT = {"version", "baseMVA", "areas", "bus_name", "gentype", "genfuel", "name", "internal"}
_ASSIGNMENT = re.compile(r"(?<![\w.])mpc\.([\w.]+)\s*=\s*(\[[^\]\[]*\]|\{[^{}]*\}|[^;\n]*)")


def read_m(text: str) -> c.Case:
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?(^[ \t]*%\}[ \t]*$|\Z)", "", "\n".join(text.splitlines()))
    text = re.sub(r"('[^'\n]*')|%.*|\.\.\..*\n?", lambda match: match[1] or " ", text)  # comments, continuations
    fields = {name: value.strip("[]{}'\" \t\n;") for name, value in _ASSIGNMENT.findall(text)}
    _require_version(fields)
    for line in _ASSIGNMENT.sub("", text).splitlines():
        if not re.fullmatch(r"(function\b.*|end|return)?", line.strip(" \t;")):
            raise InvalidInputError(
                f"the file holds code, which is not run: {line.strip()[:60]!r}. Save it with savecase."
            )
    return _case(fields)


def read_mat(data: bytes) -> c.Case:
    from scipy.io import loadmat

    try:
        found = loadmat(io.BytesIO(data), simplify_cells=True)
    except NotImplementedError:
        raise InvalidInputError("MATLAB's format 7.3 is not supported. Save the case with -v7.") from None
    except Exception as error:  # scipy has no class for a damaged file
        raise InvalidInputError(f"this MATLAB file is damaged: {error}") from None
    structs = [value for value in found.values() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1:
        raise InvalidInputError("the file holds several cases. Save one alone.")
    fields = structs[0] if structs else {name: value for name, value in found.items() if not name.startswith("__")}
    _require_version(fields)
    return _case(fields)


def _require_version(fields: dict[str, Any]) -> None:
    if "bus" not in fields or str(fields.get("version", 2)) not in ("2", "2.0"):
        raise InvalidInputError("this is not a MATPOWER case of format version 2, with a table mpc.bus")


def _table(fields: dict[str, Any], name: str) -> Array:
    value = fields.get(name, "")
    try:
        if isinstance(value, str):
            lines = re.split(r"[;\n]", value.replace(",", " "))
            rows = [[float(cell) for cell in line.split()] for line in lines if line.strip()]
        else:
            rows = np.atleast_2d(np.real_if_close(value)).astype(float, casting="same_kind").tolist()
    except (ValueError, TypeError) as error:
        raise InvalidInputError(f"mpc.{name} must hold plain numbers: {error}") from None
    least = _LEAST_COLUMNS.get(name, 1)
    if not rows or min(map(len, rows)) < least or len(set(map(len, rows))) > 1:
        raise InvalidInputError(f"the case needs mpc.{name}, in rows of one length with at least {least} numbers")
    return np.array(rows)


def _widened(table: Array, columns: int) -> Array:
    """Columns beyond the thirteenth hold ramp rates and results."""
    return np.pad(table[:, :13], ((0, 0), (0, columns - min(table.shape[1], 13))))


def _case(fields: dict[str, Any]) -> c.Case:
    for name in sorted(fields.keys() - _WITHOUT_EFFECT - _LEAST_COLUMNS.keys()):
        if np.size(fields[name]) and str(fields[name]):
            raise InvalidInputError(f"mpc.{name} is not supported")
    bus, gen, branch, gencost = (_table(fields, name) for name in _LEAST_COLUMNS)
    gen, branch = _widened(gen, 13), _widened(branch, c.BRANCH_COLUMNS)
    if not 0 < (base := float(_table(fields, "baseMVA")[0, 0])) < np.inf:
        raise InvalidInputError("mpc.baseMVA must be above 0")
    if len(set(bus[:, c.NUMBER])) < len(bus):
        raise InvalidInputError("two buses have the same number")
    if strangers := {*gen[:, c.GEN_BUS], *branch[:, c.FROM], *branch[:, c.TO]} - set(bus[:, c.NUMBER]):
        raise InvalidInputError(f"bus {min(strangers):.0f} is used but is not in mpc.bus")
    if len(gencost) not in (len(gen), 2 * len(gen)):
        raise InvalidInputError("mpc.gencost needs one row for each generator, or two")

    bus = bus[bus[:, c.TYPE] != c.ISOLATED]
    running = (gen[:, c.GEN_STATUS] > 0) & np.isin(gen[:, c.GEN_BUS], bus[:, c.NUMBER])
    closed = (branch[:, c.STATUS] > 0) & np.isin(branch[:, [c.FROM, c.TO]], bus[:, c.NUMBER]).all(axis=1)
    gen, branch, gencost = gen[running], branch[closed], gencost[np.resize(running, len(gencost))]
    if (gen[:, c.PC1] != gen[:, c.PC2]).any():
        raise InvalidInputError("generator capability curves are not supported")
    row = {number: index for index, number in enumerate(bus[:, c.NUMBER])}
    for part, column in ((gen, c.GEN_BUS), (branch, c.FROM), (branch, c.TO)):
        part[:, column] = [row[number] for number in part[:, column]]
    # A generator that can only draw is a dispatchable load. One reactive limit of zero fixes its power factor.
    draws = (gen[:, c.PMIN] < 0) & (gen[:, c.PMAX] == 0) & (np.count_nonzero(gen[:, [c.QMIN, c.QMAX]], axis=1) == 1)
    case = c.Case(
        base,
        bus,
        gen,
        branch,
        *c.read_costs(gencost, len(gen)),
        loaded=bus[:, [c.PD, c.QD]].T != 0,
        fixed_power_factor=tuple(np.flatnonzero(draws).tolist()),
        buses={f"bus {number:.0f}": index for number, index in row.items()},
        gen_names=[f"gen {index + 1}" for index in np.flatnonzero(running)],
        branch_names=[f"branch {index + 1}" for index in np.flatnonzero(closed)],
        loads={f"load {n:.0f}": c.Load(row[n], p, q, 1) for n, p, q in bus[:, [c.NUMBER, c.PD, c.QD]] if p or q},
    )
    island = c.check(case).islands()
    adrift = bus[~np.isin(island, island[bus[:, c.TYPE] == c.REFERENCE]), c.NUMBER]
    if len(adrift):
        raise InvalidInputError(f"bus {adrift[0]:.0f} is connected to no reference bus (type 3)")
    return case
