"""A run's state between two steps, as safetensors.

The optimiser's moments and the batch in flight are left out: they are the larger part, and a hundred steps
rebuild them.
"""

from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from lisco_core.training.calibration import Calibration

FORMAT_VERSION = 1


class Checkpoint(NamedTuple):
    calibration: Calibration
    weights: dict[str, NDArray[Any]]
    step: int
    elapsed_s: float
    fraction: float  # of the optimiser's share of the run
    predictor_done: bool

    def to_bytes(self) -> bytes:
        arrays = {f"calibration.{name}": array for name, array in asdict(self.calibration).items()}
        arrays |= {f"weights.{name}": array for name, array in self.weights.items()}
        arrays["counters"] = np.array([FORMAT_VERSION, *self[2:]], float)
        return safetensors.numpy.save({name: np.array(array, order="C") for name, array in arrays.items()})


def read_checkpoint(data: bytes) -> Checkpoint | None:
    """None if it is damaged or of another format. The run then starts again, which loses only time."""
    try:
        arrays = safetensors.numpy.load(data)
        version, step, elapsed, fraction, predictor_done = arrays["counters"].tolist()
        calibration = Calibration(**{f.name: arrays[f"calibration.{f.name}"] for f in fields(Calibration)})
    except (safetensors.SafetensorError, KeyError, ValueError):
        return None
    if version != FORMAT_VERSION:
        return None
    weights = {name.removeprefix("weights."): array for name, array in arrays.items() if name.startswith("weights.")}
    return Checkpoint(calibration, weights, int(step), elapsed, fraction, bool(predictor_done))
