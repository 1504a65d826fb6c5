"""What a run does with its budget between calibration and evaluation.

The default recipe alternates collecting answers with fitting the predictor to them, and then trains the learned step
on the KKT loss. It gives more to collecting when the fit lacks answers, and takes the step's share back for the
predictor when a trial shows that training the step does not pay.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lisco_core.errors import TrainingError
from lisco_core.results.report import FEWEST_POINTS
from lisco_core.solving import Solver, routes
from lisco_core.training.budget import TimeSlice
from lisco_core.training.data.collecting import Collector
from lisco_core.training.evaluate.measuring import Outcomes, run_route
from lisco_core.training.learner import Learner
from lisco_core.training.optimizers import make_optimizer
from lisco_core.training.progress import Tracker
from lisco_core.training.step import factor_points
from lisco_core.training.step.network import FactorStep

_WARM_UP_STEPS = 100
_FIRST_FIT = 0.15  # of the predictor's share
_OVERFIT = 1.25
_FEWEST_STEPS = 300  # that fit a predictor at all
_TRIAL, _FEWEST_TRIAL_STEPS = 0.2, 100  # of the step's share; a shorter trial says nothing of a dense step
_HOPELESS = 0.1  # the share certified after the trial
_PROMISING = 0.98  # of the steps that the stored factors take alone
_WORTH_IT = 0.93  # a network, or more factors, must cut the steps to this share to repay their own time
_JUDGED_STEPS = 60
_JUDGING_OPERATIONS = 3e8
_FACTOR_OPERATIONS_PER_S = 2e7  # of the budget


class Schedule:
    """``collector`` is None for the paper's recipe, and for a run that resumes after the predictor is done.

    ``recalibrate`` makes a new learner from the collector's answers and units.
    """

    def __init__(
        self,
        solver: Solver,
        learner: Learner,
        collector: Collector | None,
        recalibrate: Callable[[], Learner],
        tracker: Tracker,
    ) -> None:
        self.solver, self.learner, self.collector, self._recalibrate = solver, learner, collector, recalibrate
        self.budget, self.tracker = tracker.budget, tracker
        self.predictor_done = self.was_improving = False
        self._overfit = np.inf
        self._certified = 0.0  # by learned steps alone, when they were last judged

    @property
    def was_cut_short(self) -> bool:
        return self.budget.step < _FEWEST_STEPS

    def run(self) -> None:
        share = self.learner.recipe.predictor_share
        if not self.predictor_done:
            if predictor := self.learner.predictor:
                self.tracker.enter("predictor")
                if self.learner.paper:
                    self._descend(predictor, self.learner.predictor_loop, self.budget.time_slice(share))
                else:
                    self._fit(0.0 if self.learner.is_fitted else _FIRST_FIT * share)
                    self._collect_and_fit(1 - (1 - share) / (1 - _FIRST_FIT * share), recalibrate=True)
            if self.collector and self.learner.recipe.factors:
                self._place_factors()
            self.learner.fit_preconditioner()
            self.predictor_done = True
        self.tracker.enter("solver")
        self._train_step()
        if not all(weight.isfinite().all() for weight in self.learner.parameters()):
            raise TrainingError("The networks' weights overflowed. Lower `learning_rate`.")

    def _fit(self, share: float) -> None:
        assert self.collector is not None and self.learner.predictor is not None
        time_slice, recipe = self.budget.time_slice(share), self.learner.recipe
        self.learner.store_answers(self.collector.answers)
        if not (time_slice.over and self.learner.is_fitted):
            fit = self.learner.fit(self.collector.answers)
            self._descend(self.learner.predictor, lambda: partial(fit.step, recipe.fit_batch_size), time_slice)
            self._overfit = fit.overfit()

    def _collect_and_fit(self, share: float, recalibrate: bool = False) -> None:
        """The predictor's starts make answers cheap, and of a flat set of solutions they pick a smooth family.

        They are also the starts to choose units by, which can change until the learned step is begun.
        """
        assert self.collector is not None
        old, collecting = self.learner, share * (0.55 if self._overfit > _OVERFIT else 0.25)
        if self.budget.time_slice(1).over:
            return
        if recalibrate:
            self.collector.tune(self.budget.time_slice(0.1 * collecting), old.predict)
        predicts = self.collector.prefers_predictor or not recalibrate  # a later fit has had far more answers
        self.collector.collect(self.budget.time_slice(collecting), old.predict if predicts else None)
        if recalibrate:
            self.learner = self._recalibrate()
            self.learner.take_hidden_layers(old)
        self._fit((share - collecting) / (1 - collecting))

    def _place_factors(self) -> None:
        """One factor, or as many as can be afforded if that saves steps."""
        assert self.collector is not None
        learner, answers, best = self.learner, self.collector.answers, (np.inf, self.learner.stored)
        operations = _FACTOR_OPERATIONS_PER_S * min(self.budget.seconds, 0.02 * self.budget.steps + 10)
        most = factor_points.affordable(answers, self.learner.calibration.kept, learner.recipe.factors, operations)
        counts = [1] if self.budget.timed and self.budget.time_slice(1).over else sorted({1, most})
        for count in counts:
            placed = factor_points.place_factors(
                answers, self.learner.calibration, learner.arrays["p_gain"], count, operations
            )
            learner.stored = learner.stored | placed
            if (steps := self._mean_steps() if len(counts) > 1 else 0.0) < _WORTH_IT * best[0]:
                best = steps, learner.stored
            self.tracker.tick()
        learner.stored = best[1]

    def _judge(self) -> Outcomes:
        engine = self.solver.with_model(self.learner.export()).engine
        count = max(int(_JUDGING_OPERATIONS / (10 * engine.operations)), FEWEST_POINTS)
        outcomes = run_route(engine, routes.learned_alone(_JUDGED_STEPS), self.learner.calibration.validation[:count])
        self._certified = float(outcomes.certified.mean())
        self.tracker.certified = self._certified if outcomes.points >= FEWEST_POINTS else None
        return outcomes

    def _mean_steps(self) -> float:
        """Geometric, so that the usual instance counts as well as a failure."""
        outcomes = self._judge()
        return float(np.exp(np.log1p(np.where(outcomes.certified, outcomes.steps, 2 * _JUDGED_STEPS)).mean()))

    def _train_step(self) -> None:
        learner, step, budget = self.learner, self.learner.step, self.budget
        corrects = isinstance(step, FactorStep)  # its factors work without it, so it has to earn its place
        if corrects and not learner.recipe.gated_layers:
            return self._give_back()
        if budget.time_slice(1).over:
            return None
        bare = self._mean_steps() if corrects and not step.is_used else np.inf
        if not learner.paper:
            self._descend(step, learner.solver_loop, trial := budget.time_slice(_TRIAL), watch=True)
            useless = self._mean_steps() > _PROMISING * bare or self._certified < _HOPELESS
            if useless and (corrects or trial.spent >= _FEWEST_TRIAL_STEPS) and self.collector and learner.predictor:
                return self._give_back()
        before = self._judge().certified.mean() if not budget.time_slice(1).over else 0.0
        self._descend(step, learner.solver_loop, budget.time_slice(1), watch=True)
        if isinstance(step, FactorStep) and self._mean_steps() > _WORTH_IT * bare:
            step.discard()
        self.was_improving = bool(self._judge().certified.mean() > before + 0.03)
        return None

    def _give_back(self) -> None:
        if isinstance(self.learner.step, FactorStep):
            self.learner.step.discard()
        if self.collector and self.learner.predictor:
            self.tracker.enter("predictor")
            self._collect_and_fit(1.0)

    def _descend(
        self,
        network: torch.nn.Module,
        make_loop: Callable[[], Callable[[], Tensor]],
        time_slice: TimeSlice,
        watch: bool = False,
    ) -> None:
        """The paper keeps the rate constant. The default warms it up, lowers it to zero, and clips gradients."""
        if not self.budget.allows_step(time_slice):
            return
        recipe, weights, backward = self.learner.recipe, list(network.parameters()), make_loop()
        optimizer = make_optimizer(network, recipe)
        rates, next_look = [group["lr"] for group in optimizer.param_groups], self.budget.elapsed + 1
        while self.budget.allows_step(time_slice):
            network.zero_grad()
            self.tracker.loss = backward()
            if not self.learner.paper:
                warmth = min((time_slice.spent + 1) / min(_WARM_UP_STEPS, time_slice.steps / 4 + 1), 1.0)
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = rate * warmth * (1 - time_slice.fraction)
                torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
            for weight in weights:
                assert weight.grad is not None
                weight.grad.nan_to_num_(0, 0, 0)
            optimizer.step()
            time_slice.spent += 1
            self.budget.step += 1
            if watch and self.tracker.is_watched and (before := self.budget.elapsed) > next_look:
                self._judge()
                next_look = self.budget.elapsed + max(100 * (self.budget.elapsed - before), 1.0)
            self.tracker.tick()
