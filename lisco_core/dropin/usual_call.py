"""The call that a control loop makes again and again: the limits of the one before, but for values that it pins.

All that goes in is one vector, and so is all that comes out. Each is mapped to the core's by one table of indices.
"""

import math
from typing import Any, cast

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import HEAD, Column
from lisco_core.dropin.attempts import Built
from lisco_core.dropin.outcome import Evaluator
from lisco_core.problems.document import NO_BOUND
from lisco_core.solving import Answer
from lisco_core.solving.engine import judging
from lisco_core.solving.lazy_answer import RowAnswer, certificate_of
from lisco_core.solving.routes import UNTOUCHED

_ERROR = int(Column.KKT_ERROR)


class UsualCall:
    """For a ``Built`` whose rows are each one of the call's. ``arguments`` are those of a call that it took."""

    def __init__(self, built: Built, evaluator: Evaluator, arguments: list[Array], aim: float) -> None:
        self.built, self._evaluator, self._aim = built, evaluator, aim
        encoding, engine, kkt = built.encoding, built.solver.engine, built.solver.kkt
        numbers, ends = np.concatenate(arguments), np.cumsum([len(each) for each in arguments])
        x0, p, lbx, ubx, lbg, ubg, lam_x, lam_g = np.split(np.arange(len(numbers)), ends[:-1])
        low, high, pinned = np.r_[lbg, lbx], np.r_[ubg, ubx], encoding.moving_rows
        self._size = numbers.nbytes
        self._limits, self._limits_at = numbers[ends[1] : ends[5]].copy(), int(8 * ends[1])  # positions are in bytes
        self._p, self._pinned = np.r_[p, high[pinned]], np.array([low[pinned], high[pinned]]) - ends[1]
        self._pinned_x = pinned[pinned >= len(lbg)] - len(lbg)
        self._no_multipliers = bytes(8 * len(low))

        # For each of the document's multipliers, the call's row. A pinned variable's bounds have none there.
        rows, signed = np.r_[encoding.kept_rows, pinned, len(lbg) + np.arange(len(x0))], kkt.nlp.rows
        self._to_z = np.r_[x0, np.r_[lam_g, lam_x][rows[signed.dual]]]
        self._z_factor = np.r_[np.ones(kkt.nw), encoding.scale * signed.sign]
        self._least_z = np.repeat([-np.inf, 0], [kkt.first_lam, kkt.nz - kkt.first_lam])
        places = np.zeros(len(low), int)
        places[rows[kkt.constraint_count :]] = engine.dual.stop - kkt.nw + np.arange(kkt.nw)
        places[rows[: kkt.constraint_count]] = engine.dual.start + np.arange(kkt.constraint_count)
        self._from_row = np.r_[engine.w.start + x0, places, engine.p.start + np.arange(len(p))]
        self._divisors = np.r_[np.ones(len(x0)), np.where(places, encoding.scale, np.inf), np.ones(len(p))]
        self._divides = bool((self._divisors != 1).any())

    def read(self, arguments: Any) -> tuple[Array, Array | None] | None:
        """p and the start, as ``Built.start`` would give it. None if the call is not a usual one."""
        if None in arguments or len(data := b"".join(arguments)) != self._size:
            return None
        numbers: Any = np.frombuffer(data)
        p, built = numbers.take(self._p), self.built
        if count := self._pinned.shape[1]:
            self._limits[self._pinned] = p[-count:]
        if not (data.startswith(self._limits.data, self._limits_at) and p.dot(p) < NO_BOUND**2):
            return None
        has_none = data.endswith(self._no_multipliers)
        if built.last_x and data.startswith(built.last_x) and (has_none or data.endswith(built.last_multipliers)):
            return p, built.last_point
        z, multipliers = numbers.take(self._to_z), numbers[-len(self._no_multipliers) // 8 :]
        if not math.isfinite(z.dot(z) + (0 if has_none else multipliers.dot(multipliers))):
            return None
        if has_none:
            return p, None if built.is_guess(z[: built.solver.kkt.nw]) else z
        z *= self._z_factor
        return p, np.maximum(z, self._least_z, out=z)

    def finish(self, answer: Answer, p: Array) -> bool:
        """Leave the call's results in the evaluator, unless the answer needs more work."""
        solved, evaluator = cast(RowAnswer, answer), self._evaluator
        if answer.status != "solved" or solved.row.item(_ERROR) > self._aim:
            return False
        if len(self._pinned_x) and not self._pin(solved, p[-len(self._pinned_x) :]):
            return False
        solved.row.take(self._from_row, out=evaluator.point, mode="clip")
        if self._divides:
            evaluator.point /= self._divisors
        evaluator.evaluate()
        answer.objective = self.built.encoding.scale * evaluator.values.item(0)
        return True

    def _pin(self, answer: RowAnswer, values: Array) -> bool:
        """The document pins by constraints, which an answer may miss by the tolerance. Returns if it stays solved."""
        if answer.z.take(self._pinned_x).tobytes() == values.tobytes():
            return True
        z, engine, before = answer.z.copy(), self.built.solver.untrained, answer.certificate
        z[self._pinned_x] = values
        head = engine.solve(answer.row[engine.p], z, judging(before.tolerance, UNTOUCHED))[:HEAD].tolist()
        if holds := head[0] == 1 and head[_ERROR] <= self._aim:
            answer.z[self._pinned_x] = values
            answer.certificate = certificate_of(head, before.tolerance)
            answer.certificate.second_order = before.second_order
        return holds
