"""The paper's self-supervised loss, log(½‖r‖² + σ), and its gradient in z."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lisco_core.solving.factors import StoredFactors, row_weights
from lisco_core.solving.kkt import Kkt
from lisco_core.training.conditions import Conditions
from lisco_core.training.data.dataset import nearest_rows


class Residual(NamedTuple):
    """r = (∇L, h, φ) for each row of a batch, with the derivatives of φ: the paper's C and D."""

    r: Tensor
    dphi_dg: Tensor
    dphi_dlam: Tensor

    @property
    def activity(self) -> Tensor:
        """C / (C − D): 1 for an inequality that binds, 0 for one that is slack."""
        return self.dphi_dg / (self.dphi_dg - self.dphi_dlam)


@dataclass
class Loss:
    """With a ``metric`` G, the squared norm is rᵀ G r. That moves none of the loss's minima."""

    conditions: Conditions
    epsilon: float
    rho: float
    omega: float
    metric: Tensor | None = None

    def residual(self, z: Tensor, p: Tensor) -> Residual:
        """φ = ρ (λ − g − √(λ² + g² + ε²)) + (1 − ρ) λ⁺ g⁻, the penalised Fischer–Burmeister function."""
        first, rho = self.conditions.first_lam, self.rho
        r = self.conditions.values(z, p)
        lam, g = z[:, first:].contiguous(), r[:, first:].clone(memory_format=torch.contiguous_format)
        root = (lam * lam).addcmul_(g, g).add_(self.epsilon**2).sqrt_()
        penalty = ((lam > 0) & (g < 0)).to(r.dtype).mul_(1 - rho)
        r[:, first:] = (lam - g).sub_(root).mul_(rho).addcmul_(penalty * lam, g, value=-1)
        by_g = (g / root).add_(1).mul_(-rho).addcmul_(penalty, lam, value=-1)
        by_lam = (lam / root).sub_(1).mul_(-rho).addcmul_(penalty, g, value=-1)
        return Residual(r, by_g, by_lam)

    def weighted(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """G r, and ½ rᵀ G r."""
        u = r.clone() if self.metric is None else (r.to(self.metric.dtype) @ self.metric).to(r.dtype)
        return u, 0.5 * torch.linalg.vecdot(r, u)

    def gradient(self, z: Tensor, p: Tensor, at: Residual, sigma: Tensor | float) -> tuple[Tensor, Tensor]:
        """Jᵀ G r / (½ rᵀ G r + σ), and ½ rᵀ G r, for each row.

        J is the Jacobian of r. The dual regularisation ω puts −ω on the multipliers' diagonal of K.
        A row that overflowed gets a gradient of zero.
        """
        nw, first = self.conditions.nw, self.conditions.first_lam
        u, size = self.weighted(at.r)
        u /= (size + sigma)[:, None]
        through_lam = at.dphi_dlam * u[:, first:]
        u[:, first:] *= at.dphi_dg
        gradient = self.conditions.product(z, p, u)
        if self.omega:
            gradient[:, nw:].sub_(u[:, nw:], alpha=self.omega)
        gradient[:, first:] += through_lam
        return gradient.nan_to_num_(0, 0, 0), size


class FactorLoss(Loss):
    """The same loss of the residual as a stored factor preconditions it, which is about the distance to the solution.

    That residual's Jacobian is near the identity, and the gradient takes it as such, much as the paper's takes a
    fixed Hessian. So a singular KKT matrix cannot make it grow, and it needs no second derivatives.

    The substitutions run on the host whatever the device: each row of a sparse factor waits for earlier ones.
    """

    def __init__(
        self, conditions: Conditions, kkt: Kkt, arrays: dict[str, Any], factor: float, device: torch.device
    ) -> None:
        self.conditions = conditions
        p, z, activity, compliance = (arrays[f"factor_{name}"] for name in ("p", "z", "activity", "compliance"))
        self._stored = StoredFactors(kkt, arrays["z_unit"], factor, arrays["kept"])
        for point in zip(z, p, activity, strict=True):
            self._stored.add(*point)
        on_device = p, activity, *row_weights(activity, compliance), arrays["p_center"], arrays["p_gain"]
        p, activity, self._on_lam, self._on_g, self._center, self._gain = (
            torch.tensor(array, device=device) for array in on_device
        )
        self.centers, self.activity = self._as_input(p), activity.float()

    def _as_input(self, p: Tensor) -> Tensor:
        return ((p - self._center) * self._gain).float()

    def residual(self, z: Tensor, p: Tensor) -> Residual:
        first, which = self.conditions.first_lam, nearest_rows(self.centers, self._as_input(p))
        r = self.conditions.values(z, p)
        free, held = self._on_lam[which] * z[:, first:], -self._on_g[which] * r[:, first:]
        r[:, first:] = -torch.minimum(free, held)
        binds = (held < free).to(r.dtype)
        solved = self._stored.solve(which.cpu().numpy(), r.cpu().numpy())
        return Residual(torch.from_numpy(solved).to(r.device), -binds, 1 - binds)

    def weighted(self, r: Tensor) -> tuple[Tensor, Tensor]:
        return r, 0.5 * torch.linalg.vecdot(r, r)

    def gradient(self, z: Tensor, p: Tensor, at: Residual, sigma: Tensor | float) -> tuple[Tensor, Tensor]:
        size = self.weighted(at.r)[1]
        return (at.r / (size + sigma)[:, None]).nan_to_num_(0, 0, 0), size
