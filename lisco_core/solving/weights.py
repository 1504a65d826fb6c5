"""A model's arrays, laid out for the kernels."""

from typing import Any

import numpy as np

from lisco_core.solving.factors import StoredFactors, row_weights
from lisco_core.solving.kernels.networks import Factors, Layers, Networks
from lisco_core.solving.kernels.rounded import pack_rounded
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model


def _layers(weights: list[Any], biases: list[Any]) -> Layers:
    padded = np.zeros((len(biases), max(map(len, biases), default=0)), np.float32)
    for row, bias in zip(padded, biases, strict=True):
        row[: len(bias)] = bias
    return Layers(pack_rounded(weights), padded)


def _lookup(model: Model, name: str) -> Layers:
    """‖q − x‖² − ‖x‖² is linear in x, so one layer finds the nearest of the points q in the named array."""
    if name not in model.arrays:
        return _layers([], [])
    points = (model.arrays[name] - model.arrays["p_center"]) * model.arrays["p_gain"]
    return _layers([-2 * points], [(points**2).sum(axis=1)])


def _factors(kkt: Kkt, model: Model) -> tuple[Factors, StoredFactors | None]:
    arrays, first, none = model.arrays, kkt.first_lam, np.zeros((0, 0))
    if not model.settings.factors:
        return Factors(_layers([], []), np.zeros(0, np.int64), none, none, none, none), None
    p, z, activity, compliance = (
        np.array(arrays[f"factor_{name}"], float, order="C") for name in ("p", "z", "activity", "compliance")
    )
    unit, kept, factor = np.array(arrays["z_unit"], float), arrays["kept"], model.settings.objective_factor
    stored = StoredFactors(kkt, unit, factor, kept)
    for point in zip(z, p, activity, strict=True):
        stored.add(*point)
    on_lam, on_g = row_weights(activity, compliance)
    weights = on_lam / unit[kept[first:]], on_g * factor * unit[kept[first:]]
    centers = (p - arrays["p_center"]) * arrays["p_gain"]
    return Factors(_lookup(model, "factor_p"), stored.addresses, centers, activity, *weights), stored


def lay_out_networks(kkt: Kkt, model: Model) -> tuple[Networks, StoredFactors | None]:
    """The networks refer to the stored factors by address, so keep both."""
    factors, stored = _factors(kkt, model)
    settings, (weights, biases) = model.settings, model.layers()
    count = settings.predictor_layers
    linear_term, weights = (weights[-1:], weights[:-1]) if count else ([], weights)
    vectors = ("nominal", "p_center", "p_gain", "p_lower", "p_upper")
    networks = Networks(
        predictor=_layers(weights[:count], biases[:count]),
        linear_term=pack_rounded(linear_term),
        step=_layers(weights[count:], biases[count:]),
        factors=factors,
        lookup=_lookup(model, "start_p"),
        stored=np.ascontiguousarray(model.arrays.get("start_z", np.zeros((0, 0))), np.float32),
        gated_layers=settings.gated_layers,
        kept=model.arrays["kept"].astype(np.uint32),
        **{name: np.array(model.arrays[name], float) for name in vectors},
        gamma=settings.gamma,
        clip=settings.clip or np.inf,
        least_lam=0.0 if settings.clamp else -np.inf,
    )
    return networks, stored
