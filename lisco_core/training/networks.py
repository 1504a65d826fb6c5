"""The networks as torch trains them. ``layers`` lists the weights in the order that the kernels run them."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, softsign

from lisco_core.solving.kernels.tape import Array
from lisco_core.training.loss import Residual
from lisco_core.training.products import linear
from lisco_core.training.recipes import Recipe

Layer = tuple[Tensor, Tensor | None]  # weight, bias


class Perceptron(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.linears = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *[width] * depth, outputs]))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        parameters = list(self.parameters())
        return list(zip(parameters[::2], parameters[1::2], strict=True))

    def forward(self, x: Tensor) -> Tensor:
        for k, (weight, bias) in enumerate(self.layers()):
            x = linear(gelu(x) if k else x, weight, bias)
        return x


class Predictor(nn.Module):
    """z = z₀ + P (MLP(p) + S p), or just MLP(p), as in the paper, when there is no P.

    The fixed S makes the untrained predictor one preconditioned step from z₀, so the perceptron has only the
    curvature and the changes of active set left to learn.
    """

    nominal: Tensor
    outer: Tensor | None
    slope: Tensor

    def __init__(self, recipe: Recipe, parameters: int, nominal: Tensor) -> None:
        super().__init__()
        self.core = Perceptron(parameters, recipe.predictor_width, recipe.predictor_depth, len(nominal))
        self.register_buffer("nominal", nominal)
        self.register_buffer("outer", None)
        self.register_buffer("slope", torch.zeros(len(nominal), parameters))

    @torch.no_grad()
    def precondition(self, outer: Array, slope: Array, offset: Array) -> None:
        weight, bias = self.core.layers()[-1]
        self.outer, self.slope = weight.new_tensor(outer), weight.new_tensor(slope)
        weight.zero_()
        bias.copy_(weight.new_tensor(offset))

    def forward(self, p: Tensor) -> Tensor:
        x = self.core(p)
        return self.nominal + (x if self.outer is None else linear(torch.addmm(x, p, self.slope.T), self.outer))

    def layers(self) -> tuple[list[Layer], list[Layer]]:
        """The perceptron's, with P folded in, and the linear term."""
        *hidden, (weight, bias) = self.core.layers()
        if self.outer is None:
            return [*hidden, (weight, bias)], [(self.slope, None)]
        return [*hidden, (self.outer @ weight, self.outer @ bias)], [(self.outer @ self.slope, None)]


class Step(nn.Module):
    """Δz = γ min(‖r‖, clip) Ψ(r / ‖r‖, ‖r‖, p).

    In the paper Ψ is a perceptron. With gated layers it is linear in r / ‖r‖, as a Newton step is: P times a few
    low-rank corrections. A perceptron sets their gates from what the Jacobian depends on: the activity of each
    inequality, z and p.
    """

    nominal: Tensor
    outer: Tensor

    def __init__(self, recipe: Recipe, parameters: int, nominal: Tensor, first_lam: int) -> None:
        super().__init__()
        self.gamma, self.clip, self.first_lam = recipe.gamma, recipe.clip, first_lam
        count, rank, size = recipe.gated_layers, recipe.rank, len(nominal)
        inputs, outputs = (2 * size - first_lam, count * rank) if count else (size, size)
        self.core = Perceptron(inputs + 1 + parameters, recipe.solver_width, recipe.solver_depth, outputs)
        self.down = nn.ParameterList(nn.Linear(size, rank, bias=False).weight for _ in range(count))
        self.up = nn.ParameterList(torch.zeros(size, rank) for _ in range(count))
        self.register_buffer("nominal", nominal)
        self.register_buffer("outer", torch.eye(size if count else 0))

    def forward(self, z: Tensor, at: Residual, p: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(at.r, dim=1, keepdim=True) + 1e-30
        x, size = (at.r / norm).float(), norm.log().float()
        if not self.down:
            x = self.core(torch.cat([x, size, p], 1))
        else:
            x[:, self.first_lam :] /= (at.dphi_dlam - at.dphi_dg).float()
            offset = softsign((z - self.nominal).float())
            gates = self.core(torch.cat([offset, at.activity.float(), 0.1 * size, p], 1))
            for gate, down, up in zip(gates.chunk(len(self.down), 1), self.down, self.up, strict=True):
                x = x + linear(gate * linear(x, down), up)
            x = linear(x, self.outer)
        return x * (self.gamma * norm.clamp(max=self.clip)).float()

    def layers(self) -> list[Layer]:
        gated = [(weight, None) for pair in zip(self.down, self.up, strict=True) for weight in pair]
        return [*self.core.layers(), *gated, *([(self.outer, None)] if gated else [])]
