from lisco_core.training.budget import TimeSlice
from lisco_core.training.data.calibration import calibrate
from lisco_core.training.data.collecting import Collector, solve_pilots
from lisco_core.training.data.sampling import ParameterSource


def tick():
    pass


def calibrated(solver, steps=2):
    """The source, the collector and the calibration, after that many optimiser steps' worth of collecting."""
    source, forever = ParameterSource(solver.nlp, None, 0), float("inf")
    collector = Collector(solver, source, solve_pilots(solver, source, TimeSlice(forever), tick), tick)
    collector.tune(TimeSlice(forever, steps))
    collector.collect(TimeSlice(forever, steps))
    return source, collector, calibrate(solver, source, collector, convexify=True)
