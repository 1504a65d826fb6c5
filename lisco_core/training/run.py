"""A whole training run: calibrate, train the predictor, train the solver, evaluate."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lisco_core.arrays import Array
from lisco_core.errors import TrainingError
from lisco_core.limits import Limits
from lisco_core.problems.nlp import Nlp
from lisco_core.results.progress import Progress
from lisco_core.solving import Model, Solver
from lisco_core.training.budget import Budget
from lisco_core.training.checkpoint import Checkpoint, read_checkpoint
from lisco_core.training.data.calibration import Calibration, calibrate, calibrate_for_paper
from lisco_core.training.data.collecting import Collector, solve_pilots
from lisco_core.training.data.sampling import ParameterSource, among
from lisco_core.training.device import quickest, usable_devices
from lisco_core.training.evaluate.evaluation import evaluate
from lisco_core.training.evaluate.plain_ipopt import time_ipopt
from lisco_core.training.evaluate.reporting import make_report, with_loop
from lisco_core.training.learner import Learner
from lisco_core.training.loop.calls import Calls
from lisco_core.training.loop.run import begin_loop
from lisco_core.training.options import Recipe, TrainingOptions, check_trainable
from lisco_core.training.progress import Tracker
from lisco_core.training.recipes import choose_recipe, convexifies
from lisco_core.training.schedule import Schedule

_SET_UP_SHARE = 0.08  # of the budget, at most: for building IPOPT, and again for waiting for machine code
_FEWEST_TO_FIT = 500  # answers: with fewer, the nearest one is the better start
_FEWEST_UNTIMED = 30  # held-out points, where there is no time budget to hold


class TrainingResult(NamedTuple):
    model: Model
    held_out: Array  # the feasible ones


def train(
    nlp: Nlp,
    options: TrainingOptions | None = None,
    *,
    samples: Array | None = None,
    logged: Callable[[Solver], Calls] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_checkpoint: Callable[[bytes], None] | None = None,
    checkpoint: bytes | None = None,
    checkpoint_every_s: float = 10.0,
    began: float | None = None,
) -> TrainingResult:
    """Train a model for ``nlp``, on ``samples`` (one flat parameter vector per row) or else on its ranges.

    ``logged`` gives the calls of an ``ordered`` run, which otherwise come from following the samples.
    An exception from a callback ends the run. Give the bytes of a checkpoint, with the same other arguments, to
    go on from there. The budget counts from ``began``, a reading of ``time.monotonic``, or else from now.
    """
    options = options or TrainingOptions()
    saved = read_checkpoint(checkpoint) if checkpoint else None
    spent = (time.monotonic() - began if began else 0.0) + (saved.elapsed_s if saved else 0.0)
    budget = Budget(options, spent, saved.step if saved else 0)
    check_trainable(nlp, samples, Limits(), options.ordered)
    convexify, devices = convexifies(options, int(nlp.w.numel())), usable_devices(options.device)
    tracker = Tracker(budget, on_progress)
    tracker.enter("calibrating")
    solver, source = Solver(nlp), ParameterSource(nlp, samples, options.seed, budget.step)
    set_up_s = _SET_UP_SHARE * budget.time_slice(1).seconds if budget.timed else 1 + 0.002 * budget.steps
    fewest = 0 if budget.timed else _FEWEST_UNTIMED
    ipopt = time_ipopt(solver, source.held_out, 0.4 * budget.evaluation_s, set_up_s, fewest, tracker.tick)
    if ipopt.points and budget.timed:
        budget.expect(float(ipopt.seconds.mean()))
    solver.kkt.wait_for_machine_code(
        max(_SET_UP_SHARE * budget.time_slice(1).seconds, 0) if budget.timed else None, whole=False
    )

    loop = begin_loop(solver, options, samples, logged, ipopt, tracker)
    known = loop.known if loop and options.ordered else None
    if loop and known:
        source.keep_back(loop.held_out.p)
        known = known.at(~among(known.p, source.held_out))

    with _torch_settings(options.seed + budget.step, devices):
        try:
            schedule = _prepare(solver, source, options, convexify, saved, devices, tracker, known)
            schedule.predictor_done = bool(saved and saved.predictor_done)
            if on_checkpoint:
                tracker.every(checkpoint_every_s, lambda: on_checkpoint(_checkpoint(schedule).to_bytes()))
            schedule.run()
        except torch.OutOfMemoryError:
            raise TrainingError("The GPU ran out of memory. Lower `batch_size` or the networks' widths.") from None
        budget.check_trained()
        learner, collector = schedule.learner, schedule.collector
        model = learner.export()

    tracker.enter("evaluating")
    seconds = min(budget.evaluation_s, max(budget.seconds - budget.loop_s - budget.elapsed, 0.5 * budget.evaluation_s))
    result = evaluate(solver.with_model(model), source.held_out, ipopt, seconds, fewest, tracker.tick)
    report = make_report(
        result,
        schedule.was_cut_short,
        schedule.was_improving,
        budget.warnings,
        recipe=options.recipe,
        seed=options.seed,
        device=learner.sampler.lower.device.type,
        steps=budget.step,
        answers=collector.answers.found if collector else None,
        training_time_s=budget.elapsed,
        hyperparameters=asdict(learner.recipe) | {"predictor": options.predictor, "factors": model.settings.factors},
    )
    model = result.model
    if loop:
        model, warm = loop.finish(model)
        report = with_loop(report, warm, options.ordered).model_copy(update={"training_time_s": budget.elapsed})
    return TrainingResult(model.changed(report=report), result.feasible)


@contextmanager
def _torch_settings(seed: int, devices: list[torch.device]) -> Iterator[None]:
    """One thread, since the matrices are too small for more, and so that a seed gives one result."""
    threads = torch.get_num_threads()
    with torch.random.fork_rng([device for device in devices if device.type == "cuda"]):
        torch.manual_seed(seed)
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        try:
            yield
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(threads)


def _prepare(
    solver: Solver,
    source: ParameterSource,
    options: TrainingOptions,
    convexify: bool,
    saved: Checkpoint | None,
    devices: list[torch.device],
    tracker: Tracker,
    known: Calls | None,
) -> Schedule:
    """A checkpoint holds few answers, so a run that resumes before its predictor is done collects them anew."""
    kkt, budget, collector, device = solver.kkt, tracker.budget, None, devices[0]
    if saved and (saved.predictor_done or options.recipe == "paper"):
        calibration = saved.calibration
    elif options.recipe == "paper":
        calibration = calibrate_for_paper(
            solver, *solve_pilots(solver, source, budget.time_slice(0.02), tracker.tick)[:2], convexify
        )
    else:
        if known and source.samples is not None and len(known.p):
            pilots = known.p, known.answer, False
        else:
            pilots = solve_pilots(solver, source, budget.time_slice(0.02), tracker.tick)
        collector = Collector(solver, source, pilots, tracker.tick, options.threads, budget.timed)
        collector.tune(budget.time_slice(0.01))
        collector.collect(budget.time_slice(0.04))
        collector.collect(budget.time_slice(0.15), enough=_FEWEST_TO_FIT)
        calibration = saved.calibration if saved else calibrate(solver, source, collector, convexify)

    def recipe_for(calibration: Calibration, dense: bool | None = None) -> Recipe:
        return choose_recipe(options, len(calibration.kept), kkt.np, kkt.factor_entries, dense)

    def trial(device: torch.device) -> Callable[[], Tensor]:
        """The conditions are what the devices differ in most, so a plain perceptron stands in for stored factors."""
        light = replace(recipe, factors=0, gated_layers=0) if recipe.factors else recipe
        return Learner(kkt, calibration, source, options, light, device).solver_loop()

    def recalibrate() -> Learner:
        assert collector is not None
        better = calibrate(solver, source, collector, convexify)
        return Learner(kkt, better, source, options, recipe_for(better), device, known)

    recipe = recipe_for(calibration, bool(len(saved.weights["step.outer"])) if saved else None)
    if len(devices) > 1 and budget.timed:
        device = devices[quickest(devices, trial)]
    learner = Learner(kkt, calibration, source, options, recipe, device, known)
    if saved:
        learner.restore(saved.weights)
    if collector:
        learner.store_answers(collector.answers)
    return Schedule(solver, learner, collector, recalibrate, tracker)


def _checkpoint(schedule: Schedule) -> Checkpoint:
    budget = schedule.budget
    return Checkpoint(
        schedule.learner.calibration, schedule.learner.state(), budget.step, budget.elapsed, schedule.predictor_done
    )
