"""Loops that a problem runs by itself: a controller has its own model as the plant, and other parameters drift."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from lisco_core.arrays import Array
from lisco_core.problems.inputs.values import unflatten
from lisco_core.problems.nlp import Nlp
from lisco_core.solving import Answer, Solver

EPISODE = 20  # steps from one start: few enough that a controller is still at work
DISTURBANCE = 0.02  # on each state at each step, as a share of its standard deviation over the starts


class Step(NamedTuple):
    p: Array
    previous: Answer
    answer: Answer


def episodes(solver: Solver, starts: Array, random: Any, **options: Any) -> Iterator[list[Step]]:
    """The warm calls of a loop from each start, which ends early where it is not solved."""
    nlp, spread = solver.nlp, starts.std(axis=0)
    for k, p in enumerate(starts):
        stream, steps = solver.stream(audit=False, **options), list[Step]()
        previous, stride = stream.solve(p), (starts[(k + 1) % len(starts)] - p) / EPISODE
        while previous.status == "solved" and len(steps) < EPISODE:
            noise = DISTURBANCE * spread * random.standard_normal(len(p))
            p = _next_parameters(nlp, p, previous, noise) if nlp.is_controller else p + stride
            if (answer := stream.solve(p)).status == "solved":
                steps.append(Step(p, previous, answer))
            previous = answer
        yield steps


def _next_parameters(nlp: Nlp, p: Array, answer: Answer, noise: Array) -> Array:
    """The states move on as predicted, the controls become the previous ones, and forecasts advance."""
    p = p.copy()
    values, noises = unflatten(nlp.parameters, p), unflatten(nlp.parameters, noise)
    for name in nlp.document.states:
        values[f"{name}_init"][...] = answer.primal[name][1] + noises[f"{name}_init"]
    for name in nlp.document.controls:
        if f"{name}_previous" in values:
            values[f"{name}_previous"][...] = answer.primal[name][0]
    for forecast in (values[block.name] for block in nlp.parameters if block.per_stage):
        forecast[:-1] = forecast[1:].copy()
    return p
