import pytest
import torch

import lisco_core
from lisco_core.training.calibration import calibrate
from lisco_core.training.learner import Learner
from lisco_core.training.options import TrainingOptions
from lisco_core.training.sampling import Source
from tests.support.problems import MIXED


@pytest.fixture(scope="package")
def solver():
    return lisco_core.load(MIXED)


@pytest.fixture(scope="package")
def make_learner(solver):
    source = Source(solver.nlp, None, 0)
    calibration = calibrate(solver, source, 1, float("inf"), lambda: None)

    def make(recipe="default", predictor=True, **hyperparameters):
        torch.manual_seed(0)
        small = {"batch_size": 16, "predictor_width": 24, "solver_width": 40}
        options = TrainingOptions(recipe=recipe, predictor=predictor, hyperparameters=small | hyperparameters)
        return Learner(solver.kkt, calibration, source, options, torch.device("cpu"))

    return make
