"""The learned step as torch trains it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from lisco_core.training.data.dataset import nearest_rows
from lisco_core.training.loss import Residual
from lisco_core.training.options import Recipe
from lisco_core.training.perceptron import Layer, Perceptron
from lisco_core.training.products import linear


class Step(nn.Module):
    """Δz = γ min(‖r‖, clip) Ψ(r / ‖r‖, ‖r‖, p).

    In the paper Ψ is a perceptron. With gated layers it is linear in r / ‖r‖, as a Newton step is: P times a few
    low-rank corrections. A perceptron sets their gates from what the Jacobian depends on: the activity of each
    inequality, z and p.
    """

    nominal: Tensor
    preconditioner: Tensor

    def __init__(self, recipe: Recipe, parameters: int, nominal: Tensor, first_lam: int) -> None:
        super().__init__()
        self.gamma, self.clip, self.first_lam = recipe.gamma, recipe.clip, first_lam
        count, rank, size = recipe.gated_layers, recipe.rank, len(nominal)
        inputs, outputs = (2 * size - first_lam, count * rank) if count else (size, size)
        inputs, outputs = (size - first_lam, max(count * rank, 1)) if recipe.factors else (inputs, outputs)
        self.core = Perceptron(inputs + 1 + parameters, recipe.solver_width, recipe.solver_depth, outputs)
        self.down = nn.ParameterList(nn.Linear(size, rank, bias=False).weight for _ in range(count))
        self.up = nn.ParameterList(torch.zeros(size, rank) for _ in range(count))
        self.register_buffer("nominal", nominal)
        self.register_buffer("preconditioner", torch.eye(size if count and not recipe.factors else 0))

    def forward(self, z: Tensor, at: Residual, p: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(at.r, dim=1, keepdim=True) + 1e-30
        x, size = (at.r / norm).float(), norm.log().float()
        if not self.down:
            x = self.core(torch.cat([x, size, p], 1))
        else:
            x[:, self.first_lam :] /= (at.dphi_dlam - at.dphi_dg).float()
            offset = softsign((z - self.nominal).float())
            gates = self.core(torch.cat([offset, at.activity.float(), 0.1 * size, p], 1))
            x = linear(self._corrected(x, gates), self.preconditioner)
        return x * (self.gamma * norm.clamp(max=self.clip)).float()

    def _corrected(self, x: Tensor, gates: Tensor) -> Tensor:
        for gate, down, up in zip(gates.chunk(len(self.down), 1), self.down, self.up, strict=True):
            x = x + linear(gate * linear(x, down), up)
        return x

    def layers(self) -> list[Layer]:
        gated = [(weight, None) for pair in zip(self.down, self.up, strict=True) for weight in pair]
        return [*self.core.layers(), *gated, *([(self.preconditioner, None)] if len(self.preconditioner) else [])]


class FactorStep(Step):
    """A stored factor's step with low-rank corrections, for what the factor cannot know: how the Jacobian differs
    here. The gates see how the activities and p differ from the factor's.

    Its residual is that of ``FactorLoss``, which is minus that step.
    """

    @property
    def is_used(self) -> bool:
        return any(bool(up.any()) for up in self.up)

    @torch.no_grad()
    def discard(self) -> None:
        for up in self.up:
            up.zero_()

    @torch.no_grad()
    def prepare(self, centers: Tensor, activity: Tensor, residuals: Tensor) -> None:
        """Learn where the factors are. A network that has not begun looks along the main directions of such steps."""
        self._centers, self._activity = centers, activity
        if not self.is_used:
            x = torch.nn.functional.normalize(residuals.nan_to_num(0, 0, 0), dim=1).float()
            for down in self.down:
                directions = torch.svd_lowrank(x, min(len(down), *x.shape))[2].T
                down[: len(directions)] = directions

    def forward(self, z: Tensor, at: Residual, p: Tensor) -> Tensor:
        norm, which = torch.linalg.vector_norm(at.r, dim=1, keepdim=True) + 1e-30, nearest_rows(self._centers, p)
        features = [at.activity.float() - self._activity[which], 0.1 * norm.log().float(), p - self._centers[which]]
        return self._corrected((at.r / -norm).float(), self.core(torch.cat(features, 1))) * (self.gamma * norm).float()

    def layers(self) -> list[Layer]:
        return super().layers() if self.is_used else []
