"""The points at which a model's stored factors are made: the centres of clusters of answers."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2

from lisco_core.arrays import Array, Integers
from lisco_core.solving.factors import LEAST_ACTIVITY, StoredFactors
from lisco_core.training.data.calibration import Calibration
from lisco_core.training.data.dataset import Dataset

_MOST_ANSWERS, _FEWEST_IN_CLUSTER = 4096, 8
_FROM_ALL = 0.1  # of a cluster's activities: a row that binds elsewhere may bind here too
_COMPLIANCE = 1e-4, 1e4  # beyond these a row is all but implied by others, or all but free
_MOST_ENTRIES = 2_000_000  # in all the factors together


def affordable(answers: Dataset, kept: Integers, most: int, operations: float) -> int:
    """How many factors fit the memory, the answers, and that many operations on their compliances."""
    kkt = answers.kkt
    entries = kkt.factor_entries
    each = 4 * entries * max(len(kept) - kkt.first_lam, 10)
    return max(1, int(min(most, _MOST_ENTRIES / entries, len(answers) / _FEWEST_IN_CLUSTER, operations / each)))


def place_factors(
    answers: Dataset, calibration: Calibration, gain: Array, count: int, operations: float
) -> dict[str, NDArray[Any]]:
    """The model's ``factor_`` arrays, for at most ``count`` factors."""
    kkt, kept, unit = answers.kkt, calibration.kept, calibration.z_unit
    rows = answers.spread(_MOST_ANSWERS)
    p, values = answers.p[rows], answers.values[np.ix_(rows, kept)]
    with warnings.catch_warnings(action="ignore"):  # about clusters that stay empty
        labels = kmeans2((p - p[0]) * gain, count, minit="points", seed=0)[1] if count > 1 else np.zeros(len(p), int)
    binds = values[:, kkt.first_lam :] > 0
    values[:, kkt.first_lam :].clip(min=0, out=values[:, kkt.first_lam :])
    overall = binds.mean(axis=0)
    # Each compliance takes a substitution. If not all can be had, those of rows that bind go first.
    measured = np.argsort(-overall, kind="stable")[: int(operations / (4 * kkt.factor_entries))]

    stored, found = StoredFactors(kkt, unit, float(calibration.objective_factor), kept), []
    for k, label in enumerate(np.unique(labels)):
        members = labels == label
        z = (values[members].mean(axis=0, dtype=float) + answers.origin[kept]) / unit[kept]
        activity = (1 - _FROM_ALL) * binds[members].mean(axis=0) + _FROM_ALL * overall
        activity = activity.clip(LEAST_ACTIVITY, 1 - LEAST_ACTIVITY)
        stored.add(z, p[members].mean(axis=0), activity)
        found.append((p[members].mean(axis=0), z, activity, _compliance(stored, k, activity, measured)))
    names = "factor_p", "factor_z", "factor_activity", "factor_compliance"
    return dict(zip(names, map(np.array, zip(*found, strict=True)), strict=True))


def _compliance(stored: StoredFactors, which: int, activity: Array, measured: Integers) -> Array:
    """m of each row, from the diagonal of the factor's inverse, which is −1 / (m + (1 − a) / a)."""
    size, compliance = len(stored.kept), np.ones(len(activity))
    for rows in np.array_split(measured, 1 + len(measured) // 64):
        places = np.arange(len(rows)), size - len(activity) + rows
        unit_vectors = np.zeros((len(rows), size))
        unit_vectors[places] = 1
        diagonal = stored.solve(np.full(len(rows), which), unit_vectors)[places]
        with np.errstate(all="ignore"):
            compliance[rows] = -1 / diagonal - (1 - activity[rows]) / activity[rows]
    return np.nan_to_num(compliance, nan=1.0).clip(*_COMPLIANCE)
