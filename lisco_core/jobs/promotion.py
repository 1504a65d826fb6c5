"""Whether the version that a job made should take over ``default``."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from lisco_core.jobs.leases import Verdict
from lisco_core.problems.nlp import Vector
from lisco_core.registry.rows import NewVersion
from lisco_core.registry.store import Registry
from lisco_core.registry.traffic import FEWEST_OUTSIDE
from lisco_core.results.report import FEWEST_POINTS
from lisco_core.solving import Model, Solver
from lisco_core.training.evaluate.evaluation import is_no_worse

_SCREENING_S = 20.0
_SCREENING_LIMIT_MS = 5000


class Candidate(NamedTuple):
    version: NewVersion
    solver: Solver
    tests: dict[str, Vector]  # sets of held-out points, by name
    document: dict[str, Any] | None = None  # the job's own, which no version may hold yet
    replaces: int = 0  # the version behind `default` when that job was submitted
    requests: Vector | None = None  # the recorded sample

    def judge(self, registry: Registry) -> Verdict:
        name, checksum = self.version.name, self.version.document_checksum
        if self.document is not None:
            current, plain = registry.as_registered(self.document)
            if current is None or current.document_checksum != checksum:
                number, registered = 0 if current is None else current.version, NewVersion.of(plain, "registered")
                expected = self.replaces and registry.version(name, self.replaces).document_checksum
                if current is not None and current.document_checksum != expected:
                    return _stays(number, "came meanwhile")._replace(registered=registered)
                return self._judge_document(number, plain.model)._replace(registered=registered)
        incumbent = registry.version(name)
        number = incumbent.version
        if incumbent.document_checksum != checksum:
            return _stays(number, "has another document")
        if objection := self._objection(registry.bundle(name, number).model):
            return _stays(number, objection)
        return Verdict(number, True, f"It is no worse than version {number} on {self._evidence(*self.tests)}.")

    def _judge_document(self, number: int, kept: Model | None) -> Verdict:
        """The new document takes over either way: with the new model, or as registering it would leave it."""
        rival = "the untrained document" if kept is None else f"the model of version {number}"
        if objection := self._objection(kept):
            reason = f"`default` takes the new document without this training, as {rival} {objection}."
            return Verdict(number, False, reason, adopts_document=True)
        return Verdict(number, True, f"It is no worse than {rival} on {self._evidence(*self.tests)}.")

    def _objection(self, model: Model | None) -> str | None:
        """Why the rival with this model stays. A few points do not displace a trained one."""
        if model is not None and (lost := self._left_out(model)) >= FEWEST_OUTSIDE:
            return f"covers {lost} recorded requests that are outside the new model's range. Train with `traffic`"
        for name, points in self.tests.items():
            if not len(points):
                return f"could not be compared on {name}: no point was solved in the time"
        if model is not None and sum(map(len, self.tests.values())) < FEWEST_POINTS:
            return f"could only be compared on {self._evidence(*self.tests)}, where it takes {FEWEST_POINTS}"
        rival = self.solver.with_model(model)
        for name, points in self.tests.items():
            if not is_no_worse(self.solver, rival, points):
                return f"does better on {self._evidence(name)}"
        return None

    def _left_out(self, rival: Model) -> int:
        """The requests that would drift again. Points from the new range alone cannot show those."""
        if (requests := self.requests) is None or self.solver.model is None:
            return 0
        old, new = (
            ((model.arrays["p_lower"] <= requests) & (requests <= model.arrays["p_upper"])).all(axis=1)
            for model in (rival, self.solver.model)
        )
        return int((old & ~new).sum())

    def _evidence(self, *names: str) -> str:
        counts = " and ".join(str(len(self.tests[name])) for name in names)
        return f"{' and '.join(names)} ({counts} point{'s' * (counts != '1')})"


def _stays(number: int, because: str) -> Verdict:
    return Verdict(number, False, f"`default` stays at version {number}, which {because}.")


def solvable(points: Vector, solvers: tuple[Solver, ...], tick: Callable[[], None]) -> Vector:
    """The points that any of the solvers solves, among as many as there is time for."""
    deadline, found = time.monotonic() + _SCREENING_S, []
    for index, p in enumerate(points):
        if any(solver.solve(p, time_limit_ms=_SCREENING_LIMIT_MS).status == "solved" for solver in solvers):
            found.append(index)
        if time.monotonic() > deadline:
            break
    tick()
    return points[found]
