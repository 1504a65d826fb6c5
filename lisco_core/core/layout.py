"""The numbers by which Python and the core name stages, outcomes and the columns of an answer."""

from enum import IntEnum
from typing import NamedTuple

from lisco_core.arrays import Array


class Kind(IntEnum):
    """Of a stage, as ``solving.routes`` names them. The starts come first."""

    GIVEN = 0
    PREDICTOR = 1
    NEAREST = 2
    LEARNED = 3
    SEMISMOOTH = 4
    WARM = 5
    INTERIOR = 6


class Given(IntEnum):
    """The ``setting`` of a stage that starts at a given point."""

    START = 0
    INITIAL = 1  # the caller's start: the route gives up on a point that is clearly worse
    UNTOUCHED = 2  # a point to verify, which is not even moved onto its bounds


class Ending(IntEnum):
    """How a stage left a point that is not certified."""

    NEAR = 0  # the next stage may go on from it
    STALLED = 1  # only another start will help
    INFEASIBLE = 2  # the violation cannot be lowered from there, which ends the route


class Plan(NamedTuple):
    """A route, and the limits on all of it."""

    stages: Array  # (stages, 3): kind, steps, setting
    max_iterations: int
    tolerance: float
    seconds: float


class InteriorMode(IntEnum):
    """The ``setting`` of an interior stage."""

    USUAL = 0  # restore feasibility where the line search fails or the limits jam the steps
    FEASIBILITY_FIRST = 1  # restore at once: the quickest way to find that nothing nearby is feasible
    PATIENT = 2  # sit out a jam, as the objective may lead round a local minimum of the violation
    ELASTIC = 3  # let the equalities stretch


class Column(IntEnum):
    """The head of an instance's row in the table that kernels read and fill. p, z, duals and trace follow."""

    CERTIFIED = 0
    KKT_ERROR = 1
    STATIONARITY = 2
    PRIMAL_FEASIBILITY = 3
    DUAL_FEASIBILITY = 4
    COMPLEMENTARITY = 5
    OBJECTIVE = 6
    LEARNED = 7
    NEWTON = 8
    FOUND_BY = 9  # 0 for the start, 1 for a learned step, 2 for a Newton step
    SECONDS = 10
    OUTSIDE = 11  # 1 if p is outside the training range, NaN if it is not finite
    ENDING = 12  # of the last stage that ran
    STAGES = 13  # bit k is set if stage k of the route set a point or took a step


HEAD = len(Column)
