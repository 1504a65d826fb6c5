"""When a stream looks for a lower minimum than its last answer leads to."""

from lisco_core.solving.model import AUDIT_GAP

_AUDIT_STEPS = 25  # that one is expected to take
_LEAST_GAP, _GROWTH = 1 / 4, 4
_BACKOFF = 1.25  # of the usual gap
_HARD, _FEWEST_HARD_STEPS = 3, 10  # times the recent calls' steps, and in all
_RECENT = 0.1  # the latest call's weight among them


class AuditSchedule:
    """A gap is the steps of other calls between two audits, for each step of the last.

    Minima change places most where the plant is far from where it settles. So audits come quickly after a start or a
    hard call. Their gap grows to the usual one, and is that at once if one finds something. Until one has,
    they also become rarer, unless training has settled on a ``gap``.
    """

    def __init__(self, gap: float | None) -> None:
        self.improved = 0  # the audits that found a lower minimum
        self._usual_gap = self._gap = gap or AUDIT_GAP
        self._first_gap = _LEAST_GAP if self._usual_gap <= AUDIT_GAP else self._usual_gap
        self._is_settled = gap is not None
        self._steps_left = self._gap * _AUDIT_STEPS
        self._recent_steps = float(_AUDIT_STEPS)
        self.hurry()

    def hurry(self) -> None:
        if self._first_gap < self._gap:
            self._gap = self._first_gap
            self._steps_left = min(self._steps_left, self._gap * _AUDIT_STEPS)
            self._first_gap *= 1 if self._is_settled else 2

    def is_due(self, steps: float) -> bool:
        """After a call that took so many."""
        if steps >= _FEWEST_HARD_STEPS and steps > _HARD * self._recent_steps:
            self.hurry()
        self._recent_steps += _RECENT * (steps - self._recent_steps)
        self._steps_left -= steps or 1
        return self._steps_left < 0

    def note(self, has_improved: bool, steps: float) -> None:
        if has_improved:
            self.improved += 1
            self._usual_gap, self._is_settled = AUDIT_GAP, True
            self._gap, self._first_gap = AUDIT_GAP, _LEAST_GAP
        elif self._gap < self._usual_gap:
            self._gap = min(_GROWTH * self._gap, self._usual_gap)
        elif not self._is_settled:
            self._gap = self._usual_gap = _BACKOFF * self._usual_gap
        self._steps_left = self._gap * max(steps, _AUDIT_STEPS)
