"""What a training run tells its caller while it runs."""

import math
from collections.abc import Callable
from typing import SupportsFloat

from lisco_core.results.progress import Phase, Progress
from lisco_core.training.budget import Budget

_REPORT_EVERY_S = 0.5


class Tracker:
    """Every loop of a run calls ``tick`` often, which calls back when that is due."""

    def __init__(self, budget: Budget, on_progress: Callable[[Progress], None] | None) -> None:
        self.budget, self._on_progress = budget, on_progress
        self.phase: Phase = "calibrating"
        self.loss: SupportsFloat = math.nan
        self.certified: float | None = None
        self._next_report, self._next_chore, self._interval = 0.0, math.inf, math.inf
        self._chore: Callable[[], None] = lambda: None

    @property
    def is_watched(self) -> bool:
        return self._on_progress is not None

    def every(self, seconds: float, chore: Callable[[], None]) -> None:
        """Until the evaluation begins."""
        self._chore, self._interval, self._next_chore = chore, seconds, self.budget.elapsed + seconds

    def enter(self, phase: Phase) -> None:
        self.phase, self._next_report = phase, 0.0
        self.tick()

    def tick(self) -> None:
        elapsed = self.budget.elapsed
        if self._on_progress and elapsed >= self._next_report:
            self._next_report, done, loss = elapsed + _REPORT_EVERY_S, self.budget.fraction, float(self.loss)
            self._on_progress(
                Progress(
                    phase=self.phase,
                    step=self.budget.step,
                    fraction=done,
                    elapsed_s=elapsed,
                    time_left_s=elapsed * (1 - done) / done if done else None,
                    loss=loss if math.isfinite(loss) else None,
                    certified=self.certified,
                )
            )
        if elapsed >= self._next_chore and self.phase != "evaluating":
            self._chore()
            self._next_chore = self.budget.elapsed + self._interval
