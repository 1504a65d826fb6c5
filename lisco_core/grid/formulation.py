"""A case as a document: AC optimal power flow in polar form, in MW, MVAr, per unit and radians.

Trained bundles rest on the order of the variables and the rows, so a feature adds nothing to a case without it.
"""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from lisco_core.arrays import Array, Integers
from lisco_core.errors import InvalidInputError
from lisco_core.grid import case as c
from lisco_core.problems.messages import unknown

CHOICES = ("loads", "load_scale", "available", "price", "branch_status", "gen_status")

_LOAD_SCALES = 0.6, 1.0
_NO_BOUND = 1e20
_MOST_MW = 1e6  # stands for a missing limit where a status multiplies it


def formulate(
    case: c.Case, vary: Collection[str], spread: float = 0.1, shed_price: float | None = None
) -> dict[str, Any]:
    vary = [vary] if isinstance(vary, str) else vary
    for choice in set(vary).difference(CHOICES):
        raise InvalidInputError.at("vary", unknown("choice", choice, CHOICES))
    if not 0 <= spread < np.inf:
        raise InvalidInputError.at("spread", "must be 0 or more.")
    if shed_price is not None and not 0 < shed_price < np.inf:
        raise InvalidInputError.at("shed_price", "must be above 0.")
    parts = _Parts(case, vary, spread)
    parts.add_network()
    parts.add_loads(shed_price)
    parts.add_limits()
    parts.add_generators()
    parts.add_costs()
    return {
        "name": re.sub(r"[^A-Za-z0-9]+", "_", case.name).strip("_")[:64] or "power_flow",
        "description": f"AC optimal power flow on {len(case.bus)} buses, in $/h. Loads are in MW and MVAr.",
        "variables": parts.variables,
        "parameters": parts.parameters,
        "constants": {name: np.asarray(array).tolist() for name, array in parts.constants.items()},
        "definitions": parts.definitions,
        "minimize": " + ".join(parts.costs + parts.penalties) or "0",
        "constraints": parts.constraints,
    }


def parameter_values(case: c.Case) -> dict[str, Array]:
    """The case's own loads, available power and prices. A vector without entries is no parameter."""
    most = case.gen[:, c.PMAX]
    values = {
        "pd": case.bus[case.loaded[0], c.PD],
        "qd": case.bus[case.loaded[1], c.QD],
        "available": most[np.isfinite(most)],
        "price": case.polynomials[: len(case.gen), 1],
    }
    return {name: array for name, array in values.items() if len(array)}


