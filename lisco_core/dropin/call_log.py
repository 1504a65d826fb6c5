"""The solved calls that a stand-in keeps for training."""

import random
import warnings
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from lisco_core.dropin.arguments import Call
from lisco_core.dropin.attempts import Built
from lisco_core.dropin.bounds_encoding import BoundsEncoding, CallLimits
from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.problems.nlp import Vector
from lisco_core.solving import Solver
from lisco_core.training.loop.calls import Calls

_MOST_CALLS = 10_000  # in the even sample
_MOST_NUMBERS, _MOST_IN_ORDER = 20_000_000, 3000  # of the latest calls


class Solved(NamedTuple):
    call: Call
    x: Vector
    multipliers: Vector
    continues: bool  # from the answer before it
    was_improved: bool  # by an audit
    overhead_s: float  # what the call took beyond its solves


class CallLog:
    """An even sample of all calls' parameters, and the latest calls in their order, with their starts and answers."""

    def __init__(self, unknowns: int) -> None:
        self.sample: list[tuple[BoundsEncoding, Vector]] = []
        self.guess: Vector | None = None  # the start of the first call
        self.count = 0
        self.random = random.Random(0)
        self.latest = deque[Solved](maxlen=min(_MOST_NUMBERS // (4 * unknowns), _MOST_IN_ORDER))

    def add(self, encoding: BoundsEncoding, parameters: Vector, solved: Solved) -> None:
        """The sample is by Vitter's algorithm R."""
        self.count += 1
        self.guess = solved.call.x0 if self.guess is None else self.guess
        if self.latest and solved.continues:  # then it needs no memory for its start
            solved = solved._replace(
                call=solved.call._replace(x0=self.latest[-1].x, multipliers=self.latest[-1].multipliers)
            )
        self.latest.append(solved)
        if len(self.sample) < _MOST_CALLS:
            self.sample.append((encoding, parameters))
        elif (place := self.random.randrange(self.count)) < _MOST_CALLS:
            self.sample[place] = encoding, parameters

    def usual_calls(self) -> tuple[CallLimits, list[Call]]:
        """Those of the sample with the commonest equalities, and the limits that cover them."""
        if len(self.sample) < 10:
            raise InvalidInputError(f"Training needs at least 10 solved calls, and there were {len(self.sample)}.")
        kinds = [encoding.limits.is_equality.tobytes() for encoding, _ in self.sample]
        [(usual, count)] = Counter(kinds).most_common(1)
        if count < len(kinds):
            message = f"{len(kinds) - count} of {len(kinds)} calls are left out: they have other equalities than most."
            warnings.warn(message, LiscoWarning, stacklevel=3)
        calls = [old.call_of(p) for (old, p), kind in zip(self.sample, kinds, strict=True) if kind == usual]
        limits = CallLimits.of(calls[0])
        for call in calls:
            limits = limits.widened(call)
        return limits, calls


def warm_calls(latest: list[Solved], encoding: BoundsEncoding, solver: Solver) -> Calls:
    """As a stream of this untrained solver would have met them."""
    built, stream, rows = Built(encoding, solver), solver.stream(audit=False), []
    for call, x, multipliers, _, was_improved, _ in latest:
        p, start = encoding.parameters(call), built.start(call)
        # This certifies at once, unless the import has added unknowns that the call does not return.
        answer = stream.solve_from(p, built.point(call._replace(x0=x, multipliers=multipliers)))
        if answer.status == "solved":
            built.remember(answer, x, multipliers)
            rows += [(p, start, built.last_point, was_improved)] * (start is not None)
    return Calls.of(rows, float(np.median([each.overhead_s for each in latest] or [0])))
