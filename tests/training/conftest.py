import pytest
import torch

import lisco_core
from lisco_core.training.learner import Learner
from lisco_core.training.options import TrainingOptions
from lisco_core.training.recipes import choose_recipe
from lisco_core.training.step.factor_points import place_factors
from tests.support.problems import MIXED
from tests.training.helpers import calibrated


@pytest.fixture(scope="package")
def solver():
    return lisco_core.load(MIXED)


@pytest.fixture(scope="package")
def make_learner(solver):
    source, collector, calibration = calibrated(solver)

    def make(recipe="default", predictor=True, **hyperparameters):
        torch.manual_seed(0)
        small = {"batch_size": 16, "predictor_width": 24, "solver_width": 40}
        options = TrainingOptions(recipe=recipe, predictor=predictor, hyperparameters=small | hyperparameters)
        chosen = choose_recipe(options, len(calibration.kept), solver.kkt.np, 100)
        learner = Learner(solver.kkt, calibration, source, options, chosen, torch.device("cpu"))
        if predictor and recipe == "default":
            learner.fit(collector.answers)
        if chosen.factors:
            learner.stored |= place_factors(collector.answers, calibration, source.gain, chosen.factors, 1e9)
        return learner

    return make