class _Parts:
    def __init__(self, case: c.Case, vary: Collection[str], spread: float) -> None:
        self.case, self.vary, self.spread = case, vary, spread
        self.values = parameter_values(case)
        self.variables: dict[str, Any] = {}
        self.parameters: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}
        self.definitions: dict[str, str] = {}
        self.constraints: dict[str, str] = {}
        self.costs: list[str] = []
        self.penalties: list[str] = []

    def _around(self, name: str) -> None:
        value = self.values[name]
        self.parameters[name] = _boxed(
            value - self.spread * abs(value), value + self.spread * abs(value), default=value
        )

    def add_network(self) -> None:
        case, bus = self.case, self.case.bus
        is_reference, va = bus[:, c.TYPE] == c.REFERENCE, np.radians(bus[:, c.VA])
        least, most = (np.where(is_reference, va, side) for side in (-np.inf, np.inf))
        self.variables["va"] = _boxed(least, most, initial=_flat_start(case))
        least, most = bus[:, c.VMIN], bus[:, c.VMAX]
        self.variables["vm"] = _boxed(least, most, initial=np.clip(1, least, most))
        self.constants |= {
            "f": case.branch[:, c.FROM],
            "t": case.branch[:, c.TO],
            "tap": case.taps,
            "shift": np.radians(case.branch[:, c.SHIFT]),
            "bus_number": bus[:, c.NUMBER],
        }
        self.definitions |= {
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
        }
        series, series_to, shunt, shunt_to = case.admittances()
        admittances = {"g": series.real, "b": series.imag, "b_end": (series + shunt).imag}
        if case.branch[:, c.R_ASYM : c.BRANCH_COLUMNS].any():  # iron losses, or ends that differ
            admittances |= {"g_to": series_to.real, "b_to": series_to.imag, "b_end_to": (series_to + shunt_to).imag}
            admittances |= {"g_shunt": shunt.real, "g_shunt_to": shunt_to.real}
            self.definitions["p_from"] += " + g_shunt * v2_from"
            self.definitions["p_to"] = "g_to * (v2[t] - c) + b_to * s + g_shunt_to * v2[t]"
            self.definitions["q_to"] = "b_to * c + g_to * s - b_end_to * v2[t]"
        if "branch_status" in self.vary:
            self.parameters["branch_status"] = {"shape": [len(series)], "default": 1}
            self.definitions |= {name: f"branch_status * closed_{name}" for name in admittances}
            admittances = {f"closed_{name}": values for name, values in admittances.items()}
        self.constants |= admittances

    def add_loads(self, shed_price: float | None) -> None:
        """And the balance of each bus, whose multipliers are the nodal prices."""
        case, bus = self.case, self.case.bus
        scale, shed = "", np.flatnonzero(case.loaded[0] & (shed_price is not None))
        if "load_scale" in self.vary:
            self.parameters["load_scale"] = {"lower": _LOAD_SCALES[0], "upper": _LOAD_SCALES[1], "default": 1}
            scale = "load_scale * "
        if len(shed):
            self.variables["shed"] = _boxed(np.zeros(len(shed)), np.ones(len(shed)))
            self.constants["shed_price"] = shed_price
            # Shedding a net infeed costs too. `abs` would bring a warning, though no variable is at its kink.
            self.penalties.append(f"shed_price * sum(hypot({scale}pd, 0) * shed)")
        kinds = (("active", "p", bus[:, c.GS]), ("reactive", "q", -bus[:, c.BS]))
        for (kind, s, shunts), loaded in zip(kinds, map(np.flatnonzero, case.loaded), strict=True):
            load = f"{s}d"
            if len(loaded):
                self.constants[f"{load}_bus_number"] = bus[loaded, c.NUMBER]
                if "loads" in self.vary:
                    self._around(load)
                else:
                    self.constants[load] = self.values[load]
                served = ""
                if len(shed):
                    places = np.where(np.isin(loaded, shed), np.searchsorted(shed, loaded), len(shed))
                    self.constants[f"{s}_shed"], served = places, f" * concat(1 - shed, 1)[{s}_shed]"
                if scale or served:
                    self.definitions[load := f"{s}_load"] = f"{scale}{s}d{served}"
            terms = {f"+ {s}_from": case.ends[0], f"+ {s}_to": case.ends[1], f"+ {load}": loaded}
            self.constraints[f"{kind}_balance"] = _balance(shunts, terms | {f"- {s}g": case.gen[:, c.GEN_BUS]})

    def add_limits(self) -> None:
        case = self.case
        rated = np.flatnonzero(case.ratings > 0)
        if len(rated):
            self.constants |= {"rated": rated, "rating": case.ratings[rated]}
            for end in ("from", "to"):
                # In MVA near the limit. In MVA², the rounding of a large rating alone would exceed the tolerance.
                scale = f"2 * rating * v2[{end[0]}][rated]" if case.limits_current else "2 * rating"
                square = f"p_{end}[rated]**2 + q_{end}[rated]**2"
                self.constraints[f"rating_{end}"] = f"({square}) / ({scale}) <= rating / 2"
        # In MATPOWER, a full turn lifts one angle limit, and two zeros lift both.
        angles = case.branch[:, [c.ANGMIN, c.ANGMAX]]
        binds = (abs(angles) < 360) & angles.any(axis=1, keepdims=True)
        limited = np.flatnonzero(binds.any(axis=1))
        if len(limited):
            least, most = np.where(binds, np.radians(angles), [-_NO_BOUND, _NO_BOUND])[limited].T
            self.constants |= {"limited": limited, "least_angle": least, "most_angle": most}
            angle = "angle[limited]"
            if "branch_status" in self.vary:  # an open branch counts as within its limits
                self.constants["open_angle"] = np.clip(0, least, most)
                angle = "open_angle + branch_status[limited] * (angle[limited] - open_angle)"
            self.constraints["angle_difference"] = f"least_angle <= {angle} <= most_angle"

    def add_generators(self) -> None:
        """A limit that depends on a parameter is a constraint, and takes the place of the bound."""
        case, gen = self.case, self.case.gen
        has_status = "gen_status" in self.vary
        if has_status:
            self.parameters["gen_status"] = {"shape": [len(gen)], "default": 1}
        for power, columns in (("pg", [c.PMIN, c.PMAX]), ("qg", [c.QMIN, c.QMAX])):
            least, most = gen[:, columns].T
            lower, upper = least.copy(), most.copy()
            is_capped = np.isfinite(most) & (power == "pg" and "available" in self.vary)
            if is_capped.any() or has_status:
                cap = f"{power}_max"
                self.constants[cap] = np.where(is_capped, 0, most).clip(max=_MOST_MW)
                if is_capped.any():
                    self._around("available")
                    self.parameters["available"]["upper"] = self.parameters["available"]["default"]
                    self.constants["capped"] = np.where(is_capped, is_capped.cumsum() - 1, is_capped.sum())
                    cap = f"({cap} + concat(available, 0)[capped])"
                self.definitions[f"{power}_cap"] = "gen_status * " * has_status + cap
                moves, is_fixed = is_capped | has_status, least == most
                self._limit(power, "fixed", moves & is_fixed, f"== {power}_cap")
                self._limit(power, "upper", moves & ~is_fixed, f"<= {power}_cap")
                upper[moves], lower[moves & is_fixed] = np.inf, -np.inf
                if has_status:
                    self.constants[f"{power}_min"] = least.clip(min=-_MOST_MW)
                    self._limit(power, "lower", ~is_fixed, f">= (gen_status * {power}_min)")
                    lower[:] = -np.inf
            self.variables[power] = _boxed(lower, upper)
        if loads := list(case.fixed_power_factor):
            self.constants |= {
                "loads": loads,
                "q_per_p": (gen[loads, c.QMIN] + gen[loads, c.QMAX]) / gen[loads, c.PMIN],
            }
            self.constraints["power_factor"] = "qg[loads] == q_per_p * pg[loads]"
        if case.dc_lines:
            names = "dc_from", "dc_to", "dc_loss_per_mw", "dc_loss"
            self.constants |= dict(zip(names, np.transpose(case.dc_lines), strict=True))
            self.constraints["dc_line"] = "pg[dc_from] + (1 + dc_loss_per_mw) * pg[dc_to] + dc_loss == 0"

    def _limit(self, power: str, side: str, chosen: Any, comparison: str) -> None:
        if chosen.any():
            gens = f"{power}_{side}_gens"
            self.constants[gens] = np.flatnonzero(chosen)
            self.constraints[f"{power}_{side}"] = f"{power}[{gens}] {comparison}[{gens}]"

    def add_costs(self) -> None:
        case, count = self.case, len(self.case.gen)
        polynomials = case.polynomials.copy()
        has_status = "gen_status" in self.vary
        if "price" in self.vary:
            self._around("price")
            self.costs.append("price @ pg")
            polynomials[:count, 1] = 0
        for entry, degree in np.argwhere(polynomials):
            power = f"{'pq'[entry // count]}g[{entry % count}]"
            factors = f" * gen_status[{entry % count}]" * has_status, f" * {power}", f" * {power}**{degree}"
            self.costs.append(f"{float(polynomials[entry, degree])!r}{factors[min(degree, 2)]}")
        if len(case.segments):  # a convex cost is the least value above all its segments
            entries, slopes, intercepts = case.segments.T
            curves, curve = np.unique(entries, return_inverse=True)
            self.variables["piecewise_cost"] = {"shape": [len(curves)]}
            self.constants |= {"curve": curve, "priced": entries, "slope": slopes, "intercept": intercepts}
            intercept = "intercept" + " * concat(gen_status, gen_status)[priced]" * has_status
            self.constraints["segments"] = f"piecewise_cost[curve] >= slope * concat(pg, qg)[priced] + {intercept}"
            self.costs.append("sum(piecewise_cost)")


