"""Where parameters come from: the document's ranges, or the user's own samples."""

import numpy as np

from lisco_core.problems.nlp import Nlp
from lisco_core.solving.kernels.tape import Array
from lisco_core.training.options import sampling_box

HELD_OUT = 1000


class Source:
    """Draws parameters for training, and keeps others back for the report."""

    def __init__(self, nlp: Nlp, samples: Array | None, seed: int) -> None:
        self._random = np.random.default_rng([seed, 0])
        apart = np.random.default_rng([seed, 1])
        self.samples = None
        if samples is None:
            self.lower, self.upper = sampling_box(nlp)
            self.held_out = apart.uniform(self.lower, self.upper, (HELD_OUT, len(self.lower)))
        else:
            self.lower, self.upper = samples.min(axis=0), samples.max(axis=0)
            distinct = apart.permutation(np.unique(samples, axis=0))  # or a repeat could be on both sides
            count = min(max(len(distinct) // 5, 1), HELD_OUT)
            self.held_out, self.samples = (
                distinct[:count],
                distinct[count:] if len(distinct) > 1 else distinct,
            )

    def draw(self, count: int) -> Array:
        if self.samples is not None:
            return self.samples[self._random.integers(len(self.samples), size=count)]
        return self._random.uniform(self.lower, self.upper, (count, len(self.lower)))
