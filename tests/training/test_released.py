"""Checkpoints that releases wrote still resume. Add to ``released/``; never remake what is there."""

from pathlib import Path

import pytest

from lisco_core.training.checkpoint import read_checkpoint
from lisco_core.training.options import TrainingOptions
from lisco_core.training.run import train


@pytest.mark.parametrize("version", [1, 2])
def test_run_goes_on_with_the_weights_that_it_had(solver, version):
    data, progress = (Path(__file__).parent / "released" / f"checkpoint-{version}.safetensors").read_bytes(), []
    step = read_checkpoint(data).step
    report = train(solver.nlp, TrainingOptions(steps=step), checkpoint=data, on_progress=progress.append).model.report
    assert progress[0].step == step > 200
    assert report.routes["learned"].certified >= 0.9
    assert report.routes["learned"].median_steps <= 6
