"""Fitting the predictor to certified answers.

Their linear trend is taken out, the rest is standardised, and the perceptron learns its leading principal
components. So an optimiser step costs the same for any number of unknowns.
"""

import numpy as np
import torch
from torch import Tensor

from lisco_core.arrays import Array, Integers
from lisco_core.training.data.dataset import Dataset
from lisco_core.training.predictor.network import Predictor

_MOST_LINEAR_ENTRIES = 16_000_000
_VALIDATION_SHARE, _MOST_VALIDATION = 0.05, 1000
_MOST_FOR_COMPONENTS, _BLOCK_NUMBERS = 2048, 4_000_000
_MOST_WHITENED = 2000  # parameters


class Fit:
    """Sets the predictor's fixed parts from the answers, and then gives its perceptron gradients."""

    def __init__(
        self, predictor: Predictor, answers: Dataset, inputs: Tensor, kept: Integers, unit: Array, factor: float
    ) -> None:
        """``inputs`` are the answers' parameters as the predictor takes them."""
        self._predictor, self._kept, first = predictor, kept, answers.kkt.first_lam
        self._unit, some = torch.tensor(unit[kept], dtype=torch.float32), answers.spread(_MOST_FOR_COMPONENTS)
        self._slack_scale = _slack_scale(self._in_units(answers, some)[:, first:], factor * self._unit[first:] ** 2)

        x = inputs.cpu()
        center, total = x.mean(0), torch.zeros(len(kept))
        has_trend = x.shape[1] * max(len(kept), x.shape[1]) <= _MOST_LINEAR_ENTRIES
        centered = (x - center)[:, : x.shape[1] * has_trend]
        moments, typical = torch.zeros(centered.shape[1], len(kept)), self._targets(answers, some).mean(0)
        for rows in _blocks(answers):
            y = self._targets(answers, rows) - typical
            total += y.sum(0)
            moments.addmm_(centered[rows].T, y)
        self._slope = _ridge_regression(centered, moments)
        self._mean = typical + total / len(x) - center[: len(self._slope)] @ self._slope

        rest = self._rest(answers, x, some)
        size = rest.std(0, correction=0)
        size.clamp_(min=float(size[: answers.kkt.nw].mean()) + 1e-12)  # what hardly moves is not blown up to its noise
        count = len(predictor.core.layers()[-1][1])
        basis, spread = torch.zeros(len(kept), count), torch.zeros(count)
        _, found, directions = torch.svd_lowrank(rest / size, min(count, *rest.shape), niter=1)
        basis[:, : len(found)], spread[: len(found)] = directions, found / len(rest) ** 0.5 + 1e-12
        # Halfway to whitening: the small components neither drown nor dominate.
        weights, length = (spread * spread[0]).sqrt(), torch.linalg.vector_norm(spread)
        self._weights, self._projection = (weights / length).to(inputs.device), basis / size[:, None] / length

        origin = torch.tensor(np.r_[answers.origin[:first] / unit[:first], np.zeros(len(kept) - first)])
        predictor.set_basis(origin + self._mean, size[:, None] * basis * weights, self._slope.T)
        self.take(answers, inputs)

    def take(self, answers: Dataset, inputs: Tensor) -> None:
        """Go on with these answers, in the same basis."""
        x, order = inputs.cpu(), torch.randperm(len(inputs)).to(inputs.device)
        y = torch.cat([self._rest(answers, x, rows) @ self._projection for rows in _blocks(answers)])
        self._x, self._y = self._predictor.whitened(inputs)[order], y.to(inputs.device)[order]
        self._held = min(int(_VALIDATION_SHARE * len(y)), _MOST_VALIDATION)

    def _in_units(self, answers: Dataset, rows: Integers | slice) -> Tensor:
        return torch.from_numpy(answers.values[rows].take(self._kept, axis=1)).div_(self._unit)

    def _targets(self, answers: Dataset, rows: Integers | slice) -> Tensor:
        y = self._in_units(answers, rows)
        d = y[:, answers.kkt.first_lam :]
        d.copy_(torch.where(d > 0, d, d * self._slack_scale))
        return y

    def _rest(self, answers: Dataset, x: Tensor, rows: Integers | slice) -> Tensor:
        """What the trend leaves."""
        return self._targets(answers, rows).sub_(self._mean).addmm_(x[rows, : len(self._slope)], self._slope, alpha=-1)

    def _errors(self, rows: Tensor | slice) -> Tensor:
        return ((self._predictor.core(self._x[rows]) * self._weights - self._y[rows]).square().sum(1) + 1e-12).sqrt()

    def step(self, batch_size: int) -> Tensor:
        """Leave the gradient of the mean Euclidean error in the perceptron, and return log(½ error²)."""
        error = self._errors(torch.randint(self._held, len(self._x), (batch_size,), device=self._x.device)).mean()
        error.backward()
        return (error.detach().square() / 2).log()

    @torch.no_grad()
    def overfit(self) -> float:
        """The error on answers that it never saw, over that on its own. Well above 1, more answers help most."""
        if not self._held:
            return np.inf
        return float(self._errors(slice(self._held)).mean() / self._errors(slice(self._held, 4 * self._held)).mean())


def whitening(inputs: Array) -> Array | None:
    """A matrix that evens out the spread of logged parameters, as far as their number allows.

    In a log, what decides the solution is often a small difference of large entries, such as a position less its
    reference. A perceptron takes long to find that by itself.
    """
    if inputs.shape[1] > _MOST_WHITENED:
        return None
    count, parameters = inputs.shape
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(inputs.T, bias=True)))
    floor = max(1e-4, (parameters / count) ** 2) * values[-1] + 1e-12
    return (vectors / np.sqrt(values.clip(min=0) + floor)) @ vectors.T


def _blocks(answers: Dataset) -> list[slice]:
    """So that no second copy of all the answers is made."""
    step = max(_BLOCK_NUMBERS // answers.kkt.nz, 1)
    return [slice(first, first + step) for first in range(0, len(answers), step)]


def _slack_scale(d: Tensor, otherwise: Tensor) -> Tensor:
    """Puts each slack on the scale of its multiplier, so that the point where they meet is seen from both sides."""
    lam, slack = (side.sum(0) / (side > 0).sum(0) for side in (d.relu(), (-d).relu()))
    return torch.where((lam > 0) & (slack > 0), lam / slack, otherwise)


def _ridge_regression(x: Tensor, moments: Tensor) -> Tensor:
    """Of y on x, given xᵀ y. The ridge matters only where there are hardly more answers than parameters."""
    count, parameters = x.shape
    ridge = count * (1e-7 + 1e-3 * (parameters / count) ** 2)
    return torch.linalg.solve(x.double().T @ x.double() + ridge * torch.eye(parameters), moments.double()).float()
