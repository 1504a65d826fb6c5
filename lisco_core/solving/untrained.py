"""The units and the start of a problem that nothing has been learned about."""

import numpy as np

from lisco_core.solving import routes
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model, ModelSettings

# The untrained route from ``Kkt.start``. The model holds one point, and so not a guess that follows the parameters.
FROM_GUESS: routes.Route = routes.GIVEN, *routes.COLD


def untrained_route(kkt: Kkt) -> routes.Route:
    return routes.UNTRAINED if kkt.nlp.start is None else FROM_GUESS


def untrained_model(kkt: Kkt) -> Model:
    """The document's guess and units, but with wide variables, and what is very steep at the guess, scaled down."""
    nlp = kkt.nlp
    middle = (nlp.parameter_lower + nlp.parameter_upper) / 2
    p = np.nan_to_num(np.where(np.isnan(nlp.parameter_default), middle, nlp.parameter_default), posinf=0, neginf=0)
    width = nlp.upper - nlp.lower
    unit = np.where(np.isfinite(width), width / 2, 1).clip(1, 100)
    slopes = np.zeros(kkt.nz)
    np.fmax.at(slopes, kkt.entry_row, abs(kkt.entries(kkt.guess[None], p[None])[0]) * unit[kkt.entry_column])
    gradient = kkt.conditions_at(kkt.guess[None], p[None])[0, : kkt.nw] * unit
    steepness = np.nan_to_num(np.r_[abs(gradient).max(), slopes[kkt.nw :]], posinf=0)
    factors = 100 / steepness.clip(100, 1e6)
    arrays = Model.plain(kkt).arrays | {"z_unit": np.r_[unit, factors[1:] / factors[0]]}
    return Model(ModelSettings(objective_factor=factors[0]), arrays)