def _boxed(lower: Array, upper: Array, **more: Array) -> dict[str, Any]:
    limits = {"lower": lower.clip(-_NO_BOUND, _NO_BOUND), "upper": upper.clip(-_NO_BOUND, _NO_BOUND)}
    return {"shape": [len(lower)]} | {key: array.tolist() for key, array in (limits | more).items()}


def _balance(shunts: Array, terms: dict[str, Array | Integers]) -> str:
    """What each bus draws equals zero. ``terms`` gives the bus of every entry of each signed vector."""
    sums = [f"{float(shunt)!r} * v2[{index}]" if shunt else "0" for index, shunt in enumerate(shunts)]
    for vector, buses in terms.items():
        for entry, index in enumerate(buses.astype(int)):
            sums[index] += f" {vector}[{entry}]"
    return f"[{', '.join(text.removeprefix('0 + ') for text in sums)}] == 0"


def _flat_start(case: c.Case) -> Array:
    """Each bus at its reference's angle, turned by the vector groups of the transformers on the way."""
    va, references = np.radians(case.bus[:, c.VA]), np.flatnonzero(case.bus[:, c.TYPE] == c.REFERENCE)
    turns = {}
    for start, end, turn in zip(*case.ends, np.radians(30 * np.round(case.branch[:, c.SHIFT] / 30)), strict=True):
        turns[start, end], turns[end, start] = -turn, turn
    links = coo_array((np.ones(len(case.branch)), case.ends), shape=(len(va), len(va))).tocsr()
    island = case.islands()
    for reference in references[np.unique(island[references], return_index=True)[1]]:
        order, parents = breadth_first_order(links, reference, directed=False)
        for bus in order[~np.isin(order, references)]:
            va[bus] = va[parents[bus]] + turns[parents[bus], bus]
    return va
