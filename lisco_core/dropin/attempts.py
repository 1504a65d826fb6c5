"""The solves behind one call: from the prediction or the caller's point, and on to a tighter tolerance."""

import copy
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from lisco_core.dropin.arguments import Call
from lisco_core.dropin.bounds_encoding import BoundsEncoding
from lisco_core.dropin.outcome import Evaluator, Outcome, recertified
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.solving import Answer, Solver

_PREDICTED_STEPS = 30  # or twice what training saw at worst; then the caller's start gets its turn
_POLISHING_STEPS = 20
_LEAST_TOLERANCE = 1e-14
_NEAR = 0.1  # of the training range's width. Further outside, the caller's start is the better one.


@dataclass(eq=False)
class Built:
    encoding: BoundsEncoding
    solver: Solver
    widenings: int = 0
    last: Answer | None = None  # that was solved


class CallAttempts:
    """The limits on steps and time hold for all attempts together."""

    def __init__(self, built: Built, call: Call, options: dict[str, Any], evaluator: Evaluator) -> None:
        self._built = built
        self._call = call
        self._options = options
        self._evaluator = evaluator
        self._p = built.encoding.parameters(call)
        self._began = time.perf_counter()
        self.steps = Counter[str]()
        self._stages: list[str] = []

    def solve(self, predict: bool, aim: float) -> Outcome:
        answer = self._first(predict)
        if answer.status != "solved":
            return self._evaluator.outcome(self._built.encoding, self._call, answer)
        tolerance = answer.certificate.tolerance
        if answer.certificate.kkt_error > aim:
            closer = self._attempt(answer, _POLISHING_STEPS, tolerance=aim)
            answer = closer if closer.status == "solved" else answer
        self._built.last = answer
        wanted = min(aim, tolerance)
        reached = answer.certificate.kkt_error
        projected = self._projected(answer)
        outcome = self._certified(projected, tolerance)
        error = outcome.answer.certificate.kkt_error
        if not error <= wanted and (reached <= wanted or not error <= tolerance):  # the call's own limits ask for more
            closer = self._attempt(projected, tolerance=max(_LEAST_TOLERANCE, 0.1 * wanted * reached / error))
            if closer.status == "solved":
                second = self._certified(self._projected(closer), tolerance)
                outcome = second if second.answer.status == "solved" else outcome
        return outcome

    def _certified(self, answer: Answer, tolerance: float) -> Outcome:
        encoding = self._built.encoding
        outcome = self._evaluator.outcome(encoding, self._call, answer)
        return recertified(outcome, encoding, self._call, tolerance)

    def _projected(self, answer: Answer) -> Answer:
        """A bound that moves is a constraint of the document, which an answer may pass by the tolerance."""
        x = answer.primal["x"]
        inside = x.clip(*self._call.bounds)
        if np.array_equal(inside, x):
            return answer
        projected = copy.copy(answer)
        projected.primal = answer.primal | {"x": inside}
        projected.certificate = self._built.solver.verify(self._p, projected.primal, answer.dual)
        projected.certificate.second_order = answer.certificate.second_order
        return projected

    def _first(self, predict: bool) -> Answer:
        built, call = self._built, self._call
        # The guess in the document is some call's x0, and a solve that begins there knows that it may be far off.
        is_cold = not call.multipliers.any() and _is_guess(built.solver.nlp, call.x0)
        if is_cold and (predict or built.solver.model is None):
            return self._attempt(None)
        patience = _patience(built.solver, self._p) if predict else 0
        if patience and (answer := self._attempt(None, patience)).status == "solved":
            return answer
        return self._attempt(built.encoding.start(call, built.last))

    def _attempt(self, initial: Any, most_steps: int | None = None, **changed: Any) -> Answer:
        options = self._options
        if options.get("max_iterations") is not None:
            left = max(options["max_iterations"] - sum(self.steps.values()), 0)
            most_steps = left if most_steps is None else min(left, most_steps)
        if options.get("time_limit_ms") is not None and self.steps:
            changed["time_limit_ms"] = max(options["time_limit_ms"] - 1e3 * (time.perf_counter() - self._began), 1e-3)
        changed |= {"initial": initial, "max_iterations": most_steps}
        answer = self._built.solver.solve(self._p, **options | changed)
        self.steps.update(answer.iterations)
        self._stages += answer.stages or []
        answer.stages = self._stages
        answer.learned_step = self._built.solver.engine.settings.learned_step if self.steps["learned"] else None
        if isinstance(initial, Answer) and initial.solved_by == "ipopt" and answer.status == "solved":
            answer.solved_by, answer.message = initial.solved_by, initial.message  # polishing earns no credit
        return answer


def _is_guess(nlp: Nlp, x0: Vector) -> bool:
    span = next(block.span for block in nlp.variables if block.name == "x")
    box = nlp.lower[span], nlp.upper[span]
    return np.array_equal(x0.clip(*box), nlp.initial[span].clip(*box))


def _patience(solver: Solver, p: Vector) -> int:
    """The steps that a start from the model's prediction deserves here."""
    if solver.model is None:
        return 0
    low, high = solver.model.arrays["p_lower"], solver.model.arrays["p_upper"]
    if (np.maximum(low - p, p - high) > _NEAR * (high - low)).any():
        return 0
    measured = solver.report.routes.get("auto") if solver.report else None
    return max(_PREDICTED_STEPS, int(2 * measured.p99_steps) if measured else 0)
