"""Every hour under every outage, as instances of one problem."""

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lisco_core import learning
from lisco_core.arrays import Array, Integers
from lisco_core.errors import InvalidInputError
from lisco_core.grid.conflicts import LeastShedding, Wording
from lisco_core.grid.files import read_case
from lisco_core.grid.formulation import formulate
from lisco_core.grid.outages import read_outages
from lisco_core.grid.profiles import read_profiles
from lisco_core.grid.tables import Tables
from lisco_core.progress_bar import ProgressBar
from lisco_core.registry.loading import load
from lisco_core.solving import Solver
from lisco_core.solving.archive import write_bundle

if TYPE_CHECKING:
    from lisco_core.client import Client

_FIRST_TRY: dict[str, Any] = {"method": "newton", "max_iterations": 80}  # a trained route, and then the interior method
_BALANCE = "active_balance"  # whose multipliers are the nodal prices
_SAMPLES = 20_000
_BLOCK_NUMBERS = 10_000_000  # that the solver holds at a time


class Study:
    """``profiles`` has a row for each hour. ``outages`` has names of elements, or `branches` and `generators`.

    Each outage is dispatched afresh, so this is not preventive security. Cases are numbered hour by hour.
    """

    def __init__(
        self, source: Any, profiles: Any = None, outages: str | Iterable[str] = (), *, shed_price: float | None = None
    ) -> None:
        self._hours = read_profiles(read_case(source), profiles)
        self.case = self._hours.case
        self._outages = read_outages(self.case, outages)
        self._vary = {*self._hours.values, *self._outages.values, "loads"} - {"pd", "qd"}
        self.document = formulate(self.case, self._vary, shed_price=shed_price)
        self._solver = load(self.document)
        if not self.solver.parameter_names:
            raise InvalidInputError("The grid has no load, and the study varies nothing else.")
        self.index = pd.MultiIndex.from_product([self._hours.labels, self._outages.names], names=["hour", "outage"])
        self._wording = Wording(self.case, self.document)
        self._numbers = np.arange(len(self.index))

    @property
    def solver(self) -> Solver:
        """It may be replaced by one that was trained on a study of the same grid with the same kinds of parameter."""
        return self._solver

    @solver.setter
    def solver(self, solver: Solver) -> None:
        ours, theirs = self._solver.document, solver.document
        if any(ours[key] != theirs.get(key) for key in ours.keys() - {"name", "description", "parameters"}):
            raise InvalidInputError.at("solver", f"{solver.name} was made for another problem than this study's.")
        self._solver = solver

    def parameters(self, cases: Integers) -> dict[str, Array]:
        """The solver's parameters, with a row for each of these cases."""
        hour, outage = np.divmod(cases, len(self._outages.names))
        hourly = {name: rows[hour] for name, rows in self._hours.values.items()}
        return hourly | {name: rows[outage] for name, rows in self._outages.values.items()}

    def samples(self, count: int = _SAMPLES, seed: int = 0) -> dict[str, Array]:
        """The parameters of random cases, without those that split the grid."""
        is_split = np.isin(self._numbers % len(self._outages.names), list(self._outages.splits))
        return self.parameters(np.random.default_rng(seed).permutation(self._numbers[~is_split])[:count])

    def train(self, **options: Any) -> "Study":
        """Train ``solver`` on the study's own cases. The options are those of ``lisco_core.train``."""
        self.solver = learning.train(self.solver, samples=self.samples(), **options)
        return self

    def run(
        self,
        client: "Client | None" = None,
        *,
        tables: Collection[str] | None = None,
        cases: Any = slice(None),
        threads: int | None = None,
        progress: bool = True,
    ) -> dict[str, pd.DataFrame]:
        """The table `cases`, and those named in ``tables``. ``cases`` selects their rows from ``index`` by position.

        With a ``client``, the solver becomes a new version on that server, and the cases run there as one sweep.
        """
        numbers = self._numbers[cases]
        found = Tables(self.case, self.document, numbers, tables)
        outages = numbers % len(self._outages.names)
        for outage, reason in self._outages.splits.items():
            found.fail(np.flatnonzero(outages == outage), "split", reason)
        rows = np.flatnonzero(~np.isin(outages, list(self._outages.splits)))
        if client is not None and len(rows):
            self._explain(self._sweep(client, rows, found, progress), found, threads)
        else:
            size = max(_BLOCK_NUMBERS // self.solver.engine.width, 1)
            with ProgressBar(progress, delay_s=1) as bar:
                for first in range(0, len(rows), size):
                    self._explain(
                        self._solve(rows[first : first + size], found, threads, _FIRST_TRY)[0], found, threads
                    )
                    bar.count(min(first + size, len(rows)), len(rows))
        return found.frames(self.index[cases])

    def _sweep(self, client: "Client", rows: Integers, found: Tables, progress: bool) -> Integers:
        """Returns the rows that it left unsolved."""
        name, given = self.solver.name, self.parameters(found.cases[rows])
        version = client.upload(name, write_bundle(self.solver.document, self.solver.model))["version"]
        job = client.sweep(name, given, version=version, duals=[_BALANCE], **_FIRST_TRY)
        table = job.wait(progress=progress).table()
        job.delete()

        def stacked(title: str, size: int) -> Array:
            return np.column_stack([table[f"{title}[{entry}]"] for entry in range(size)])

        values = {block.name: stacked(block.name, block.size) for block in self.solver.nlp.variables}
        values[_BALANCE] = stacked(f"dual.{_BALANCE}", len(self.case.bus))
        verdicts = {title: table[title].to_numpy() for title in ("status", "solved_by", "objective", "kkt_error")}
        return rows[~found.fill(rows, verdicts, values | given)]

    def _solve(
        self, rows: Integers, found: Tables, threads: int | None, options: dict[str, Any]
    ) -> tuple[Integers, Iterable[Any]]:
        """Returns the rows that it left unsolved, and their answers."""
        given = self.parameters(found.cases[rows])
        answers = self.solver.solve_batch(given, threads=threads, **options)
        verdicts, primal = answers.stacked()
        unsolved = np.flatnonzero(~found.fill(rows, verdicts, primal | given | answers.stacked_duals([_BALANCE])))
        return rows[unsolved], (answers[at] for at in unsolved.tolist())

    @cached_property
    def _shedding(self) -> LeastShedding:
        return LeastShedding(self.case, self._vary)

    def _explain(self, rows: Integers, found: Tables, threads: int | None) -> None:
        """A case that needs no shedding, or that none would help, gets all the solver's further attempts."""
        if len(rows) and "shed" not in self.document["variables"]:
            reasons = np.array(self._shedding.conflicts(self.parameters(found.cases[rows]), threads), object)
            has_reason = reasons.astype(bool)
            found.fail(rows[has_reason], "infeasible", reasons[has_reason])
            rows = rows[~has_reason]
        if len(rows):
            for row, answer in zip(*self._solve(rows, found, threads, {}), strict=True):
                found.fail(row, answer.status, self._wording(answer.message))
