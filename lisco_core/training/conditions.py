"""The KKT conditions and their Jacobian's products for a batch of tensors, in the solver's units."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lisco_core.arrays import Array, Integers
from lisco_core.codegen.tape import Recorded
from lisco_core.solving.kkt import Kkt
from lisco_core.training.torch_tape import TorchTape


class _Function:
    """A tape's first function for a batch: compiled on a CPU, in torch on any other device."""

    def __init__(self, recorded: Recorded, device: torch.device) -> None:
        self._recorded, self._device = recorded, device
        self._blocks = [(top, left, torch.tensor(matrix.T, device=device)) for top, left, matrix in recorded.blocks]
        self._in_torch = None if device.type == "cpu" else TorchTape(recorded, 0, device)

    def __call__(self, inputs: Tensor, compiled: bool) -> Tensor:
        if compiled:
            results = torch.from_numpy(self._recorded.batch(0, inputs.numpy()))
        else:
            self._in_torch = self._in_torch or TorchTape(self._recorded, 0, self._device)
            results = self._in_torch(inputs)
        for top, left, matrix in self._blocks:
            results[:, top : top + matrix.shape[1]].addmm_(inputs[:, left : left + len(matrix)], matrix)
        return results


class Conditions:
    """F = (∇L, h, g) over the kept entries of z, with the other multipliers held at zero.

    The Jacobian K of F is symmetric. Given ``hessian``, in the solver's units, K has it in place of the
    Lagrangian's: that is the paper's convexification, which changes no value of F.
    """

    def __init__(
        self, kkt: Kkt, kept: Integers, z_unit: Array, factor: float, hessian: Array | None, device: torch.device
    ) -> None:
        self.nw, self.first_lam, self.size = kkt.nw, kkt.first_lam, len(kept)
        self.compiled = device.type == "cpu"
        self._nz, self._np = kkt.nz, kkt.np
        self._hessian = None if hessian is None else torch.tensor(hessian, device=device)
        self._kept = None if np.array_equal(kept, np.arange(kkt.nz)) else torch.tensor(kept, device=device)
        self._unit, self._scale = (torch.tensor(each * z_unit[kept], device=device) for each in (1.0, factor))
        self._values = _Function(kkt.recorded, device)
        self._kkt, self._device = kkt, device

    @cached_property
    def _product(self) -> _Function:
        """Made on first use: a step with stored factors needs no second derivatives."""
        return _Function(self._kkt.product(with_hessian=self._hessian is None), self._device)

    def _apply(self, function: _Function, p: Tensor, *vectors: Tensor) -> Tensor:
        """The tapes take whole vectors in the user's units: z, then p, then v."""
        nz = self._nz
        inputs = p.new_zeros(len(p), len(vectors) * nz + self._np, dtype=torch.float64)
        inputs[:, nz : nz + self._np] = p
        for first, vector in zip((0, nz + self._np), vectors, strict=False):
            if self._kept is None:
                inputs[:, first : first + nz] = vector * self._unit
            else:
                inputs[:, first : first + nz].index_copy_(1, self._kept, vector * self._unit)
        results = function(inputs, self.compiled)
        return (results if self._kept is None else results.index_select(1, self._kept)).mul_(self._scale)

    def values(self, z: Tensor, p: Tensor) -> Tensor:
        return self._apply(self._values, p, z)

    def product(self, z: Tensor, p: Tensor, v: Tensor) -> Tensor:
        """K v at each row of z and p."""
        result = self._apply(self._product, p, z, v)
        if self._hessian is not None:
            result[:, : self.nw].addmm_(v[:, : self.nw], self._hessian)
        return result
