"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The networks here are so small that pytorch-optimizer's SOAP takes longer than the forward and backward passes
together. This one keeps the momentum in the rotated basis, which saves a third of the rotations, and samples the
statistics every few steps.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lisco_core.training.products import times_transposed

_BETAS = 0.95, 0.99
_SAMPLE_EVERY, _REFRESH_EVERY = 4, 40
_EARLY_STEPS = 200  # the statistics still change fast: sample each step, and refresh often
_LONGEST_SIDE = 640  # a longer side of a matrix is not rotated


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})
        self._steps = 0

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        self._steps += 1
        t, (group,) = self._steps, self.param_groups
        early = t <= _EARLY_STEPS
        rate = group["lr"] * (1 - _BETAS[1] ** t) ** 0.5 / (1 - _BETAS[0] ** t)
        for weight in group["params"]:
            gradient, state = weight.grad, self.state[weight]
            if not state:
                sides = [
                    side for side, n in enumerate(weight.shape) if weight.ndim == 2 and n <= _LONGEST_SIDE
                ]
                state["bases"] = {s: torch.eye(weight.shape[s], device=weight.device) for s in sides}
                state["statistics"] = {s: torch.zeros_like(basis) for s, basis in state["bases"].items()}
                state["mean"], state["square"] = torch.zeros_like(weight), torch.zeros_like(weight)
            rotated = _rotate(gradient, state["bases"])
            state["mean"].lerp_(rotated, 1 - _BETAS[0])
            state["square"].mul_(_BETAS[1]).addcmul_(rotated, rotated, value=1 - _BETAS[1])
            update = state["mean"] / state["square"].sqrt().add_(1e-12)
            weight.sub_(_rotate(update, state["bases"], back=True), alpha=rate)
            if early or t % _SAMPLE_EVERY == 0:
                for side, statistic in state["statistics"].items():
                    rows = gradient.T if side else gradient
                    statistic.addmm_(rows, rows.T, beta=_BETAS[1] ** 2, alpha=1 - _BETAS[1] ** 2)
            if t % (10 if early else _REFRESH_EVERY) == 0:
                _refresh(state)


def _rotate(matrix: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    """Qₗᵀ M Qᵣ, or back: Qₗ M Qᵣᵀ."""
    if 1 in bases:
        matrix = times_transposed(matrix, bases[1] if back else bases[1].T)
    if 0 in bases:
        matrix = (bases[0] if back else bases[0].T) @ matrix
    return matrix


def _refresh(state: dict[str, Any]) -> None:
    """One step of subspace iteration on each basis, carrying Adam's moments over."""
    bases = state["bases"]
    mean = _rotate(state["mean"], bases, back=True)
    for side, statistic in state["statistics"].items():
        image = statistic @ bases[side]
        image = image / image.abs().max().clamp(min=1e-30) + 1e-7 * bases[side]
        order = (image * bases[side]).sum(0).argsort(descending=True)
        state["square"] = state["square"].index_select(side, order)
        bases[side] = torch.linalg.qr(image[:, order]).Q.contiguous()
    state["mean"] = _rotate(mean, bases)
