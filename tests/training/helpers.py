from lisco_core.training.budget import Spell
from lisco_core.training.data.calibration import calibrate
from lisco_core.training.data.collecting import Collector, solve_pilots
from lisco_core.training.data.sampling import Source


def tick():
    pass


def calibrated(solver, steps=2):
    """The source, the collector and the calibration, after that many optimiser steps' worth of collecting."""
    source, forever = Source(solver.nlp, None, 0), float("inf")
    collector = Collector(solver, source, solve_pilots(solver, source, Spell(forever), tick), tick)
    collector.tune(Spell(forever, steps))
    collector.collect(Spell(forever, steps))
    return source, collector, calibrate(solver, source, collector, convexify=True)
