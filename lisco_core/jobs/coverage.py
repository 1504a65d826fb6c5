"""What a job on traffic trains on and is judged on: the requests, and all that the version covers already."""

from typing import NamedTuple

import numpy as np

from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.solving import Model

FEWEST_SAMPLES = 20

_MOST_ROWS, _MOST_NUMBERS = 10_000, 2_000_000  # of each half
_MOST_HELD_OUT = 300
_SPREAD = 0.15  # of the difference between two requests, by which a variant moves from a third
_MARGIN = 0.1  # of the traffic's width, since the sample lacks the most extreme requests
_STRAY = 10  # widths beyond everything else, where a request is a mistake and would ruin the units


class Coverage(NamedTuple):
    samples: Vector
    held_out_traffic: Vector
    held_out_covered: Vector

    def stamp(self, model: Model) -> Model:
        """The model with the range of all the samples, of which training may have drawn only a part."""
        lower = np.minimum(model.arrays["p_lower"], self.samples.min(axis=0))
        upper = np.maximum(model.arrays["p_upper"], self.samples.max(axis=0))
        return Model(model.settings, model.arrays | {"p_lower": lower, "p_upper": upper})


def plan_coverage(nlp: Nlp, model: Model | None, traffic: Vector, given: Vector | None, seed: int) -> Coverage:
    """Half the samples are requests and variants of them. The others are what ``model`` covers, and those ``given``."""
    random = np.random.default_rng([seed, 2])
    count = max(min(_MOST_ROWS, _MOST_NUMBERS // traffic.shape[1]), len(traffic))
    covered, edges = _covered(nlp, model, count, random)
    if given is not None:
        covered = np.vstack([covered, given])
    held_out_covered, covered = _split(covered, random)
    known = np.vstack([covered, held_out_covered, edges])

    low, high = np.quantile(traffic, [0.02, 0.98], axis=0, method="nearest")
    low, high = np.minimum(low, known.min(axis=0, initial=np.inf)), np.maximum(high, known.max(axis=0, initial=-np.inf))
    reach = _STRAY * np.maximum(high - low, np.maximum(abs(low), abs(high))) + (high == low)
    plausible = ((traffic >= low - reach) & (traffic <= high + reach)).all(axis=1)
    traffic = traffic[plausible] if plausible.sum() >= FEWEST_SAMPLES // 2 else traffic

    # The range grows only on the sides where requests have left it.
    low, high = traffic.min(axis=0), traffic.max(axis=0)
    margin = _MARGIN * (high - low)
    old_low, old_high = known.min(axis=0, initial=np.inf), known.max(axis=0, initial=-np.inf)
    low, high = np.where(low < old_low, low - margin, old_low), np.where(high > old_high, high + margin, old_high)
    held_out, requests = _split(traffic, random)
    variants = _variants(requests, count, random).clip(low, high)
    return Coverage(np.vstack([requests, variants, covered, edges, low, high]), held_out, held_out_covered)


def _covered(nlp: Nlp, model: Model | None, count: int, random: np.random.Generator) -> tuple[Vector, Vector]:
    """Points spread over what the version was made for, and the two corners of its range."""
    box = np.array(nlp.sampling_box)
    edges = box if model is None else np.array([model.arrays["p_lower"], model.arrays["p_upper"]])
    if not np.isfinite(edges).all():
        return edges[:0], edges[:0]
    if model is None or len(starts := model.arrays.get("start_p", ())) < FEWEST_SAMPLES or np.array_equal(edges, box):
        return random.uniform(edges[0], edges[1], (count, edges.shape[1])), edges
    # Trained on samples, which fill only a part of their box.
    points = _variants(np.asarray(starts, float), count, random).clip(*edges)
    if (edges[0] <= box[0]).all() and (box[1] <= edges[1]).all():
        points[::2] = random.uniform(box[0], box[1], points[::2].shape)
    return points, edges


def _variants(points: Vector, count: int, random: np.random.Generator) -> Vector:
    """Points near these. Moving along their differences keeps every linear relation that they share."""
    base, one, other = points[random.integers(len(points), size=(3, count))]
    return base + _SPREAD * random.standard_normal((count, 1)) * (one - other)


def _split(points: Vector, random: np.random.Generator) -> tuple[Vector, Vector]:
    shuffled, count = random.permutation(points), min(len(points) // 5, _MOST_HELD_OUT)
    return shuffled[:count], shuffled[count:]
