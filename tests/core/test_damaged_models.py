"""A bundle's model is refused, or harmless. The core checks no index, so this matters most under the sanitizers."""

import json
from pathlib import Path

import numpy as np
import pytest

import lisco_core
from lisco_core import LiscoError
from lisco_core.solving import Model
from lisco_core.solving.archive import open_bundle, write_bundle
from tests.support.problems import mixed_points
from tests.support.stages import with_gates

RELEASED = Path(__file__).parents[1] / "registry" / "released"
COUNTS = "predictor_layers", "step_layers", "gated_layers", "factors", "memory", "auto_learned_steps"
SCALARS = "objective_factor", "epsilon", "rho", "gamma", "clip"
KINDS = "given", "predictor", "nearest", "learned", "semismooth", "warm", "interior"
EXTREMES = 0, -1, 1, 7, 1e-300, 1e30, 1e300, -1e300, 2**31, np.inf, np.nan


def pick(random, choices):
    return choices[random.integers(len(choices))]


def damaged_array(random, array):
    axis, kind = random.integers(array.ndim), random.integers(7)
    if kind == 0:
        return array.take(np.arange(pick(random, [0, 1, max(array.shape[axis] - 1, 0)])), axis, mode="wrap")
    if kind == 1:
        return np.concatenate([array, array], axis)
    if kind == 2:
        return pick(random, [array.T, array.ravel(), array[None], array[::-1]])
    if kind == 3:
        return array.astype(pick(random, [np.int8, np.int64, np.uint32, np.float16, np.float64, bool]))
    share = 1 if kind == 4 else 0.2
    return np.where(random.random(array.shape) < share, pick(random, EXTREMES), array).astype(array.dtype)


def random_route(random):
    settings = 0, 1, 3, 0.03, 2000, 100_000
    kinds = [pick(random, KINDS[1:3]), *(pick(random, KINDS) for _ in range(pick(random, [0, 1, 1, 2, 3, 45])))]
    return [[kind, pick(random, [0, 1, 5, 40]), pick(random, settings)] for kind in kinds]


def damaged(random, model):
    settings, arrays = json.loads(json.dumps(model.to_parts()[0])), dict(model.arrays)
    for _ in range(pick(random, [1, 1, 2])):
        name, kind = pick(random, sorted(arrays)), random.integers(10)
        if kind == 0:
            del arrays[name]
        elif kind == 1:
            settings[pick(random, COUNTS)] = pick(random, [0, 1, 2, 3, 32, 10_000])
        elif kind == 2:
            settings[pick(random, SCALARS)] = pick(random, EXTREMES)
        elif kind <= 4:
            settings |= {"route": random_route(random)} if kind == 3 else {"rivals": [random_route(random)]}
        elif arrays[name].size:
            arrays[name] = np.ascontiguousarray(damaged_array(random, arrays[name]))
    return Model.from_parts(settings, arrays)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("sample", ["network", "factor", "factor and network"])
def test_a_damaged_model_is_refused_or_its_certificates_hold(sample):
    sound = lisco_core.load(RELEASED / f"mixed-{1 if sample == 'network' else 2}.lisco")
    sound = with_gates(sound) if sample == "factor and network" else sound
    random, points, refused, solved = np.random.default_rng(len(sample)), mixed_points(3), 0, 0
    for _ in range(150):
        try:
            solver = sound.with_model(open_bundle(write_bundle(sound.document, damaged(random, sound.model)), None)[1])
        except LiscoError:
            refused += 1
            continue
        for method in ("auto", "learned") if solver.model.settings.has_learned_step else ("auto",):
            answers = solver.solve_batch(points, method=method, max_iterations=60, threads=1)
            traced = solver.solve(points[0], method=method, max_iterations=60, trace=True)
            for p, answer in zip([*points, points[0]], [*answers, traced], strict=True):
                if answer.status == "solved":
                    solved += 1
                    assert sound.verify(p, answer.primal, answer.dual).certified
    assert refused > 30 and solved > 100
