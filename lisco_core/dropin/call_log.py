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

CALLS_OF_A_LOOP = 3  # in a row that began at the last answer

_MOST_CALLS = 10_000  # in the even sample
_MOST_NUMBERS, _MOST_IN_ORDER = 20_000_000, 3000  # of the latest calls
_MOST_OVERHEADS = 200


class Solved(NamedTuple):
    encoding: BoundsEncoding
    p: Vector  # the encoding's
    start: tuple[Vector, Vector] | None  # x0 and the multipliers, unless they were the answer before
    answer: Vector  # x, and then the multipliers
    was_improved: bool  # by an audit


class CallLog:
    """An even sample of all calls' parameters, and the latest calls in their order, with their starts and answers."""

    def __init__(self, unknowns: int) -> None:
        self.sample: list[tuple[BoundsEncoding, Vector]] = []
        self.guess: Vector | None = None  # the start of the first call
        self.count = 0
        self.random = random.Random(0)
        self.latest = deque[Solved](maxlen=min(_MOST_NUMBERS // (4 * unknowns), _MOST_IN_ORDER))
        self.overheads_s = deque[float](maxlen=_MOST_OVERHEADS)  # what calls took beyond their first solve

    def add(self, solved: Solved) -> None:
        """The sample is by Vitter's algorithm R."""
        self.count += 1
        self.latest.append(solved)
        if self.count <= _MOST_CALLS:
            self.sample.append(solved[:2])
        elif (place := int(self.count * self.random.random())) < _MOST_CALLS:
            self.sample[place] = solved[:2]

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


def warm_calls(latest: list[Solved], encoding: BoundsEncoding, solver: Solver, overhead_s: float) -> Calls:
    """Those that the encoding covers, as a stream of this untrained solver would have met them."""
    built, stream, rows = Built(encoding, solver), solver.stream(audit=False), []
    last, continued = None, 0
    for old, parameters, given, found, was_improved in latest:
        call = old.call_of(parameters)
        x, multipliers = np.split(found, [len(call.x0)])
        began_at, last = given or last or (x, multipliers), (x, multipliers)
        is_restart = continued >= CALLS_OF_A_LOOP and given is not None and not given[1].any()
        continued = 0 if given else continued + 1
        if not encoding.limits.covers(call):
            continue
        p, start = encoding.parameters(call), built.start(call._replace(x0=began_at[0], multipliers=began_at[1]))
        # This certifies at once, unless the import has added unknowns that the call does not return.
        answer = stream.solve_from(p, built.point(call._replace(x0=x, multipliers=multipliers)))
        if answer.status == "solved":
            built.remember(answer, x, multipliers)
            rows += [(p, start, built.last_point, was_improved)] * (
                start is not None and began_at[0] is not x and not is_restart
            )
    return Calls.of(rows, overhead_s)
