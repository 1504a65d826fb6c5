"""The optimiser of each recipe."""

from typing import Any

import torch
from pytorch_optimizer import SOAP

from lisco_core.training.options import Recipe
from lisco_core.training.predictor.network import Predictor
from lisco_core.training.step.network import FactorStep

_FIT_RATE = 2.5
_LONG_ROW = 10.0  # the square root of a length


def make_optimizer(network: torch.nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    if recipe.optimizer == "adam":
        return torch.optim.Adam(network.parameters(), recipe.learning_rate, amsgrad=True)
    groups: list[dict[str, Any]] = [{"params": list(network.parameters())}]
    if isinstance(network, Predictor) and network.basis is not None:  # known targets bear a bolder rate
        groups[0]["lr"] = _FIT_RATE * recipe.learning_rate
    if isinstance(network, FactorStep):  # each entry moves by the rate, so a long row must move more gently
        gentle = recipe.learning_rate * min(1.0, _LONG_ROW / len(network.nominal) ** 0.5)
        groups = [{"params": list(network.core.parameters())}, {"params": [*network.down, *network.up], "lr": gentle}]
    return SOAP(
        groups,
        recipe.learning_rate,
        betas=(0.95, 0.99),
        weight_decay=0,
        precondition_frequency=40,
        max_precondition_dim=640,  # rotating a longer side costs more than it gains
    )
