"""The stand-in, trained on some loops and run on others, beside its untrained self and IPOPT on the same calls."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

import lisco_core

Run = Callable[[Any, int], float]  # a loop's cost, for a solver and a seed


class SideBySide:
    """Called in place of the first solver, which steers. It goes first, and so finds the caches as a loop leaves them.

    ``rows`` has, for each warm call and each solver, the seconds, the objective, the success and the steps.
    """

    def __init__(self, solvers: Sequence[Any]) -> None:
        self._solvers = solvers
        self.rows: list[list[tuple[float, ...]]] = []
        self.stats = solvers[0].stats

    def __call__(self, **arguments: Any) -> dict[str, Any]:
        arguments = {name: ca.DM(getattr(value, "cat", value)) for name, value in arguments.items()}
        results, row = [], []
        for solver in self._solvers:
            began = time.thread_time()
            results.append(solver(**arguments))
            took, stats = time.thread_time() - began, solver.stats()
            row.append((took, float(results[-1]["f"]), stats["success"], stats["iter_count"]))
        self.rows += [row] * ("lam_x0" in arguments)
        return results[0]


def train(ipopt: Any, run: Run, loops: int, **options: Any) -> Any:
    solver = lisco_core.nlpsol(ipopt)
    for seed in range(100, 100 + loops):
        run(solver, seed)
    return solver.train(progress=False, **options)


def measure(ipopt: Any, trained: Any, run: Run, loops: int) -> dict[str, Any]:
    """Times are in ms. ``cost`` is the most by which a loop's exceeds that of IPOPT's own, as a share."""
    untrained = lisco_core.nlpsol(ipopt)
    run(untrained, 100)
    for solver in (trained, untrained):
        solver.solver.prepare()
    three = SideBySide([trained, ipopt, untrained])
    costs = np.array([(run(three, seed), run(ipopt, seed)) for seed in range(loops)])
    seconds, objectives, successes, steps = np.array(three.rows).T
    is_worse = (objectives > objectives[1] + 1e-3 * (1 + abs(objectives[1]))) & (successes[1] == 1)
    columns = {
        "median": 1e3 * np.median(seconds, axis=1),
        "mean": 1e3 * seconds.mean(axis=1),
        "steps": steps.mean(axis=1),
        "solved": successes.mean(axis=1),
        "worse": is_worse.mean(axis=1),
    }
    figures: dict[str, Any] = {
        name: {key: float(column[k]) for key, column in columns.items()}
        for k, name in enumerate(("trained", "ipopt", "untrained"))
    }
    return figures | {"calls": len(three.rows), "cost": float(((costs[:, 0] - costs[:, 1]) / abs(costs[:, 1])).max())}
