"""One judge for everyone: the certificate, recomputed from the point that a solver returned."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lisco_core.bench.child import PeerResult
from lisco_core.bench.program import Point
from lisco_core.problems.blocks import Block
from lisco_core.problems.inputs.values import unflatten
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.solving import Answer, Solver

TOLERANCE = 1e-6
OBJECTIVE_SLACK = 1e-5


class Result(NamedTuple):
    """One solver at one point."""

    outcome: PeerResult
    kkt_error: float
    solved_by: str | None = None

    @property
    def certified(self) -> bool:
        return self.kkt_error <= TOLERANCE


def judge(solver: Solver, p: Vector, outcome: PeerResult, solved_by: str | None = None) -> Result:
    """In a loop, the previous solution follows the parameters in ``p``."""
    nlp, point, p = solver.nlp, outcome.point, p[: solver.kkt.np]
    if point is None or not all(np.isfinite(part).all() for part in point):
        return Result(outcome, math.inf)
    dual = {
        "constraints": unflatten(nlp.constraints, point.constraints),
        "bounds": unflatten(nlp.variables, point.bounds),
    }
    return Result(outcome, solver.verify(p, unflatten(nlp.variables, point.w), dual).kkt_error, solved_by)


def judge_answer(solver: Solver, p: Vector, answer: Answer, seconds: float = math.nan) -> Result:
    objective = -answer.objective if solver.nlp.maximize else answer.objective
    steps, claimed = sum(answer.iterations.values()), answer.status == "solved"
    outcome = PeerResult(seconds, seconds, point_of(solver.nlp, answer), objective, steps, claimed)
    return judge(solver, p, outcome, answer.solved_by)


def point_of(nlp: Nlp, answer: Answer) -> Point:
    def flat(blocks: Sequence[Block], arrays: Mapping[str, Any]) -> Vector:
        return np.concatenate(
            [[], *(np.ravel(arrays[b.name]) if b.name in arrays else np.zeros(b.size) for b in blocks)]
        )

    assert answer.dual is not None
    return Point(
        flat(nlp.variables, answer.primal),
        flat(nlp.constraints, answer.dual["constraints"]),
        flat(nlp.variables, answer.dual["bounds"]),
    )


def is_no_worse(objective: float, reference: float) -> bool:
    """Two certified points at one minimum differ by about the tolerance times the multipliers."""
    return objective <= reference + OBJECTIVE_SLACK * (1 + abs(reference))
