"""A model's arrays, laid out for the core."""

from typing import Any

import numpy as np

from lisco_core.core.packing import pack_layer
from lisco_core.core.structs import Struct
from lisco_core.solving.factors import StoredFactors, row_weights
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model


def lay_out_model(kkt: Kkt, model: Model) -> Struct:
    """The core checks no index, so nothing reaches it that has not passed this check."""
    model.check_fits(kkt)
    settings, arrays = model.settings, model.arrays
    z_unit, kept = np.array(arrays["z_unit"], float), arrays["kept"]
    is_kept = np.bincount(kept, minlength=kkt.nz) > 0
    nominal_entries = kkt.entries(arrays["nominal"][None], arrays["p_center"][None])[0]
    answers = arrays.get("start_z", np.zeros((0, len(kept))))
    factors = _factors(kkt, model) if settings.factors else []
    return Struct(
        "model",
        z_unit=z_unit,
        per_unit=1 / z_unit,
        r_factor=settings.objective_factor * z_unit,
        nominal_entries=np.nan_to_num(nominal_entries, posinf=0, neginf=0),
        kept_count=len(kept),
        idle=~is_kept[kkt.first_lam :],
        reduced=kkt.reduced_ldl(is_kept),
        least_lam=0.0 if settings.clamp else -np.inf,
        answer_count=len(answers),
        answers=answers,
        answer_lookup=_lookup(model, "start_p" if len(answers) else None),
        factor_count=len(factors),
        factors=factors,
        factor_lookup=_lookup(model, "factor_p" if factors else None),
        clip=settings.clip or np.inf,
        **_networks(model, max(len(answers), len(factors), kkt.np, len(kept))),
        **{name: np.array(arrays[name]) for name in ("kept", "nominal", "p_center", "p_gain", "p_lower", "p_upper")},
        **settings.model_dump(include={"objective_factor", "epsilon", "rho", "gamma", "memory"}),
    )


def _perceptron(layers: list[Struct]) -> Struct:
    return Struct("perceptron", depth=len(layers), layers=layers)


def _networks(model: Model, least_width: int) -> dict[str, Any]:
    settings, (weights, biases) = model.settings, model.layers()
    layers = [pack_layer(matrix, biases[k] if k < len(biases) else None) for k, matrix in enumerate(weights)]
    return {
        "widest": max([least_width, *(size for matrix in weights for size in matrix.shape)]),
        "predictor": _perceptron(layers[: settings.predictor_layers]),
        "linear_term": layers.pop() if settings.predictor_layers else Struct("layer"),
        "step": _perceptron(layers[settings.predictor_layers : len(biases)]),
        "gated_count": settings.gated_layers,
        "gated": layers[len(biases) :],
    }


def _lookup(model: Model, name: str | None) -> Struct:
    """‖q − x‖² − ‖x‖² is linear in x, so one layer finds the nearest of the points q in the named array."""
    if name is None:
        return _perceptron([])
    points = (model.arrays[name] - model.arrays["p_center"]) * model.arrays["p_gain"]
    return _perceptron([pack_layer(-2 * points, (points**2).sum(axis=1))])


def _factors(kkt: Kkt, model: Model) -> list[Struct]:
    arrays, factor = model.arrays, model.settings.objective_factor
    unit, kept = np.array(arrays["z_unit"], float), arrays["kept"]
    stored, lam_unit, factors = StoredFactors(kkt, unit, factor, kept), unit[kept[kkt.first_lam :]], []
    rows = (np.array(arrays[f"factor_{name}"], float) for name in ("p", "z", "activity", "compliance"))
    for p, z, activity, compliance in zip(*rows, strict=True):
        on_lam, on_g = row_weights(activity, compliance)
        factors.append(
            Struct(
                "stored_factor",
                factor=stored.add(z, p, activity),
                center=(p - arrays["p_center"]) * arrays["p_gain"],
                activity=activity,
                on_lam=on_lam / lam_unit,
                on_g=on_g * factor * lam_unit,
            )
        )
    return factors
