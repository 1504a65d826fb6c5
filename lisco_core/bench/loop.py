"""Solves that follow one another, as a controller's do, so that everyone can start from the solution before.

The loop is run once, untimed. Then all solvers get the same steps, each with the same previous solution. A step is one
row: the parameters, and then that solution.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from lisco_core.bench import measuring
from lisco_core.bench.certification import Result, judge_answer, point_of
from lisco_core.bench.measuring import Measurement
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.solving import Solver
from lisco_core.solving.points import warm_start
from lisco_core.training.loop.simulation import EPISODE, episodes

_WARM_PEERS = ("ipopt-warm", "fatrop", "sqp")
_MOST_TRIAL_STEPS = 60


def describe_loop(nlp: Nlp) -> str:
    if nlp.is_controller:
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
    """Time `auto`, a stream from the previous answer, and the warm peers. None if there is no loop to time.

    The peers are tuned afresh, on other loops. ``options`` are those of ``measure``.
    """
    peers = [name for name in _WARM_PEERS if name in names or (name == "ipopt-warm" and "ipopt" in names)]
    chosen = ["auto"] * ("auto" in names) + peers
    if not chosen or not (solver.nlp.is_controller or np.ptp(starts, axis=0).any()):
        return None
    rng, before = np.random.default_rng([seed, 2000]), dict[bytes, Vector]()
    timed = _steps(solver, starts, steps, rng, before)
    if not len(timed):
        return None
    say("Running the loop")
    trial = _steps(solver, starts[::-1], min(trial_points, _MOST_TRIAL_STEPS) if peers else 0, rng, {})

    stream = solver.stream()

    def warm(rows: Vector) -> list[Result]:
        outcomes = []
        for p, previous in [(row[: solver.kkt.np], before[row.tobytes()]) for row in rows]:
            began = time.perf_counter()
            answer = stream.solve_from(p, previous)
            outcomes.append((p, answer, time.perf_counter() - began))
        return [judge_answer(solver, *outcome) for outcome in outcomes]

    others = {"auto-warm": warm} if "auto" in names else {}
    return measuring.measure(solver, document, timed, chosen, trial=trial, others=others, say=say, **options)


def _steps(solver: Solver, starts: Vector, count: int, rng: Any, before: dict[bytes, Vector]) -> Vector:
    """``before`` receives z of each row's previous answer."""
    enough = starts[np.arange(count) % len(starts)]  # even if each loop is a single step
    rows = []
    for p, previous, _ in islice(chain.from_iterable(episodes(solver, enough, rng)), count):
        z = warm_start(solver.kkt, previous)
        rows.append(np.concatenate([p, *point_of(solver.nlp, previous)]))
        before[rows[-1].tobytes()] = z
    return np.array(rows)
