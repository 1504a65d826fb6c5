"""The timed run: every solver on the same points, taking turns."""

import contextlib
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lisco_core.bench.certification import Result, judge, judge_answer, point_of
from lisco_core.bench.native import compiler
from lisco_core.bench.peers import Peer, SetupError
from lisco_core.bench.program import Point
from lisco_core.bench.setups import GENERATED, KNOBS
from lisco_core.bench.trial import Choice, Trial
from lisco_core.errors import InvalidInputError
from lisco_core.problems.messages import unknown
from lisco_core.problems.nlp import Vector
from lisco_core.solving import Solver

OURS = ("auto", "learned", "newton", "no-networks")
PEERS = tuple(KNOBS)
DEFAULT = tuple(name for name in OURS + PEERS if name != "ipopt-stock")
_FLOOR_CALLS = 200

Contender = Callable[[Vector], list[Result]]


@dataclass
class Measurement:
    """``results`` has one entry per solver and kept point."""

    points: Vector
    dropped: int  # points that no solver certified
    block: int
    results: dict[str, list[Result]]
    choices: dict[str, Choice] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def sample(solver: Solver, count: int, seed: int, stream: int = 0) -> Vector:
    """Uniform points from the model's training ranges, or the document's. Training has other streams."""
    lower, upper = solver.nlp.sampling_box
    if solver.model is not None:
        low, high = solver.model.arrays["p_lower"], solver.model.arrays["p_upper"]
        known = np.isfinite(low) & np.isfinite(high)
        lower, upper = np.where(known, low, lower), np.where(known, high, upper)
    for block in solver.nlp.parameters:
        if not (np.isfinite(lower[block.span]) & np.isfinite(upper[block.span])).all():
            raise InvalidInputError.at(
                f"parameters.{block.name}", "has no range and no default to sample from. Give --parameters."
            )
    return np.random.default_rng([seed, 1000 + stream]).uniform(lower, upper, (count, len(lower)))


def check_names(names: Sequence[str]) -> None:
    for name in names:
        if name not in OURS + PEERS:
            raise InvalidInputError.at("--solvers", unknown("solver", name, OURS + PEERS))


