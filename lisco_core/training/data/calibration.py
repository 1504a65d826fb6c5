"""A look at the problem before the networks are made: its units, a nominal point, and the inequalities that matter."""

from dataclasses import dataclass

import numpy as np

from lisco_core.arrays import Array, Integers
from lisco_core.solving import Solver
from lisco_core.solving.kkt import Kkt
from lisco_core.training.data.collecting import Collector
from lisco_core.training.data.dataset import Dataset, nearest_rows
from lisco_core.training.data.sampling import ParameterSource
from lisco_core.training.data.scaling import Units
from lisco_core.training.recipes import MOST_CONVEXIFIED

_ALL_FEASIBLE = 0.98
_MOST_POOL_NUMBERS = 1_000_000


@dataclass(frozen=True)
class Calibration:
    """All arrays, so that a checkpoint can hold it."""

    z_unit: Array
    objective_factor: Array
    nominal: Array
    kept: Integers  # the entries of z, less the multipliers of inequalities that are never near their limit
    hessian: Array  # for the convexification, in the user's units; empty without it
    feasible: Array  # parameters to train on; none if nearly all of the ranges are feasible
    validation: Array  # feasible parameters, for the share certified so far


def calibrate(solver: Solver, source: ParameterSource, collector: Collector, convexify: bool) -> Calibration:
    """From the answers so far, and in the units that the collector has found quickest."""
    kkt, answers, units = solver.kkt, collector.answers, collector.units
    rows, scaled = answers.spread(32), (answers.p[:4096] - source.center) * source.gain
    middle = nearest_rows(scaled, scaled.mean(axis=0, keepdims=True))
    is_whole_box = source.samples is None and answers.found >= _ALL_FEASIBLE * collector.tried
    return Calibration(
        z_unit=units.z_unit,
        objective_factor=np.array(units.objective_factor),
        nominal=answers.z(middle)[0],
        kept=np.r_[np.arange(kkt.first_lam), kkt.first_lam + np.flatnonzero(_come_near(answers, units))],
        hessian=_typical_hessian(kkt, answers.z(rows), answers.p[rows]) if convexify else np.zeros((0, 0)),
        feasible=answers.p[answers.spread(0 if is_whole_box else max(_MOST_POOL_NUMBERS // kkt.np, 1000))],
        validation=answers.p[-128:].copy(),
    )


def calibrate_for_paper(solver: Solver, p: Array, z: Array, convexify: bool) -> Calibration:
    """The paper's recipe works in the user's units, on every row. Of the pilots it needs at most their Hessian."""
    kkt = solver.kkt
    hessian = _typical_hessian(kkt, z, p) if convexify else np.zeros((0, 0))
    return Calibration(np.ones(kkt.nz), np.array(1.0), np.zeros(kkt.nz), np.arange(kkt.nz), hessian, p[:0], p)


def _come_near(answers: Dataset, units: Units) -> Array:
    """For each inequality, whether it binds or may bind somewhere in the ranges."""
    first = answers.kkt.first_lam
    values = answers.values[:, first:]
    highest, usual = values.max(axis=0), np.median(values[answers.spread(256)].clip(max=0), axis=0)
    # Allow for excursions larger than any seen, the more so the fewer points were seen.
    margin = (highest - usual) * (0.2 + 10 / np.sqrt(len(answers)))
    return highest + margin + 1e-3 / (units.objective_factor * units.z_unit[first:]) > 0


def _typical_hessian(kkt: Kkt, z: Array, p: Array) -> Array:
    """The mean at solutions: the objective's if that is positive definite, as in the paper, else the Lagrangian's."""
    assert kkt.nw <= MOST_CONVEXIFIED

    def mean(points: Array) -> Array:
        entries = np.nan_to_num(kkt.entries(points, p), posinf=0, neginf=0).mean(axis=0)
        return kkt.symmetric(entries)[: kkt.nw, : kkt.nw].toarray()

    of_objective = mean(z * (np.arange(kkt.nz) < kkt.nw))
    return of_objective if np.linalg.eigvalsh(of_objective)[0] > 0 else mean(z)
