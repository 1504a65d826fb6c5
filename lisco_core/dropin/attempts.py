"""The solves behind one call: from the caller's point or from the guess, and on to a tighter tolerance."""

import copy
import time
from typing import Any, cast

import numpy as np

from lisco_core.arrays import Array
from lisco_core.dropin.arguments import Call
from lisco_core.dropin.bounds_encoding import BoundsEncoding
from lisco_core.dropin.outcome import Evaluator, Outcome, recertified
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.problems.nlp import Vector
from lisco_core.solving import Answer, Certificate, Solver
from lisco_core.solving.lazy_answer import RowAnswer
from lisco_core.solving.points import certify
from lisco_core.solving.stream import Stream

_POLISHING_STEPS = 20
_LEAST_TOLERANCE = 1e-14


class Built:
    """The solver for one encoding, and where its calls have got to."""

    def __init__(self, encoding: BoundsEncoding, solver: Solver, widenings: int = 0) -> None:
        self.encoding, self.solver, self.widenings = encoding, solver, widenings
        nlp, kkt = solver.nlp, solver.kkt
        self._x = next(block.span for block in nlp.variables if block.name == "x")
        self._g = next((block.span for block in nlp.constraints if block.name == "g"), slice(0))
        self._bounds = slice(kkt.constraint_count + self._x.start, kkt.constraint_count + self._x.stop)
        rows = len(encoding.kept_rows) + len(encoding.moving_rows)
        adds_none = (kkt.constraint_count, kkt.nw) == (rows, self._x.stop - self._x.start)
        self.is_plain = adds_none and not encoding.has_split_rows  # each unknown and each row is one of the call's
        self._box = nlp.lower[self._x], nlp.upper[self._x]
        self._guess = nlp.initial[self._x].clip(*self._box).tobytes()
        self._streams: dict[bool, Stream] = {}
        self.last_point: Array | None = None  # z of the last call that was solved
        self.last_x = self.last_multipliers = b""  # as it returned them, with lam_x first

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_streams": {}}

    def stream(self, options: dict[str, Any], predict: bool) -> Stream:
        if predict not in self._streams:
            self._streams[predict] = Stream(self.solver, options | {"trace": True}, audit=predict, in_place=not predict)
        return self._streams[predict]

    def remember(self, answer: Answer, x: Vector, multipliers: Vector) -> None:
        self.last_point = cast(RowAnswer, answer).z
        self.last_x, self.last_multipliers = x.tobytes(), _as_passed(x, multipliers)

    def certify(self, p: Vector, answer: Answer, x: Vector) -> Certificate:
        """The answer, with this x."""
        z = cast(RowAnswer, answer).z.copy()
        z[self._x] = x
        return certify(self.solver.untrained, p, z, answer.certificate.tolerance)

    def start(self, call: Call) -> Array | None:
        """None for the document's guess: that is some call's x0, and a solve from there knows that it may be far."""
        if call.x0.tobytes() == self.last_x:
            if _as_passed(call.x0, call.multipliers) == self.last_multipliers or not call.multipliers.any():
                return self.last_point
        elif not call.multipliers.any() and self.is_guess(call.x0):
            return None
        return self.point(call)

    def is_guess(self, x0: Vector) -> bool:
        return np.minimum(np.maximum(x0, self._box[0]), self._box[1]).tobytes() == self._guess

    def point(self, call: Call) -> Array:
        """The call's start as z. Unknowns that the import added start as they were last."""
        kkt = self.solver.kkt
        last, rows = kkt.guess if self.last_point is None else self.last_point, kkt.nlp.rows
        w = last[: kkt.nw].copy()
        dual = np.bincount(rows.dual, rows.sign * last[kkt.nw :], kkt.constraint_count + kkt.nw).astype(float)
        if self.last_point is None and kkt.nlp.start is not None:
            w[:] = np.nan
        w[self._x] = call.x0
        dual[self._g], dual[self._bounds] = self.encoding.duals(call)
        return kkt.start(self.encoding.parameters(call), kkt.point(w, dual))


def _as_passed(x: Vector, multipliers: Vector) -> bytes:
    data, split = multipliers.tobytes(), multipliers.nbytes - x.nbytes
    return data[split:] + data[:split]


class CallAttempts:
    """What follows a call's first solve. The limits on steps and time hold for all attempts together."""

    def __init__(self, built: Built, call: Call, options: dict[str, Any], evaluator: Evaluator, began: float) -> None:
        self._built = built
        self._call = call
        self._options = options
        self._evaluator = evaluator
        self._began = began
        self.p = built.encoding.parameters(call)
        self.answers: list[Answer] = []

    def finish(self, answer: Answer, aim: float) -> Outcome:
        self.answers.append(answer)
        if answer.status != "solved":
            return self._evaluator.outcome(self._built.encoding, self._call, answer)
        tolerance = self._options.get("tolerance", DEFAULT_TOLERANCE)
        if answer.certificate.kkt_error > aim:
            closer = self._attempt(answer, _POLISHING_STEPS, tolerance=aim)
            answer = closer if closer.status == "solved" else answer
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
        self._built.remember(answer, outcome.x, outcome.multipliers)
        return outcome

    def _certified(self, answer: Answer, tolerance: float) -> Outcome:
        encoding = self._built.encoding
        outcome = self._evaluator.outcome(encoding, self._call, answer)
        return recertified(outcome, encoding, self._call, tolerance)

    def _projected(self, answer: Answer) -> Answer:
        """A bound that moves is a constraint of the document, which an answer may pass by the tolerance."""
        if not self._built.encoding.moves_bounds:
            return answer
        x = answer.primal["x"]
        low, high = self._call.bounds
        inside = np.minimum(np.maximum(x, low), high)
        if inside.tobytes() == x.tobytes():
            return answer
        projected = copy.copy(answer)
        projected.primal = answer.primal | {"x": inside}
        projected.certificate = self._built.certify(self.p, answer, inside)
        projected.certificate.second_order = answer.certificate.second_order
        return projected

    def _attempt(self, initial: Answer, most_steps: int | None = None, **changed: Any) -> Answer:
        options, solver = self._options, self._built.solver
        if options.get("max_iterations") is not None:
            left = max(options["max_iterations"] - sum(sum(each.iterations.values()) for each in self.answers), 0)
            most_steps = left if most_steps is None else min(left, most_steps)
        if options.get("time_limit_ms") is not None:
            changed["time_limit_ms"] = max(options["time_limit_ms"] - 1e3 * (time.perf_counter() - self._began), 1e-3)
        changed |= {"initial": initial, "max_iterations": most_steps, "trace": True}
        answer = solver.solve(self.p, **options | changed)
        answer.trace = answer.trace  # read while the stages are still its own
        answer.stages = stages = [*(self.answers[-1].stages or []), *(answer.stages or [])]
        answer.learned_step = answer.learned_step or self.answers[-1].learned_step
        for each in self.answers:
            each.stages = stages
        self.answers.append(answer)
        if initial.solved_by == "ipopt" and answer.status == "solved":
            answer.solved_by, answer.message = initial.solved_by, initial.message  # polishing earns no credit
        return answer
