"""A look at the problem before training.

A few instances, solved untrained, give units and a nominal point. A survey by Newton's method then shows which
parameters are feasible and which inequalities ever matter. No solution is ever a training target.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lisco_core.errors import TrainingError
from lisco_core.solving import Model, Solver, routes
from lisco_core.solving.compiled import plan_of
from lisco_core.solving.kernels.state import Column
from lisco_core.solving.kernels.tape import Array, Integers
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import ModelSettings
from lisco_core.solving.points import warm_start
from lisco_core.training.sampling import Source
from lisco_core.training.scaling import choose_units

_PILOTS, _FEWEST_PILOTS, _MOST_TRIES = 32, 4, 200
_SURVEY_CHUNK, _SURVEY_STEPS = 256, 40
_ALL_FEASIBLE = 0.98


@dataclass(frozen=True)
class Calibration:
    """All arrays, so that a checkpoint can hold it."""

    z_unit: Array
    objective_factor: Array
    nominal: Array
    nominal_p: Array
    kept: Integers  # the entries of z, less the multipliers of inequalities that are never near their limit
    hessian: Array  # for the convexification, in the user's units
    feasible: Array  # parameters to train on; none if nearly all are feasible
    validation: Array  # feasible parameters, for the share certified so far


def calibrate(solver: Solver, source: Source, work: float, seconds: float, tick: Callable[[], None]) -> Calibration:
    """``work`` bounds the survey in operations, which is repeatable; ``seconds`` bounds all of it in time."""
    kkt, deadline = solver.kkt, time.monotonic() + seconds
    p, z = _pilots(solver, source, deadline, tick)
    z_unit, factor = choose_units(kkt, z, p)
    width = np.where(source.upper > source.lower, source.upper - source.lower, 1)
    middle = int(np.linalg.norm((p - p.mean(axis=0)) / width, axis=1).argmin())
    central = solver.solve(p.mean(axis=0), max_iterations=1000)
    solved = central.status == "solved"
    nominal_p, nominal = (p.mean(axis=0), warm_start(kkt, central)) if solved else (p[middle], z[middle])

    arrays = Model.plain(kkt).arrays | {"z_unit": z_unit, "nominal": nominal}
    scaled = solver.with_model(Model(ModelSettings(objective_factor=factor), arrays))
    feasible, share, near = _survey(scaled, source, p, z, work, deadline, tick)
    return Calibration(
        z_unit=z_unit,
        objective_factor=np.array(factor),
        nominal=nominal,
        nominal_p=nominal_p,
        kept=np.r_[np.arange(kkt.first_lam), kkt.first_lam + np.flatnonzero(near)],
        hessian=_typical_hessian(kkt, z, p),
        feasible=feasible[:0] if share >= _ALL_FEASIBLE else feasible,
        validation=feasible[-128:],
    )


def _typical_hessian(kkt: Kkt, z: Array, p: Array) -> Array:
    """The pilots' mean: the objective's if that is positive definite, as in the paper, else the Lagrangian's."""

    def mean(points: Array) -> Array:
        entries = np.nan_to_num(kkt.entries(points, p), posinf=0, neginf=0).mean(axis=0)
        return kkt.symmetric(entries)[: kkt.nw, : kkt.nw].toarray()

    of_objective = mean(z * (np.arange(kkt.nz) < kkt.nw))
    return of_objective if np.linalg.eigvalsh(of_objective)[0] > 0 else mean(z)


def _pilots(solver: Solver, source: Source, deadline: float, tick: Callable[[], None]) -> tuple[Array, Array]:
    solved: list[tuple[Array, Array]] = []
    failures, needs_ipopt = [], False
    for p in source.draw(_MOST_TRIES):
        # Once Newton has shown that it copes, its failures are not worth IPOPT's time.
        copes = len(solved) >= _FEWEST_PILOTS and not needs_ipopt
        answer = solver.solve(p, method="newton" if copes else "auto", max_iterations=1000)
        needs_ipopt |= answer.solved_by == "ipopt"
        if answer.status == "solved":
            solved.append((p, warm_start(solver.kkt, answer)))
        else:
            failures.append(answer)
        tick()
        if len(solved) == _PILOTS or (len(solved) >= _FEWEST_PILOTS and needs_ipopt and time.monotonic() > deadline):
            break
    if len(solved) < _FEWEST_PILOTS:
        status = Counter(answer.status for answer in failures).most_common(1)[0][0]
        example = next(answer for answer in failures if answer.status == status)
        raise TrainingError(
            f"Only {len(solved)} of {_MOST_TRIES} sampled parameter vectors could be solved. Narrow the ranges, "
            f"soften the constraints or train on `samples`. The commonest outcome was {status}: {example.message}"
        )
    return np.array([p for p, _ in solved]), np.array([z for _, z in solved])


def _survey(
    solver: Solver, source: Source, p: Array, z: Array, work: float, deadline: float, tick: Callable[[], None]
) -> tuple[Array, float, Array]:
    """Feasible parameters, their share of those tried, and which inequalities come near their limit."""
    kkt, compiled = solver.kkt, solver.compiled
    g = kkt.conditions_at(z, p)[:, kkt.first_lam :]
    usual, highest = np.median(g, axis=0), g.max(axis=0)
    feasible, tried, found = [p], 0, 0
    plan = plan_of(routes.learned_then_newton(0), 1e-6)
    again = plan_of((routes.GIVEN, routes.Stage("interior", _SURVEY_STEPS), routes.SEMISMOOTH), 1e-6)
    most = min(1e6 / max(kkt.np, 8), np.inf if source.samples is None else 4 * len(source.samples))
    while work > 0 and found < most and (not tried or time.monotonic() < deadline):
        table = compiled.table(source.draw(_SURVEY_CHUNK))
        compiled.run(table, plan)
        # The instances that stall are the hard ones, which training needs most.
        retried = compiled.table(table[table[:, Column.CERTIFIED] == 0, compiled.p], kkt.guess)
        compiled.run(retried, again)
        both = np.concatenate([table, retried])
        work -= (compiled.operations + 1000) * (both[:, Column.NEWTON].sum() + len(both))
        good = both[both[:, Column.CERTIFIED] == 1]
        g = kkt.conditions_at(good[:, compiled.z], good[:, compiled.p])[:, kkt.first_lam :]
        highest = np.maximum(highest, g.max(axis=0, initial=-np.inf))
        feasible.append(good[:, compiled.p])
        tried, found = tried + len(table), found + len(good)
        tick()
        if tried >= 8192 and found >= _ALL_FEASIBLE * tried:
            break
    # Allow for excursions larger than any seen, the more so the fewer points were seen.
    margin = (highest - usual) * (0.2 + 30 / np.sqrt(found + 1)) + 1e-3 / compiled.system.r_factor[kkt.first_lam :]
    return np.concatenate(feasible), found / max(tried, 1), highest + margin > 0
