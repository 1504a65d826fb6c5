"""A whole training run: calibrate, train the predictor, train the solver, evaluate."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import NamedTuple

import torch
from torch import Tensor

from lisco_core.errors import TrainingError
from lisco_core.limits import Limits
from lisco_core.problems.nlp import Nlp
from lisco_core.solving import Model, Solver
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.report import Report
from lisco_core.solving.request import DEFAULT_TOLERANCE
from lisco_core.training.calibration import calibrate
from lisco_core.training.checkpoint import Checkpoint, read_checkpoint
from lisco_core.training.evaluation import evaluate, run_compiled
from lisco_core.training.learner import Learner
from lisco_core.training.optimizers import make_optimizer
from lisco_core.training.options import DEFAULT_BUDGET_S, TrainingOptions, check_trainable
from lisco_core.training.progress import Phase, Progress
from lisco_core.training.sampling import Source

_CALIBRATION_SHARE, _EVALUATION_SHARE = 0.04, 0.04  # of the budget, at most
_MOST_EVALUATION_S = 20.0
_WARM_UP_STEPS = 100
_REPORT_EVERY_S = 0.5


class TrainingResult(NamedTuple):
    model: Model
    held_out: Array  # the feasible ones


def train(
    nlp: Nlp,
    options: TrainingOptions | None = None,
    *,
    samples: Array | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_checkpoint: Callable[[bytes], None] | None = None,
    checkpoint: bytes | None = None,
    checkpoint_every_s: float = 10.0,
) -> TrainingResult:
    """Train a model for ``nlp``, on ``samples`` (one flat parameter vector per row) or else on its ranges.

    An exception from a callback ends the run. Give the bytes of a checkpoint, with the same other arguments, to
    go on from there.
    """
    options = options or TrainingOptions()
    check_trainable(nlp, samples, Limits())
    device = _device(options.device)
    solver = Solver(nlp)
    saved = read_checkpoint(checkpoint) if checkpoint else None
    with _torch_settings(options.seed + (saved.step if saved else 0), device):
        run = _Run(solver, options, Source(nlp, samples, options.seed), saved, on_progress)
        try:
            return run.finish(device, on_checkpoint, checkpoint_every_s)
        except torch.OutOfMemoryError:
            raise TrainingError("The GPU ran out of memory. Lower `batch_size` or the networks' widths.") from None


def _device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise TrainingError("`device` is cuda, but torch finds no GPU on this machine. Use auto or cpu.")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


@contextmanager
def _torch_settings(seed: int, device: torch.device) -> Iterator[None]:
    """One thread, since the matrices are too small for more, and so that a seed gives one result."""
    threads = torch.get_num_threads()
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        try:
            yield
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(threads)


class _Run:
    def __init__(
        self,
        solver: Solver,
        options: TrainingOptions,
        source: Source,
        saved: Checkpoint | None,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        self.solver, self.options, self.source, self.saved = solver, options, source, saved
        self.budget = options.time_budget_s or (math.inf if options.steps else DEFAULT_BUDGET_S)
        self.steps = options.steps or math.inf
        self.began = time.monotonic() - (saved.elapsed_s if saved else 0)
        self.step, self.fraction = (saved.step, saved.fraction) if saved else (0, 0.0)
        self.predictor_done = bool(saved and saved.predictor_done)
        self.phase: Phase = "calibrating"
        self.loss: Tensor | None = None
        self.certified: float | None = None
        self._on_progress, self._next_report = on_progress, 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def enter(self, phase: Phase) -> None:
        self.phase, self._next_report = phase, 0.0
        self.tick()

    def tick(self) -> None:
        if self._on_progress is None or self.elapsed < self._next_report:
            return
        elapsed, loss = self.elapsed, math.nan if self.loss is None else float(self.loss)
        self._next_report = elapsed + _REPORT_EVERY_S
        done = min(max(elapsed / self.budget, 0.99 * self.step / self.steps), 1.0)
        self._on_progress(
            Progress(
                phase=self.phase,
                step=self.step,
                fraction=done,
                elapsed_s=elapsed,
                time_left_s=elapsed * (1 - done) / done if done else None,
                loss=loss if math.isfinite(loss) else None,
                certified=self.certified,
            )
        )

    def finish(
        self, device: torch.device, on_checkpoint: Callable[[bytes], None] | None, every_s: float
    ) -> TrainingResult:
        self.enter("calibrating")
        # An optimiser step takes about as long as five million operations of the survey.
        work = _CALIBRATION_SHARE * 5e6 * self.steps
        self.calibration = (
            self.saved.calibration
            if self.saved
            else calibrate(self.solver, self.source, work, _CALIBRATION_SHARE * self.budget, self.tick)
        )
        self.learner = Learner(self.solver.kkt, self.calibration, self.source, self.options, device)
        if self.saved:
            self.learner.load_state_dict({name: torch.tensor(array) for name, array in self.saved.weights.items()})
        # Made before the phases' clock starts, since torch's first optimiser takes seconds to import.
        self.optimizers = {network: make_optimizer(network, self.learner.recipe) for network in self.learner.children()}
        evaluation_s = min(_EVALUATION_SHARE * self.budget, _MOST_EVALUATION_S, 0.5 + 2e-4 * self.steps)

        next_save = self.elapsed + every_s
        for _ in self._optimise(self.budget - evaluation_s):
            self.tick()
            if on_checkpoint and self.elapsed >= next_save:
                on_checkpoint(self._checkpoint().to_bytes())
                next_save = self.elapsed + every_s
        if not all(weight.isfinite().all() for weight in self.learner.parameters()):
            raise TrainingError("The networks' weights overflowed. Lower `learning_rate`.")

        self.enter("evaluating")
        result = evaluate(self.solver.with_model(self.learner.export()), self.source.held_out, evaluation_s, self.tick)
        report = Report(
            recipe=self.options.recipe,
            seed=self.options.seed,
            device=device.type,
            steps=self.step,
            training_time_s=self.elapsed,
            hyperparameters=asdict(self.learner.recipe) | {"predictor": self.options.predictor},
            tolerance=DEFAULT_TOLERANCE,
            held_out=result.drawn,
            infeasible=1 - len(result.feasible) / result.drawn,
            routes=result.routes,
            auto_learned_steps=result.model.settings.auto_learned_steps,
            auto_second_start=result.model.settings.auto_second_start,
            warnings=result.warnings,
        )
        return TrainingResult(result.model.changed(report=report), result.feasible)

    def _checkpoint(self) -> Checkpoint:
        weights = {name: tensor.cpu().numpy() for name, tensor in self.learner.state_dict().items()}
        return Checkpoint(self.calibration, weights, self.step, self.elapsed, self.fraction, self.predictor_done)

    def _optimise(self, until_s: float) -> Iterator[None]:
        """Both phases, yielding after each optimiser step. ``fraction`` goes from 0 to 1 over them."""
        learner, started, resumed_at = self.learner, self.elapsed, self.fraction
        seconds = max(until_s - started, 0.25 * self.budget)  # however slow calibration was, train a little

        def advance() -> None:
            self.step += 1
            by_time = resumed_at + (1 - resumed_at) * (self.elapsed - started) / seconds
            self.fraction = max(by_time, self.step / self.steps)

        share = learner.recipe.predictor_share if learner.predictor else 0.0
        if not self.predictor_done:
            if learner.predictor:
                self.enter("predictor")
                for _ in self._descend(learner.predictor, learner.predictor_loop(), 0.0, share):
                    advance()
                    yield
            learner.fit_preconditioner()
            self.predictor_done = True
        self.enter("solver")
        next_check = 0.0
        for _ in self._descend(learner.step, learner.solver_loop(), share, 1.0):
            advance()
            if self._on_progress and self.elapsed >= next_check:
                before, current = self.elapsed, self.solver.with_model(learner.export())
                self.certified = float(
                    run_compiled(current, self.calibration.validation, "learned", 50).certified.mean()
                )
                next_check = self.elapsed + max(100 * (self.elapsed - before), _REPORT_EVERY_S)
            yield

    def _descend(
        self, network: torch.nn.Module, backward: Callable[[], Tensor], begin: float, end: float
    ) -> Iterator[None]:
        """The paper keeps the rate constant. The default warms it up, lowers it to zero, and clips gradients."""
        recipe, weights = self.learner.recipe, list(network.parameters())
        rate, optimizer = recipe.learning_rate, self.optimizers[network]
        count = 0
        while self.fraction < end:
            count += 1
            network.zero_grad()
            self.loss = backward()
            if not self.learner.paper:
                left = min((end - self.fraction) / (end - begin), 1.0)
                optimizer.param_groups[0]["lr"] = rate * min(count / _WARM_UP_STEPS, 1.0) * left
                torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
            for weight in weights:
                assert weight.grad is not None
                weight.grad.nan_to_num_(0, 0, 0)
            optimizer.step()
            yield
