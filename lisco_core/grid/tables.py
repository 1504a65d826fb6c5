"""The tables of a study, by element name. Only a certified case leaves numbers in them."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lisco_core.arrays import Array, Integers, Mask
from lisco_core.errors import InvalidInputError
from lisco_core.grid.case import Case
from lisco_core.problems.messages import unknown


class Tables:
    """They have a row for each of ``cases``."""

    def __init__(self, case: Case, document: dict[str, Any], cases: Integers, wanted: Collection[str] | None) -> None:
        self.cases, count = cases, len(cases)
        self._case, self._buses = case, list(case.buses.values())
        titles = {name: list(case.buses) for name in ("vm_pu", "va_degree", "price")}
        titles |= {"p_mw": case.gen_names, "q_mvar": case.gen_names}
        titles |= {"flow_mw": case.branch_names, "loading_percent": case.branch_names}
        if "shed" in document["variables"]:
            titles["shed_mw"] = np.array(case.bus_names)[case.loaded[0]].tolist()
        wanted = titles if wanted is None else [wanted] if isinstance(wanted, str) else wanted
        for name in set(wanted).difference(titles):
            raise InvalidInputError.at("tables", unknown("table", name, titles))
        self._titles = {name: titles[name] for name in wanted}
        self._tables = {name: np.full((count, len(titles[name])), np.nan) for name in wanted}
        self._verdicts: dict[str, Any] = {title: np.full(count, None) for title in ("outcome", "solved_by", "reason")}
        self._verdicts |= {title: np.full(count, np.nan) for title in ("cost", "kkt_error")}

    def fail(self, rows: Any, outcome: str, reason: Any) -> None:
        self._verdicts["outcome"][rows] = outcome
        self._verdicts["reason"][rows] = reason

    def fill(self, rows: Integers, verdicts: dict[str, Any], values: dict[str, Array]) -> Mask:
        """``values`` has variables, parameters and multipliers. Returns which of the rows are solved."""
        solved = verdicts["status"] == "solved"
        columns = {"outcome": "status", "solved_by": "solved_by", "cost": "objective", "kkt_error": "kkt_error"}
        for title, verdict in columns.items():
            self._verdicts[title][rows[solved]] = verdicts[verdict][solved]
        for name, quantity in self._quantities(values).items():
            if name in self._tables:
                self._tables[name][rows[solved]] = quantity[solved]
        return solved

    def _quantities(self, values: dict[str, Array]) -> dict[str, Array]:
        case, vm = self._case, values["vm"]
        found = {"p_mw": values["pg"], "q_mvar": values["qg"]}
        found |= {"vm_pu": vm[:, self._buses], "va_degree": np.degrees(values["va"][:, self._buses])}
        found["price"] = values["active_balance"][:, self._buses]
        if "shed" in values:
            found["shed_mw"] = values["shed"] * values["pd"]
        if self._tables.keys() & {"flow_mw", "loading_percent"}:
            flows, closed = case.flows(vm, values["va"]), values.get("branch_status", 1)
            loads = [
                abs(s) / (vm[:, end] if case.limits_current else 1) for s, end in zip(flows, case.ends, strict=True)
            ]
            found |= {
                "flow_mw": closed * flows[0].real,
                "loading_percent": closed * np.maximum(*loads) * (100 / case.ratings),
            }
        return found

    def frames(self, index: pd.Index) -> dict[str, pd.DataFrame]:
        frames = {
            name: pd.DataFrame(rows, index, self._titles[name], copy=False) for name, rows in self._tables.items()
        }
        return {"cases": pd.DataFrame(self._verdicts, index)} | frames
