"""The stand-in, trained on some loops and run on others, beside its untrained self and IPOPT on the same calls."""

import time
from collections.abc import Callable
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

import lisco_core

Run = Callable[[Any, int], float]  # a loop's cost, for a solver and a seed

_TURN = 20  # calls


class Recorder:
    """Called in place of a solver. ``rows`` has each warm call's seconds, objective, success and steps."""

    def __init__(self, solver: Any) -> None:
        self._solver, self.stats = solver, solver.stats
        self.calls: list[dict[str, ca.DM]] = []
        self.rows: list[tuple[float, ...]] = []

    def __call__(self, **arguments: Any) -> dict[str, Any]:
        self.calls.append(arguments := {name: ca.DM(getattr(value, "cat", value)) for name, value in arguments.items()})
        began = time.thread_time()
        result = self._solver(**arguments)
        took, stats = time.thread_time() - began, self.stats()
        self.rows += [(took, float(result["f"]), stats["success"], stats["iter_count"])] * ("lam_x0" in arguments)
        return result


def train(ipopt: Any, run: Run, loops: int, **options: Any) -> Any:
    solver = lisco_core.nlpsol(ipopt)
    for seed in range(100, 100 + loops):
        run(solver, seed)
    return solver.train(progress=False, **options)


def measure(ipopt: Any, trained: Any, run: Run, loops: int) -> dict[str, Any]:
    """Each of ours steers the loops, and then all three are given the trained one's calls again, in turns.

    Times are in ms. ``cost`` is the most by which a loop's exceeds that of IPOPT's own, as a share.
    """
    untrained = lisco_core.nlpsol(ipopt)
    run(untrained, 100)
    for solver in (trained, untrained):
        solver.solver.prepare()
    steering = {"trained in the loop": Recorder(trained), "untrained in the loop": Recorder(untrained)}
    replayed = {"trained": Recorder(trained), "untrained": Recorder(untrained), "ipopt": Recorder(ipopt)}
    excess, calls = [], steering["trained in the loop"].calls
    for seed in range(loops):
        known = len(calls)
        ours, _, ipopts = (run(solver, seed) for solver in (*steering.values(), ipopt))
        excess.append((ours - ipopts) / abs(ipopts))
        for first, solver in product(range(known, len(calls), _TURN), replayed.values()):
            for arguments in calls[first : first + _TURN]:
                solver(**arguments)
    _, best, is_known, _ = np.array(replayed["ipopt"].rows).T
    figures: dict[str, Any] = {"calls": len(best), "cost": max(excess)}
    for name, recorder in (steering | replayed).items():
        seconds, objectives, successes, steps = np.array(recorder.rows).T
        times = {"median": 1e3 * np.median(seconds), "mean": 1e3 * seconds.mean()}
        figures[name] = times | {"steps": steps.mean(), "solved": successes.mean()}
        if name == "trained in the loop":
            rise = (objectives - best) / (1 + abs(best)) * is_known
            figures |= {"worse": np.mean(rise > 1e-3), "better": np.mean(rise < -1e-3)}
    return figures
