"""Solves that follow one another, as a controller's do, so that everyone can start from the solution before.

The loop is run once, untimed. Then all solvers get the same steps, each with the same previous solution. A step is one
row: the parameters, and then that solution.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lisco_core.bench import measuring
from lisco_core.bench.certification import Result, judge_answer, point_of
from lisco_core.bench.measuring import Measurement
from lisco_core.problems.inputs.values import unflatten
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.solving import Answer, Solver

EPISODE = 20  # steps from one start: few enough that a controller is still at work
DISTURBANCE = 0.02  # on each state at each step, as a share of its standard deviation over the starts
_WARM_PEERS = ("ipopt-warm", "fatrop", "sqp")
_MOST_TRIAL_STEPS = 60


def describe_loop(nlp: Nlp) -> str:
    if _is_controller(nlp):
        return f"Closed loop: {EPISODE} steps from each start, with the model as the plant and a disturbance"
    return f"Drifting parameters: {EPISODE} steps on the line from one point to another"


def measure_loop(
    solver: Solver,
    document: Mapping[str, Any],
    starts: Vector,
    steps: int,
    names: Sequence[str] = measuring.DEFAULT,
    *,
    trial_points: int = 100,
    seed: int = 0,
    say: Callable[[str], None] = lambda _: None,
    **options: Any,
) -> Measurement | None:
    """Time `auto`, `auto` from the previous answer, and the warm peers. None if there is no loop to time.

    The peers are tuned afresh, on other loops. ``options`` are those of ``measure``.
    """
    peers = [name for name in _WARM_PEERS if name in names or (name == "ipopt-warm" and "ipopt" in names)]
    chosen = ["auto"] * ("auto" in names) + peers
    if not chosen or not (_is_controller(solver.nlp) or np.ptp(starts, axis=0).any()):
        return None
    rng, before = np.random.default_rng([seed, 2000]), dict[bytes, Answer]()
    timed = _steps(solver, starts, steps, rng, before)
    if not len(timed):
        return None
    say("Running the loop")
    trial = _steps(solver, starts[::-1], min(trial_points, _MOST_TRIAL_STEPS) if peers else 0, rng, {})

    def warm(rows: Vector) -> list[Result]:
        outcomes = []
        for p, previous in [(row[: solver.kkt.np], before[row.tobytes()]) for row in rows]:
            began = time.perf_counter()
            answer = solver.solve(p, initial=previous)
            outcomes.append((p, answer, time.perf_counter() - began))
        return [judge_answer(solver, *outcome) for outcome in outcomes]

    others = {"auto-warm": warm} if "auto" in names else {}
    return measuring.measure(solver, document, timed, chosen, trial=trial, others=others, say=say, **options)


def _steps(solver: Solver, starts: Vector, count: int, rng: Any, before: dict[bytes, Answer]) -> Vector:
    """A loop ends early where it turns infeasible. ``before`` receives each row's previous answer."""
    nlp, spread = solver.nlp, starts.std(axis=0)
    rows: list[Vector] = []
    for episode in range(count):  # enough even if each is a single step
        p, goal = starts[episode % len(starts)], starts[(episode + 1) % len(starts)]
        answer, stride = solver.solve(p), (goal - p) / EPISODE
        for _ in range(min(EPISODE, count - len(rows)) * (answer.status == "solved")):
            noise = DISTURBANCE * spread * rng.standard_normal(len(p))
            p = _next_step(nlp, p, answer, noise) if _is_controller(nlp) else p + stride
            following = solver.solve(p, initial=answer)
            if following.status != "solved":
                break
            rows.append(np.concatenate([p, *point_of(nlp, answer)]))
            # A twin whose fields nobody has read, as reading the multipliers makes a start slower to take.
            before[rows[-1].tobytes()] = solver.solve(answer.parameters, initial=answer)
            answer = following
        if len(rows) == count:
            break
    return np.array(rows)


def _is_controller(nlp: Nlp) -> bool:
    return nlp.document is not None and nlp.document.kind == "mpc"


def _next_step(nlp: Nlp, p: Vector, answer: Answer, noise: Vector) -> Vector:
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