def measure(
    solver: Solver,
    document: Mapping[str, Any],
    points: Vector,
    names: Sequence[str] = DEFAULT,
    *,
    block: int = 25,
    trial_points: int = 100,
    seed: int = 0,
    others: Mapping[str, Contender] | None = None,
    generate: bool = True,
    trial: Vector | None = None,
    folder: Path | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Measurement:
    """Time the solvers named, and any ``others``, in blocks of points. Each block has another go first.

    ``generate`` gives SQP and Fatrop generated C, which is kept in ``folder`` for a later measurement. In a loop,
    ``trial`` has the steps that peers are tuned on.
    """
    check_names(names)
    solver.kkt.wait_for_machine_code()
    contenders: dict[str, Contender] = {}
    choices, notes = {}, []
    for name in (name for name in OURS if name in names):
        if name == "no-networks" and solver.model is not None:
            contenders[name] = route(solver.with_model(solver.model.without_networks()), "newton")
        elif name in ("auto", "newton") or solver.model is not None:
            contenders[name] = route(solver, name)
        else:
            notes.append(f"{name}: left out, since the problem is not trained.")
    contenders |= others or {}

    with contextlib.ExitStack() as stack:
        peers = [name for name in PEERS if name in names]
        nominal = None
        if trial is None:
            trial, nominal = _trial_points(solver, points, trial_points if peers else 0, seed, notes)
        if generate and set(peers) & set(GENERATED) and compiler() is None:
            generate = False
            notes.append("No C compiler was found, so SQP and Fatrop run without generated C, and slower.")
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        for name in peers:
            generated = generate and name in GENERATED
            say(f"Setting up {name}" + " with generated C" * generated)
            peer = stack.enter_context(contextlib.closing(Peer(document, nominal, folder)))
            tuning = Trial(solver, peer, trial if len(trial) else points[:0])
            choice = tuning.choose(name, generated)
            notes += tuning.notes
            peer.stop()  # a fresh process, whatever the losing set-ups did to this one
            try:
                peer.solve(choice.setup, points[:1], choice.limit_s, budget_s=1e-9)
            except SetupError as error:
                notes.append(f"{name}: left out, since CasADi cannot set it up for this problem: {error}")
                continue
            choices[name], contenders[name] = choice, partial(_run_peer, solver, peer, choice)
        if not contenders:
            raise InvalidInputError.at("--solvers", f"leaves nothing to run. {' '.join(notes)}")

        say(f"Timing {len(points)} points")
        for name in contenders.keys() - choices.keys():  # the peers had their warm-up above
            contenders[name](points[:1])
        results = take_turns(contenders, points, block)

    kept = [i for i in range(len(points)) if any(own[i].certified for own in results.values())]
    results = {name: [own[i] for i in kept] for name, own in results.items()}
    return Measurement(points[kept], len(points) - len(kept), block, results, choices, notes)


def take_turns(contenders: Mapping[str, Contender], points: Vector, block: int) -> dict[str, list[Result]]:
    names = list(contenders)
    results: dict[str, list[Result]] = {name: [] for name in names}
    for turn, first in enumerate(range(0, len(points), block)):
        shift = turn % len(names)
        for name in names[shift:] + names[:shift]:
            results[name] += contenders[name](points[first : first + block])
    return results


def route(solver: Solver, method: Any, max_iterations: int | None = None) -> Contender:
    """One of our own routes, timed as whole calls of ``solve``."""
    is_default = method == "auto" and max_iterations is None
    options: dict[str, Any] = {} if is_default else {"method": method, "max_iterations": max_iterations}

    def run(points: Vector) -> list[Result]:
        timed = []
        for p in points[:, : solver.kkt.np]:
            began = time.perf_counter()
            answer = solver.solve(p, **options) if options else solver.solve(p)
            seconds = time.perf_counter() - began
            timed.append((p, answer, seconds))
        return [judge_answer(solver, *entry) for entry in timed]

    return run


def _run_peer(solver: Solver, peer: Peer, choice: Choice, points: Vector) -> list[Result]:
    outcomes = peer.solve(choice.setup, points, choice.limit_s)
    return [judge(solver, p, outcome) for p, outcome in zip(points, outcomes, strict=True)]


def _trial_points(
    solver: Solver, timed: Vector, count: int, seed: int, notes: list[str]
) -> tuple[Vector, Point | None]:
    """Up to ``count`` feasible points, and the solution at their centre, or else at the nearest of them."""
    try:
        drawn = sample(solver, 4 * count, seed, stream=1)
    except InvalidInputError:
        drawn = timed[: 4 * count]
        notes += ["With no ranges to draw from, the peers were set up on the timed points."] * bool(count)
    feasible: list[Vector] = []
    for p in drawn:
        if len(feasible) < count and solver.solve(p).certificate.certified:
            feasible.append(p)
    if not feasible:
        notes += ["No trial point was feasible, so the peers are neither tuned nor warm-started."] * bool(count)
        return timed[:0], None
    points = np.array(feasible)
    centre = points.mean(axis=0)
    answer = solver.solve(centre)
    if not answer.certificate.certified:
        distances = (((points - centre) / (points.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
        answer = solver.solve(points[distances.argmin()])
    return points, point_of(solver.nlp, answer)


def measure_floor(solver: Solver, points: Vector) -> dict[str, Any]:
    """Median times of the least that a solve can do: find its first point, and compute one certificate there."""
    calls, inside = [], []
    for p in points[np.arange(max(len(points), _FLOOR_CALLS)) % len(points)]:
        began = time.perf_counter()
        answer = solver.solve(p, method="newton", tolerance=sys.float_info.max)  # any finite point passes
        calls.append(1e3 * (time.perf_counter() - began))
        inside.append(answer.solve_time_ms)
    medians = {"call_ms": float(np.median(calls)), "compiled_ms": float(np.median(inside))}
    return medians | {"trained": solver.model is not None}


def measure_batch(solver: Solver, points: Vector, size: int) -> dict[str, Any]:
    """One batch on all cores against single calls, both with ``auto``, on the points repeated to ``size``."""
    rows = points[np.arange(size) % len(points)]
    solver.solve_batch(rows[:128])
    batches: list[float] = []
    singles: list[float] = []
    while len(batches) < 9 and sum(batches) + sum(singles) < 2:
        began = time.perf_counter()
        answers = solver.solve_batch(rows)
        between = time.perf_counter()
        for p in rows:
            solver.solve(p)
        singles.append(time.perf_counter() - between)
        batches.append(between - began)
    batch, single = float(np.median(batches)), float(np.median(singles))
    certified = [judge_answer(solver, p, answer).certified for p, answer in zip(rows, answers, strict=True)]
    return {
        "size": size,
        "repeats": len(batches),
        "batch_ms_per_instance": 1e3 * batch / size,
        "single_ms_per_instance": 1e3 * single / size,
        "ratio": batch / single,
        "certified": float(np.mean(certified)),
    }
