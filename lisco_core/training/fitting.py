"""Fitting the predictor to certified answers.

Their linear trend is taken out, the rest is standardised, and the perceptron learns its leading principal
components. So an optimiser step costs the same for any number of unknowns.
"""

import numpy as np
import torch
from torch import Tensor

from lisco_core.solving.kernels.tape import Array, Integers
from lisco_core.training.answers import Answers
from lisco_core.training.networks import Predictor

_MOST_LINEAR_ENTRIES = 16_000_000
_VALIDATION_SHARE, _MOST_VALIDATION = 0.05, 1000
_MOST_FOR_COMPONENTS = 4096
_MOST_WHITENED = 2000  # parameters


class Fit:
    """Sets the predictor's fixed parts from the answers, and then gives its perceptron gradients."""

    def __init__(
        self, predictor: Predictor, answers: Answers, inputs: Tensor, kept: Integers, unit: Array, factor: float
    ) -> None:
        """``inputs`` are the answers' parameters as the predictor takes them."""
        self.core, first, device = predictor.core, answers.kkt.first_lam, inputs.device
        y = _targets(answers, kept, unit[kept], factor)
        mean, x = y.mean(0), inputs.cpu()
        y -= mean
        center = x.mean(0)
        slope = _trend(x - center, y)
        if len(slope):
            y.addmm_(x - center, slope, alpha=-1)
            mean -= center @ slope
        # An entry that hardly moves is not blown up to its noise.
        size = y[answers.spread(_MOST_FOR_COMPONENTS)].std(0, correction=0)
        size = size.clamp(min=float(size[: answers.kkt.nw].mean()) + 1e-12)
        y /= size

        count = len(self.core.layers()[-1][1])
        sample = y[answers.spread(_MOST_FOR_COMPONENTS)]
        basis, spread = torch.zeros(len(kept), count), torch.zeros(count)
        _, found, directions = torch.svd_lowrank(sample, min(count, *sample.shape), niter=1)
        basis[:, : len(found)], spread[: len(found)] = directions, found / len(sample) ** 0.5 + 1e-20
        # Halfway to whitening: the small components neither drown nor dominate.
        weights, total = (spread * spread[0]).sqrt(), torch.linalg.vector_norm(spread)
        self._weights = (weights / total).to(device)

        origin = np.r_[answers.origin[:first] / unit[:first], np.zeros(len(kept) - first)]
        predictor.set_basis(nominal=torch.tensor(origin) + mean, outer=size[:, None] * basis * weights, slope=slope.T)
        order = torch.randperm(len(y))
        self._x, self._y = predictor.whitened(inputs)[order.to(device)], (y @ basis / total)[order].to(device)
        self._held = min(int(_VALIDATION_SHARE * len(y)), _MOST_VALIDATION)

    def _errors(self, rows: Tensor | slice) -> Tensor:
        return ((self.core(self._x[rows]) * self._weights - self._y[rows]).square().sum(1) + 1e-12).sqrt()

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


def _targets(answers: Answers, kept: Integers, unit: Array, factor: float) -> Tensor:
    """The kept entries of the answers, in the solver's units."""
    first = answers.kkt.first_lam
    y = torch.from_numpy(answers.values)[:, kept].div_(torch.tensor(unit, dtype=torch.float32))
    # A slack is put on the scale of its multiplier, so that the point where the sign changes is seen from both sides.
    d = y[:, first:]
    sample = d[answers.spread(_MOST_FOR_COMPONENTS)]
    lam, slack = (side.sum(0) / (side > 0).sum(0) for side in (sample.relu(), (-sample).relu()))
    to_solver_units = torch.tensor(factor * unit[first:] ** 2, dtype=torch.float32)
    ratio = torch.where((lam > 0) & (slack > 0), lam / slack, to_solver_units)
    for block in d.split(1024):
        block.copy_(torch.where(block > 0, block, block * ratio))
    return y


def _trend(x: Tensor, y: Tensor) -> Tensor:
    """Ridge regression of y on x, or no rows where that matrix would be too large."""
    count, parameters = x.shape
    if parameters * max(y.shape[1], parameters) > _MOST_LINEAR_ENTRIES:
        return y.new_zeros(0, y.shape[1])
    gram = x.double().T @ x.double()
    ridge = count * (1e-7 + 1e-3 * (parameters / count) ** 2)
    return torch.linalg.solve(gram + ridge * torch.eye(parameters), (x.T @ y).double()).float()
