"""What is in service in a grid, in MATPOWER's tables, whichever format it came from."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lisco_core.arrays import Array, Integers, Mask
from lisco_core.errors import InvalidInputError

# Columns of the tables. Those of a branch from R_ASYM on are pandapower's, and ASYM is what the `to` end has more.
NUMBER, TYPE, PD, QD, GS, BS, VA, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 8, 11, 12
GEN_BUS, QMAX, QMIN, GEN_STATUS, PMAX, PMIN, PC1, PC2 = 0, 3, 4, 7, 8, 9, 10, 11
FROM, TO, R, X, CHARGING, RATE_A, TAP, SHIFT, STATUS, ANGMIN, ANGMAX = 0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12
R_ASYM, X_ASYM, LEAKAGE, LEAKAGE_ASYM, CHARGING_ASYM, BRANCH_COLUMNS = 21, 22, 23, 24, 25, 26
MODEL, TERMS, COEFFICIENTS = 0, 3, 4
REFERENCE, ISOLATED = 3, 4
PIECEWISE, POLYNOMIAL = 1, 2


class Load(NamedTuple):
    """An element with a given power. Its bus draws ``factor`` times that."""

    bus: int
    p_mw: float
    q_mvar: float
    factor: float


@dataclass(frozen=True)
class Case:
    """The columns that name a bus hold its row in ``bus``. Costs count pg's entries, and then qg's."""

    base: float
    bus: Array
    gen: Array
    branch: Array
    polynomials: Array  # a row of coefficients for each entry, from the constant up
    segments: Array  # of piecewise linear costs: entry, slope and intercept
    loaded: Mask  # two rows: the buses whose active and reactive loads can vary
    limits_current: bool = False  # a rating is then in MVA at 1 per unit
    fixed_power_factor: tuple[int, ...] = ()
    dc_lines: tuple[tuple[int, int, float, float], ...] = ()  # the generators at both ends, loss per MW, and loss
    name: str = "power_flow"
    buses: dict[str, int] = field(default_factory=dict)  # closed switches give a row several names
    gen_names: list[str] = field(default_factory=list)
    branch_names: list[str] = field(default_factory=list)
    loads: dict[str, Load] = field(default_factory=dict)

    @property
    def ends(self) -> Integers:
        return self.branch[:, [FROM, TO]].T.astype(int)

    @property
    def bus_names(self) -> list[str]:
        names = {row: name for name, row in reversed(self.buses.items())}
        return [names[row] for row in range(len(self.bus))]

    @property
    def generators(self) -> dict[str, int]:
        """Their rows by name. ``gen`` also has controllable loads, storage and the ends of DC lines."""
        return {name: row for row, name in enumerate(self.gen_names) if name.split()[0] in ("gen", "sgen", "ext_grid")}

    @property
    def ratings(self) -> Array:
        """NaN where there is none."""
        ratings = self.branch[:, RATE_A]
        return np.where((ratings > 0) & np.isfinite(ratings), ratings, np.nan)

    @property
    def taps(self) -> Array:
        return np.where(self.branch[:, TAP] == 0, 1, self.branch[:, TAP])

    def admittances(self) -> tuple[Array, Array, Array, Array]:
        """In MVA: the series admittance as the `from` end and the `to` end see it, and each end's shunt."""
        branch = self.branch
        impedance = branch[:, R] + 1j * branch[:, X]
        shunt = branch[:, LEAKAGE] + 1j * branch[:, CHARGING]
        return (
            self.base / impedance,
            self.base / (impedance + branch[:, R_ASYM] + 1j * branch[:, X_ASYM]),
            self.base * shunt / 2,
            self.base * (shunt + branch[:, LEAKAGE_ASYM] + 1j * branch[:, CHARGING_ASYM]) / 2,
        )

    def flows(self, vm: Array, va: Array) -> tuple[Array, Array]:
        """The complex power into both ends of each branch, in MVA. Buses and branches lie on the last axis."""
        series_from, series_to, shunt_from, shunt_to = self.admittances()
        start, end = ((vm * np.exp(1j * va))[..., self.ends]).swapaxes(0, -2)
        start = start / (self.taps * np.exp(1j * np.radians(self.branch[:, SHIFT])))
        return (
            start * np.conj(series_from * (start - end) + shunt_from * start),
            end * np.conj(series_to * (end - start) + shunt_to * end),
        )

    def islands(self, without: int | None = None) -> Integers:
        """Each bus's island, perhaps with one branch out."""
        ends = self.ends if without is None else np.delete(self.ends, without, axis=1)
        links = coo_array((np.ones(ends.shape[1]), ends), shape=(len(self.bus), len(self.bus)))
        return connected_components(links, directed=False)[1]


def read_costs(gencost: Array, generators: int) -> tuple[Array, Array]:
    """A case's ``polynomials`` and ``segments``. A piecewise linear cost with one segment is a polynomial."""
    polynomials, segments = np.zeros((2 * generators, max(gencost.shape[1] - COEFFICIENTS, 2))), []
    for entry, row in enumerate(gencost):
        if row[MODEL] not in (PIECEWISE, POLYNOMIAL):
            raise InvalidInputError(f"cost model {row[MODEL]:g} is not supported")
        count = row[TERMS] * (2 if row[MODEL] == PIECEWISE else 1)
        if not 0 <= count <= len(row) - COEFFICIENTS or count == 0 == row[MODEL] - PIECEWISE:
            raise InvalidInputError("costs with fewer coefficients than they announce are not supported")
        numbers = row[COEFFICIENTS : COEFFICIENTS + int(count)]
        if row[MODEL] == POLYNOMIAL:
            polynomials[entry, : len(numbers)] = numbers[::-1]
        elif len(lines := _lines(numbers[::2], numbers[1::2])) == 1:
            polynomials[entry, :2] = lines[0, ::-1]
        else:
            segments += [(entry, *line) for line in lines]
    return polynomials, np.reshape(segments, (-1, 3))


def _lines(x: Array, y: Array) -> Array:
    """The slope and the intercept of each segment."""
    if not np.ptp(x):
        return np.array([[0, y[0]]])
    if (np.diff(x) <= 0).any():
        raise InvalidInputError("the points of a piecewise linear cost must rise in power")
    slopes = np.diff(y) / np.diff(x)
    if (np.diff(slopes) < -1e-6 * abs(slopes[1:])).any():
        raise InvalidInputError("piecewise linear costs that are not convex are not supported")
    intercepts = y[:-1] - slopes * x[:-1]
    return np.c_[slopes, np.where(abs(intercepts) < 1e-12 * abs(y[:-1]), 0, intercepts)]


def check(case: Case) -> Case:
    if not len(case.gen) or not len(case.branch):
        raise InvalidInputError("the case needs a generator and a branch in service")
    if not case.branch[:, [R, X]].any(axis=1).all():
        raise InvalidInputError("branches without impedance are not supported")
    numbers = {
        "a load or a shunt": case.bus[:, [PD, QD, GS, BS]],
        "an impedance or a ratio": case.branch[:, [R, X, CHARGING, TAP, SHIFT]],
        "a cost": np.r_[case.polynomials.ravel(), case.segments.ravel()],
    }
    for what, values in numbers.items():
        if not np.isfinite(values).all():
            raise InvalidInputError(f"{what} is not a finite number")
    return case
