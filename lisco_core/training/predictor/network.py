"""The predictor as torch trains it."""

import torch
from torch import Tensor, nn

from lisco_core.training.options import Recipe
from lisco_core.training.perceptron import Layer, Perceptron
from lisco_core.training.products import linear


class Predictor(nn.Module):
    """z = z₀ + B MLP(W p) + S p, with negative multipliers of inequalities raised to zero.

    A fit sets z₀, the basis B, the trend S and the whitening W. The paper's recipe has only MLP(p).
    """

    nominal: Tensor
    basis: Tensor | None
    whitening: Tensor | None  # symmetric
    slope: Tensor

    def __init__(self, recipe: Recipe, parameters: int, nominal: Tensor, outputs: int, clamp_from: int) -> None:
        super().__init__()
        self.core = Perceptron(parameters, recipe.predictor_width, recipe.predictor_depth, outputs)
        self.clamp_from = clamp_from
        self.register_buffer("nominal", nominal)
        self.register_buffer("basis", None)
        self.register_buffer("whitening", None)
        self.register_buffer("slope", torch.zeros(len(nominal), 0))

    @torch.no_grad()
    def set_basis(self, nominal: Tensor, basis: Tensor, slope: Tensor) -> None:
        """The hidden layers keep what they have learned. S may have no columns."""
        weight, bias = self.core.layers()[-1]
        self.nominal, self.basis, self.slope = nominal.to(self.nominal), basis.to(weight), slope.to(weight).contiguous()
        weight.zero_()
        bias.zero_()

    def whitened(self, p: Tensor) -> Tensor:
        return p if self.whitening is None else p @ self.whitening

    def forward(self, p: Tensor) -> Tensor:
        x = self.core(self.whitened(p))
        if self.basis is not None:
            x = torch.addmm(linear(x, self.basis), p[:, : self.slope.shape[1]], self.slope.T)
        z = self.nominal + x
        z[:, self.clamp_from :].clamp_(min=0)
        return z

    def layers(self, origin: Tensor) -> tuple[list[Layer], list[Layer]]:
        """For z − origin: the perceptron's, with W and B folded in, and the linear term."""
        *hidden, (weight, bias) = self.core.layers()
        hidden[0] = self.whitened(hidden[0][0]), hidden[0][1]
        if self.basis is not None:
            weight, bias = self.basis @ weight, self.basis @ bias
        return [*hidden, (weight, (self.nominal - origin + bias).float())], [(self.slope, None)]
