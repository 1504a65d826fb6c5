"""From a table with a row for each hour to the parameters of each hour."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lisco_core.arrays import Array
from lisco_core.errors import InvalidInputError
from lisco_core.grid import case as c
from lisco_core.grid.formulation import parameter_values
from lisco_core.problems.inputs.files import naming, read_parts
from lisco_core.problems.inputs.tables import Chunk, TableReader
from lisco_core.problems.messages import quote, unknown


class Hours(NamedTuple):
    case: c.Case  # with room for all that the profiles give
    labels: pd.Index
    values: dict[str, Array]  # by parameter, with a row for each hour


def read_profiles(case: c.Case, profiles: Any) -> Hours:
    gens = case.generators
    titles = [f"{name}.{column}" for name in case.loads for column in ("p_mw", "q_mvar")]
    titles += [f"{name}.{column}" for name in gens for column in ("max_p_mw", "price")]
    labels, columns = _columns(profiles, ["load_scale", *titles])

    bus, gen, loaded = case.bus, case.gen.copy(), case.loaded.copy()
    scale = columns.get("load_scale", 1)
    drawn = np.repeat(bus[:, [c.PD, c.QD]].T[:, None], len(labels), axis=1)
    for name, load in case.loads.items():
        for kind, (column, own) in enumerate((("p_mw", load.p_mw), ("q_mvar", load.q_mvar))):
            power = columns.get(f"{name}.{column}", own) * (scale if name.startswith("load ") else 1)
            drawn[kind, :, load.bus] += load.factor * (power - own)
    loaded |= drawn.any(axis=1)

    available, prices = {}, {}
    for name, at in gens.items():
        if (most := columns.get(f"{name}.max_p_mw")) is not None:
            if most.min() < gen[at, c.PMIN]:
                fault = f"falls to {most.min():g} MW, below the least that it can give, {gen[at, c.PMIN]:g} MW."
                raise InvalidInputError.at(f"{name}.max_p_mw", fault)
            available[at], gen[at, c.PMAX] = most, most.max()
        if f"{name}.price" in columns:
            prices[at] = columns[f"{name}.price"]
    case = replace(case, gen=gen, loaded=loaded)

    values = {name: drawn[kind][:, loaded[kind]] for kind, name in enumerate(("pd", "qd")) if loaded[kind].any()}
    places = {"available": np.isfinite(gen[:, c.PMAX]).cumsum() - 1, "price": np.arange(len(gen))}
    for name, given in (("available", available), ("price", prices)):
        if given:
            values[name] = np.tile(parameter_values(case)[name], (len(labels), 1))
            values[name][:, places[name][list(given)]] = np.transpose(list(given.values()))
    return Hours(case, labels, values)


def _columns(profiles: Any, known: list[str]) -> tuple[pd.Index, dict[str, Array]]:
    if profiles is None:
        return pd.RangeIndex(1), {}
    if isinstance(profiles, str | os.PathLike):
        profiles = _rows(Path(profiles).expanduser(), known)
    try:
        frame = pd.DataFrame(profiles)
    except (ValueError, TypeError) as error:
        raise InvalidInputError.at("profiles", f"must be a table with a row for each hour: {error}") from None
    for title in frame.columns.difference(known, sort=False):
        raise InvalidInputError.at("profiles", unknown("column", title, known))
    if not len(frame):
        raise InvalidInputError.at("profiles", "has no rows.")
    for labels in (frame.columns, frame.index):
        if labels.has_duplicates:
            raise InvalidInputError.at("profiles", f"has {quote(labels[labels.duplicated()].tolist()[0])} twice.")
    columns = {title: pd.to_numeric(cells, errors="coerce").to_numpy(float) for title, cells in frame.items()}
    for title, cells in columns.items():
        for label in frame.index[~np.isfinite(cells)]:
            raise InvalidInputError.at("profiles", f"{title} has no finite number at hour {label}.")
    return frame.index.to_flat_index(), columns


def _rows(path: Path, known: list[str]) -> Any:
    """No warning lists the columns that the file lacks, since profiles give few of them."""
    notes: list[str] = []
    with naming(path, notes):
        try:
            parts: list[Any] = list(read_parts(path, TableReader(dict.fromkeys(known, ()), (), notes)))
        finally:
            notes[:] = [note for note in notes if not note.startswith("there is no column")]
    if isinstance(parts[0], dict):
        return parts[0]
    return [row for part in parts for row in (part.instances() if isinstance(part, Chunk) else part)]
