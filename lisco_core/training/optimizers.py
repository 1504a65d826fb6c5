"""The optimiser of each recipe."""

import torch
from pytorch_optimizer import SOAP

from lisco_core.training.recipes import Recipe


def make_optimizer(network: torch.nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    if recipe.optimizer == "adam":
        return torch.optim.Adam(network.parameters(), recipe.learning_rate, amsgrad=True)
    return SOAP(
        network.parameters(),
        recipe.learning_rate,
        betas=(0.95, 0.99),
        weight_decay=0,
        precondition_frequency=40,
        max_precondition_dim=640,  # rotating a longer side costs more than it gains
    )
