"""IPOPT's answers with fixed settings, so that accuracy figures do not depend on the machine's load."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.problems import Problem
from lisco_core import load
from lisco_core.bench.certification import Result, judge
from lisco_core.bench.measuring import sample
from lisco_core.bench.peers import Peer
from lisco_core.bench.setups import Setup
from lisco_core.errors import InvalidInputError
from lisco_core.problems.nlp import Vector
from lisco_core.solving import Solver

_MOST_DRAWS = 20  # for each point wanted


@contextlib.contextmanager
def ipopt(problem: Problem, solver: Solver) -> Iterator[Callable[[Vector], list[Result]]]:
    """Cold IPOPT at 1e-8, judged by the certificate."""
    setup = Setup.first("ipopt")._replace(tolerance=1e-8)
    if problem.name == "power_flow":  # a tenth of the iterations, since the guess has generators at a bound
        setup = setup.turned("guess", "centred in its bounds")
    with contextlib.closing(Peer(problem.document)) as peer:
        yield lambda rows: [judge(solver, p, o) for p, o in zip(rows, peer.solve(setup, rows), strict=True)]


def feasible_points(problem: Problem, count: int, seed: int = 0) -> tuple[Vector, list[Result], int]:
    """The published points or else fresh feasible ones, IPOPT's results, and how many draws were dropped.

    A point is feasible if IPOPT or the untrained solver certifies it, so every model gets the same points.
    """
    solver = load(problem.document)
    with ipopt(problem, solver) as solve:
        if problem.points is not None:
            return problem.points[:count], solve(problem.points[:count]), 0
        points: list[Vector] = []
        results: list[Result] = []
        for drawn, p in enumerate(sample(solver, _MOST_DRAWS * count, seed), 1):
            (result,) = solve(p[None])
            if result.certified or solver.solve(p).certificate.certified:
                points.append(p)
                results.append(result)
            if len(points) == count:
                return np.array(points), results, drawn - count
    raise InvalidInputError(f"Fewer than one in {_MOST_DRAWS} points of {problem.name} is feasible.")
