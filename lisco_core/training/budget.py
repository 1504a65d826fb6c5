"""A run's time and steps, and the slices that they are divided into."""

import math
import time

from lisco_core.errors import TrainingError
from lisco_core.training.options import DEFAULT_BUDGET_S, TrainingOptions

_EVALUATION_SHARE, _MOST_EVALUATION_S = 0.07, 40.0
_SOLVES_WORTH = 300  # of IPOPT's, that a whole evaluation takes
_MIN_STEPS = 20  # a run that has time for fewer has not trained
_RESERVED_SHARE = 1 / 3  # of the budget, which stays left until those are taken
_NOTABLE_EXTENSION = 1.1


class Budget:
    """Whichever of the seconds and the optimiser steps runs out first ends a run.

    Loading and setting up can take any time on a busy machine, so the seconds are extended until training is under way.
    """

    def __init__(self, options: TrainingOptions, spent_s: float = 0.0, step: int = 0) -> None:
        self.seconds = self._given_s = options.time_budget_s or (math.inf if options.steps else DEFAULT_BUDGET_S)
        self.steps, self.step = options.steps or math.inf, step
        self._began = time.monotonic() - spent_s
        self._grace_ends_s = math.inf  # one budget after the first step
        # For choosing the route and for the report. IPOPT is timed beforehand.
        self.evaluation_s = min(max(_EVALUATION_SHARE * self.seconds, 0.6), _MOST_EVALUATION_S, 0.3 + 2e-4 * self.steps)
        self.loop_s = 0.0  # for the same on a loop's warm calls, at the very end

    @property
    def timed(self) -> bool:
        """If not, no decision that shapes the weights may read a clock, so that the run can be repeated."""
        return self.seconds < math.inf

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def fraction(self) -> float:
        self._extend()
        return min(max(self.elapsed / self.seconds, 0.99 * self.step / self.steps), 1.0)

    @property
    def warnings(self) -> list[str]:
        if self.seconds <= _NOTABLE_EXTENSION * self._given_s:
            return []
        return [
            f"Setting up left too little of the budget of {self._given_s:g} s, so the run took {self.elapsed:.1f} s. "
            "Give a larger one for a better model."
        ]

    @property
    def _kept_s(self) -> float:
        return self.evaluation_s + self.loop_s

    @property
    def _is_starting(self) -> bool:
        return self.step < min(_MIN_STEPS, self.steps)

    def _extend(self) -> bool:
        """Whether the run is still owed time for its first steps."""
        if is_owed := self._is_starting and self.elapsed < self._grace_ends_s:
            self.seconds = max(self.seconds, self.elapsed + _RESERVED_SHARE * self._given_s + self._kept_s)
        return is_owed

    def allows_step(self, time_slice: "TimeSlice") -> bool:
        """A slice's seconds do not run until training is under way, as its own set-up could use them up."""
        if self.step and self._grace_ends_s == math.inf:
            self._grace_ends_s = self.elapsed + self._given_s
        if self._extend():
            time_slice.restart_clock()
        return not time_slice.over

    def check_trained(self) -> None:
        """Fail a run that its seconds ended before it was under way."""
        if self._is_starting and self.elapsed + self._kept_s >= self._given_s:
            raise TrainingError(
                f"The budget of {self._given_s:g} s was too short to train: after {self.elapsed:.1f} s the run had "
                f"taken {self.step} of at least {min(_MIN_STEPS, self.steps)} optimiser steps. Give a larger "
                "`time_budget_s` (--budget), or `steps` alone, which a busy machine cannot cut short."
            )

    def expect(self, solve_s: float) -> None:
        """Keep less back for the evaluation if solves are so quick that it would run out of points."""
        self.evaluation_s = min(self.evaluation_s, max(self.evaluation_s / 2, _SOLVES_WORTH * solve_s))

    def time_slice(self, share: float) -> "TimeSlice":
        """That share of what is left before the evaluation."""
        self._extend()
        return TimeSlice(share * (self.seconds - self._kept_s - self.elapsed), share * (self.steps - self.step))


class TimeSlice:
    """A part of a run, which begins now. Work other than an optimiser's is ``spent`` as its worth in steps."""

    def __init__(self, seconds: float, steps: float = math.inf) -> None:
        self.seconds, self.steps, self.spent, self._began = seconds, steps, 0.0, time.monotonic()

    def restart_clock(self) -> None:
        self._began = time.monotonic()

    @property
    def seconds_left(self) -> float:
        return self.seconds - (time.monotonic() - self._began)

    @property
    def fraction(self) -> float:
        if not (self.seconds > 0 and self.steps > 0):  # no share of no limit is NaN
            return 1.0
        return min(max((time.monotonic() - self._began) / self.seconds, self.spent / self.steps), 1.0)

    @property
    def over(self) -> bool:
        return self.fraction >= 1
