"""One optimiser step of the predictor, and one of the learned solver (the paper's Algorithm 1).

Nothing here reads a tensor's value on the host, so on a GPU a step never waits for the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lisco_core.training.loss import Loss, Residual
from lisco_core.training.options import Recipe
from lisco_core.training.predictor.network import Predictor
from lisco_core.training.step.network import Step

_SUPPLY = 4  # batches of fresh instances that are prepared together
_RESUPPLY_EVERY = 16
_OVERFLOW = 1e16
_PREDICTOR_OFFSET = 30  # σ, as a multiple of the batch's median ½‖r‖²


@dataclass
class Sampler:
    """Draws p on the device: rows of ``pool`` if there are any, and otherwise from the box."""

    lower: Tensor
    upper: Tensor
    pool: Tensor
    center: Tensor
    gain: Tensor

    def draw(self, count: int) -> Tensor:
        if len(self.pool):
            return self.pool[torch.randint(len(self.pool), (count,), device=self.pool.device)]
        shares = torch.rand(count, len(self.lower), dtype=torch.float64, device=self.lower.device)
        return torch.lerp(self.lower, self.upper, shares)

    def as_input(self, p: Tensor) -> Tensor:
        return ((p - self.center) * self.gain).float()


def _median(values: Tensor) -> Tensor:
    return values.nan_to_num(torch.inf, torch.inf).kthvalue((len(values) + 1) // 2).values


def _mean_loss(size: Tensor, sigma: float) -> Tensor:
    return (size + sigma).log().nan_to_num(torch.nan, torch.nan).nanmean()


def predictor_step(network: Predictor, loss: Loss, parameters: Sampler, recipe: Recipe) -> Tensor:
    """Leave the gradient for a fresh batch in the network, and return the loss."""
    p = parameters.draw(recipe.batch_size)
    prediction = network(parameters.as_input(p))
    z = prediction.detach()
    at = loss.residual(z, p)
    sigma: Tensor | float = recipe.sigma
    if recipe.even_weights:  # the logarithm alone would polish the easy instances and neglect the hard ones
        sigma += _PREDICTOR_OFFSET * _median(loss.weighted(at.r)[1])
    gradient, size = loss.gradient(z, p, at, sigma)
    prediction.backward(gradient / len(p))
    return _mean_loss(size, recipe.sigma)


class _Instances(NamedTuple):
    p: Tensor
    z: Tensor
    r: Tensor
    dphi_dg: Tensor
    dphi_dlam: Tensor
    size: Tensor  # ½‖r‖² in the loss's metric
    least: Tensor  # the least size so far
    age: Tensor
    idle: Tensor  # steps since the least size


class SolverLoop:
    """A batch of instances that the network iterates on while it learns. Finished ones are replaced."""

    def __init__(
        self,
        network: Step,
        loss: Loss,
        parameters: Sampler,
        start: Callable[[Tensor], Tensor],
        recipe: Recipe,
    ) -> None:
        self.network, self.loss, self.parameters, self.start, self.recipe = (
            network,
            loss,
            parameters,
            start,
            recipe,
        )
        self.hard = parameters.draw(recipe.batch_size)
        self.batch = self._fresh(parameters.draw(recipe.batch_size))
        self._supply, self._used, self._steps = self.batch, torch.zeros_like(self.batch.age[0]), 0
        self._typical_age = torch.zeros_like(self.batch.size[0])

    @torch.no_grad()
    def _fresh(self, p: Tensor) -> _Instances:
        z = self.start(p)
        at = self.loss.residual(z, p)
        size = self.loss.weighted(at.r)[1]
        zero = torch.zeros_like(size, dtype=torch.int64)
        r, by_g, by_lam = (x.nan_to_num(1, 1, -1) for x in at)
        return _Instances(p, z, r, by_g, by_lam, size, size, zero, zero)

    def _resupply(self) -> None:
        p = self.parameters.draw(_SUPPLY * self.recipe.batch_size)
        if self.recipe.replay:
            # Points near those that were slow lately, so that the network sees more of its weak regions.
            chance = torch.rand(len(p), 2, dtype=p.dtype, device=p.device)
            hard = self.hard[torch.randint(len(self.hard), (len(p),), device=p.device)]
            p = torch.where(
                chance[:, :1] < self.recipe.replay,
                torch.lerp(hard, p, 0.1 * chance[:, 1:] ** 2),
                p,
            )
        self._supply, self._used = self._fresh(p), torch.zeros_like(self._used)

    def step(self) -> Tensor:
        """Leave the gradient for one step of every instance in the network, and return the loss."""
        recipe, old = self.recipe, self.batch
        if self._steps % _RESUPPLY_EVERY == 0:
            self._resupply()
        self._steps += 1

        before = Residual(old.r, old.dphi_dg, old.dphi_dlam)
        move = self.network(old.z, before, self.parameters.as_input(old.p))
        z = old.z + move.detach()
        at = self.loss.residual(z, old.p)
        # A step that shrinks the residual by more than ``enough`` earns little more, so slow instances get a say.
        gradient, size = self.loss.gradient(z, old.p, at, recipe.sigma + recipe.enough**2 * old.size)
        if recipe.even_weights:  # but no instance pulls harder than the median one
            pull = torch.linalg.vector_norm(gradient, dim=1) * old.size.sqrt()
            gradient *= (_median(pull) / pull).clamp(max=1)[:, None]
        move.backward(gradient.float().nan_to_num_(0, 0, 0) / len(z))

        idle = torch.where(size < old.least, 0, old.idle + 1)
        new = _Instances(old.p, z, *at, size, torch.minimum(size, old.least), old.age + 1, idle)
        squared = torch.linalg.vecdot(at.r, at.r)
        failed = (idle >= recipe.patience) | (new.age >= recipe.max_age) | ~(squared < _OVERFLOW)
        done = (squared < recipe.delta) | failed
        if recipe.replay:
            self._typical_age = torch.lerp(self._typical_age, _median(new.age.double()), 0.05)
            slow = done & (failed | (new.age > 3 * (1 + self._typical_age)))
            self.hard = torch.where(slow[:, None], old.p, self.hard)
        replacement = (self._used + done.cumsum(0)) % len(self._supply.p)
        self._used = replacement[-1]
        self.batch = _Instances(
            *(
                torch.where(done if kept.ndim == 1 else done[:, None], fresh.index_select(0, replacement), kept)
                for kept, fresh in zip(new, self._supply, strict=True)
            )
        )
        return _mean_loss(size, recipe.sigma)
