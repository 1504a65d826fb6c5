"""Checkpoints that releases wrote still resume. Add to ``released/``; never remake what is there."""

from pathlib import Path

import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

from lisco_core.training.options import TrainingOptions
from lisco_core.training.run import train


@pytest.mark.parametrize("version", [1, 2])
def test_run_goes_on_with_the_weights_that_it_had(solver, version):
    data, progress = (Path(__file__).parent / "released" / f"checkpoint-{version}.safetensors").read_bytes(), []
    saved = safetensors.numpy.load(data)
    step = int(saved["counters"][1])
    model = train(solver.nlp, TrainingOptions(steps=step), checkpoint=data, on_progress=progress.append).model
    assert progress[0].step == step > 200
    assert model.report.routes["learned"].certified >= 0.9
    *_, outer, linear_term = model.layers()[0]
    assert_array_equal(outer, saved["weights.step.outer"])
    slope = saved["weights.predictor.slope"]
    assert_allclose(linear_term, saved["weights.predictor.outer"] @ slope if version == 1 else slope)
