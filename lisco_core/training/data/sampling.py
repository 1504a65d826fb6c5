"""Where parameters come from: the document's ranges, or the user's own samples."""

import numpy as np

from lisco_core.arrays import Array, Mask
from lisco_core.problems.nlp import Nlp
from lisco_core.training.data.dataset import nearest_rows

HELD_OUT = 1000
_NEIGHBOURS_AMONG = 256


def among(rows: Array, others: Array) -> Mask:
    known = {row.tobytes() for row in others}
    return np.array([row.tobytes() in known for row in rows], bool)


class ParameterSource:
    """Draws parameters for training, and keeps others back for the report."""

    def __init__(self, nlp: Nlp, samples: Array | None, seed: int, resumed_at: int = 0) -> None:
        self._random, self._used = np.random.default_rng([seed, 0, resumed_at]), 0
        apart = np.random.default_rng([seed, 1])
        self.samples = None
        if samples is None:
            self.lower, self.upper = nlp.sampling_box
            self.held_out = apart.uniform(self.lower, self.upper, (HELD_OUT, len(self.lower)))
        else:
            self.lower, self.upper = samples.min(axis=0), samples.max(axis=0)
            distinct = apart.permutation(np.unique(samples, axis=0))  # or a repeat could be on both sides
            count = min(max(len(distinct) // 5, 1), HELD_OUT)
            self.held_out, self.samples = (
                distinct[:count],
                distinct[count:] if len(distinct) > 1 else distinct,
            )
        half = (self.upper - self.lower) / 2
        self.center, self.gain = self.lower + half, np.divide(1, half, out=np.zeros_like(half), where=half > 0)

    def keep_back(self, points: Array) -> None:
        """Draw none of these samples, unless no others are left."""
        if self.samples is not None and (others := ~among(self.samples, points)).any():
            self.samples = self.samples[others]

    def draw(self, count: int) -> Array:
        """New parameters. Samples come once each, and after them points on lines between near ones."""
        if self.samples is None:
            return self._random.uniform(self.lower, self.upper, (count, len(self.lower)))
        unused = self.samples[self._used : self._used + count]
        self._used += len(unused)
        return np.concatenate([unused, self._blends(self.samples, count - len(unused))])

    def _blends(self, samples: Array, count: int) -> Array:
        order = self._random.permutation(len(samples))
        split = min(_NEIGHBOURS_AMONG, len(samples) // 2)
        others, points = samples[order[: max(split, 1)]], samples[self._random.choice(order[split:], count)]
        near = others[nearest_rows((others - self.center) * self.gain, (points - self.center) * self.gain)]
        return (points + self._random.uniform(-0.3, 1, (count, 1)) * (near - points)).clip(self.lower, self.upper)
