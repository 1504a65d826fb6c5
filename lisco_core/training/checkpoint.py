"""A run's state between two steps, as safetensors.

The optimiser's moments and the batch in flight are left out, as a hundred steps rebuild them. So are most of the
answers, which may take hundreds of megabytes.
"""

from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from lisco_core.training.data.calibration import Calibration

FORMAT_VERSION = 2


class Checkpoint(NamedTuple):
    calibration: Calibration
    weights: dict[str, NDArray[Any]]
    step: int
    elapsed_s: float
    predictor_done: bool

    def to_bytes(self) -> bytes:
        arrays = {f"calibration.{name}": array for name, array in asdict(self.calibration).items()}
        arrays |= {f"weights.{name}": array for name, array in self.weights.items()}
        arrays["counters"] = np.array([FORMAT_VERSION, *self[2:]], float)
        return safetensors.numpy.save({name: np.array(array, order="C") for name, array in arrays.items()})


def read_checkpoint(data: bytes) -> Checkpoint | None:
    """None if it is damaged or of a later format. The run then starts again, which loses only time."""
    try:
        arrays = safetensors.numpy.load(data)
        version, step, elapsed, *_, predictor_done = arrays["counters"].tolist()
        calibration = Calibration(**{f.name: arrays[f"calibration.{f.name}"] for f in fields(Calibration)})
    except (safetensors.SafetensorError, KeyError, ValueError):
        return None
    if version not in (1, FORMAT_VERSION):
        return None
    weights = {name.removeprefix("weights."): array for name, array in arrays.items() if name.startswith("weights.")}
    if version == 1 and "predictor.outer" in weights:
        if predictor_done:  # its linear term stood before the basis
            weights["predictor.slope"] = weights["predictor.outer"] @ weights["predictor.slope"]
        else:  # it was half way through the KKT loss, and is now fitted to answers
            weights = {name: array for name, array in weights.items() if not name.startswith("predictor.")}
    return Checkpoint(calibration, weights, int(step), elapsed, bool(predictor_done))
