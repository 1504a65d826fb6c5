"""The outages of a study, and what each does to the grid."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lisco_core.arrays import Array
from lisco_core.errors import InvalidInputError
from lisco_core.grid import case as c
from lisco_core.problems.messages import listing, unknown

INTACT = "none"


class Outages(NamedTuple):
    names: list[str]  # the intact grid comes first
    values: dict[str, Array]  # by parameter, with a row for each
    splits: dict[int, str]  # the reason, for each that splits the grid


def read_outages(case: c.Case, wanted: str | Iterable[str]) -> Outages:
    """``wanted`` has elements' names, and `branches` or `generators` for all of them."""
    at_bus = case.bus[case.gen[:, c.GEN_BUS].astype(int)]
    # The voltage would stay fixed with nothing to hold it.
    holding = {name for name, bus in zip(case.gen_names, at_bus, strict=True) if bus[c.VMIN] == bus[c.VMAX]}
    gens = [name for name in case.generators if name not in holding]
    groups = {"branches": case.branch_names, "generators": gens}
    wanted = [wanted] if isinstance(wanted, str) else wanted
    names = list(dict.fromkeys([INTACT, *(name for item in wanted for name in groups.get(item, [item]))]))
    known = {INTACT, *groups, *gens, *case.branch_names}
    for name in names:
        if name in holding:
            raise InvalidInputError.at("outages", f"{name} is at a bus with a fixed voltage. Make that controllable.")
        if name not in known:
            raise InvalidInputError.at("outages", unknown("outage", name, known))

    elements = {"branch_status": case.branch_names, "gen_status": case.gen_names}
    values = {key: np.not_equal.outer(names, each).astype(float) for key, each in elements.items()}
    splits, islands, bus_names = {}, case.islands().max(), np.array(case.bus_names)
    for outage, branch in np.argwhere(values["branch_status"] == 0).tolist():
        if (island := case.islands(without=branch)).max() > islands:
            smaller = min((island == side for side in island[case.ends[:, branch]]), key=np.count_nonzero)
            splits[outage] = f"The outage splits the grid, and cuts off {listing(bus_names[smaller])}."
    return Outages(names, {key: rows for key, rows in values.items() if not rows.all()}, splits)
