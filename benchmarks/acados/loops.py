"""Closed loops with noise, and solvers that take turns along their states."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import casadi as ca
import numpy as np

from benchmarks.acados.plants import Plant
from lisco_core import Answer, LiscoError, Solver

STEPS = 25  # that are timed in each loop
NOISE = 0.02  # the standard deviation of what each step adds to a state, over half its range
_FINALISTS = 5

Key = TypeVar("Key")


class Run(NamedTuple):
    """A row for each solve."""

    seconds: np.ndarray
    controls: np.ndarray
    solved: np.ndarray

    @property
    def median_us(self) -> float:
        return 1e6 * float(np.median(self.seconds))


Follower = Callable[[np.ndarray], Run]


def first_control(plant: Plant, answer: Answer) -> np.ndarray:
    return np.ravel(answer.primal[plant.control_variable])[: len(plant.control_weights)]


def closed_loops(solver: Solver, plant: Plant, count: int, seed: int) -> list[np.ndarray]:
    """The states of loops that start anywhere in the parameters' range. One that turns infeasible is drawn again."""
    random = np.random.default_rng(seed)
    lower, upper = solver.nlp.parameter_lower, solver.nlp.parameter_upper
    x, u = plant.symbols()
    advance = ca.Function("advance", [x, u], [plant.next_state(x, u)])
    loops: list[np.ndarray] = []
    while len(loops) < count:
        states = [random.uniform(lower, upper)]
        while (answer := solver.solve(states[-1])).status == "solved" and len(states) <= STEPS:
            exact = advance(states[-1], first_control(plant, answer)).full().ravel()
            states.append(random.normal(exact, NOISE * (upper - lower) / 2))
        if answer.status == "solved":
            loops.append(np.array(states))
        elif answer.status != "infeasible":
            raise LiscoError(f"LISCO ended as {answer.status} at the state {states[-1].tolist()}.")
    return loops


def follow(solver: Solver, plant: Plant, is_warm: bool, states: np.ndarray) -> Run:
    """Times the whole call, at all states but the first."""
    answers, seconds = [solver.solve(states[0])], []
    for state in states[1:]:
        began = time.perf_counter()
        answer = solver.solve(state, initial=answers[-1]) if is_warm else solver.solve(state)
        seconds.append(time.perf_counter() - began)
        answers.append(answer)
    controls = [first_control(plant, answer) for answer in answers[1:]]
    return Run(np.array(seconds), np.array(controls), np.array([answer.status == "solved" for answer in answers[1:]]))


def take_turns(followers: Mapping[Key, Follower], loops: Sequence[np.ndarray]) -> dict[Key, Run]:
    """One loop at a time, so that a slow spell of the machine falls on all."""
    turns = [{key: follower(states) for key, follower in followers.items()} for states in loops]
    return {key: Run(*map(np.concatenate, zip(*(turn[key] for turn in turns), strict=True))) for key in followers}


def quickest(followers: Mapping[Key, Follower], loops: Sequence[np.ndarray]) -> Key:
    """Of those that succeed about as often as any. The best few run again, as the least of many times is luck."""
    for places in _FINALISTS, 1:
        runs = take_turns(followers, loops)
        enough = max(run.solved.mean() for run in runs.values()) - 0.01
        ranked = sorted((key for key in runs if runs[key].solved.mean() >= enough), key=lambda key: runs[key].median_us)
        followers = {key: followers[key] for key in ranked[:places]}
    return ranked[0]
