"""A run's time and steps, and the spells that they are divided into."""

import math
import time

from lisco_core.training.options import DEFAULT_BUDGET_S, TrainingOptions

_EVALUATION_SHARE, _MOST_EVALUATION_S = 0.07, 40.0
_SOLVES_WORTH = 300  # of IPOPT's, that a whole evaluation takes


class Budget:
    """Whichever of the seconds and the optimiser steps runs out first ends a run."""

    def __init__(self, options: TrainingOptions, spent_s: float = 0.0, step: int = 0) -> None:
        self.seconds = options.time_budget_s or (math.inf if options.steps else DEFAULT_BUDGET_S)
        self.steps, self.step = options.steps or math.inf, step
        self._began = time.monotonic() - spent_s
        # For choosing the route and for the report. IPOPT is timed beforehand.
        self.evaluation_s = min(max(_EVALUATION_SHARE * self.seconds, 0.6), _MOST_EVALUATION_S, 0.3 + 2e-4 * self.steps)

    @property
    def timed(self) -> bool:
        """If not, no decision that shapes the weights may read a clock, so that the run can be repeated."""
        return self.seconds < math.inf

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def fraction(self) -> float:
        return min(max(self.elapsed / self.seconds, 0.99 * self.step / self.steps), 1.0)

    def expect(self, solve_s: float) -> None:
        """Keep less back for the evaluation if solves are so quick that it would run out of points."""
        self.evaluation_s = min(self.evaluation_s, max(self.evaluation_s / 2, _SOLVES_WORTH * solve_s))

    def spell(self, share: float) -> "Spell":
        """That share of what is left before the evaluation."""
        return Spell(share * (self.seconds - self.evaluation_s - self.elapsed), share * (self.steps - self.step))


class Spell:
    """A part of a run, which begins now. Work other than an optimiser's is ``spent`` as its worth in steps."""

    def __init__(self, seconds: float, steps: float = math.inf) -> None:
        self.seconds, self.steps, self.spent, self._began = seconds, steps, 0.0, time.monotonic()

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
