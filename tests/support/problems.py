"""Small problems for tests of solving and training."""

from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).parents[3] / "shared" / "data"

# Every kind of row: an equality, one- and two-sided constraints, a parameter as a limit, bounds, a fixed variable.
MIXED = {
    "name": "mixed",
    "variables": {
        "x": {"shape": [3], "lower": [-2, None, 0], "upper": [2, 1.5, None], "initial": 0.5},
        "fixed": {"lower": 0.3, "upper": 0.3},
    },
    "parameters": {"target": {"shape": [3], "lower": -1, "upper": 2}, "room": {"lower": 1, "upper": 3}},
    "minimize": "sumsqr(x - target) + 0.2 * sin(x[0] * x[1]) + fixed * x[2]",
    "constraints": {
        "link": "x[0] + 0.1 * x[1]**2 == x[2] - 0.5",
        "ball": "sumsqr(x) <= room",
        "band": "-0.5 <= x[0] - x[1] <= 0.4 * room",
    },
}


def mixed_points(count, seed=0):
    """Flat parameters of MIXED: room, then target."""
    return np.random.default_rng(seed).uniform([1, -1, -1, -1], [3, 2, 2, 2], (count, 4))


def reference(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public reference data {name} is missing")
    return np.load(DATA / name)
