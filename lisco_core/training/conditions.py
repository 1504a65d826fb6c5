"""The KKT conditions and their Jacobian's products for a batch of tensors, in the solver's units."""

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from lisco_core.problems.nlp import take
from lisco_core.problems.symbolic import LOCK
from lisco_core.solving.kernels.tape import Array, Integers, run_batch, widen
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.recording import record, split_dense
from lisco_core.training.torch_tape import TorchTape


class _Function:
    """A CasADi expression as a function of a batch: compiled on a CPU, in torch on any other device."""

    def __init__(self, inputs: ca.SX, expression: ca.SX, rows: list[int], columns: list[int], device: torch.device):
        rest, blocks = split_dense(inputs, ca.densify(expression), rows, columns)
        self._tape, values = record(inputs, [rest])
        self._values = widen(values, 256)
        self._blocks = [(top, left, torch.tensor(matrix.T, device=device)) for top, left, matrix in blocks]
        self._in_torch = TorchTape(self._tape, values, device)

    def __call__(self, inputs: Tensor, compiled: bool) -> Tensor:
        if compiled:
            results = torch.from_numpy(run_batch(self._tape, 0, self._values, inputs.numpy()))
        else:
            results = self._in_torch(0, inputs)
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
        n, nw = len(kept), kkt.nw
        self.nw, self.first_lam, self.size = nw, kkt.first_lam, n
        self.compiled = device.type == "cpu"
        self._hessian = None if hessian is None else torch.tensor(hessian, device=device)
        with LOCK:
            z, v, p = ca.SX.sym("z", n), ca.SX.sym("v", n), kkt.nlp.p
            unit = ca.DM(z_unit[kept])

            def spread(column: ca.SX) -> ca.SX:
                full = ca.SX.zeros(kkt.nz)
                full[kept.tolist()] = unit * column
                return full

            conditions = factor * unit * ca.substitute(take(kkt.conditions, kept), kkt.z, spread(z))
            if hessian is None:
                product = ca.jtimes(conditions, z, v)
            else:
                limits, w = take(conditions, np.arange(nw, n)), z[:nw]
                pull = ca.gradient(ca.dot(take(v, np.arange(nw, n)), limits), w)
                product = ca.vertcat(pull, ca.jtimes(limits, w, v[:nw]))
            self._values = _Function(ca.vertcat(z, p), conditions, [0, nw, n], [0, nw, n, n + kkt.np], device)
            self._product = _Function(ca.vertcat(v, z, p), product, [0, nw, n], [0, nw, n], device)

    def values(self, z: Tensor, p: Tensor) -> Tensor:
        return self._values(torch.cat([z, p], 1), self.compiled)

    def product(self, z: Tensor, p: Tensor, v: Tensor) -> Tensor:
        """K v at each row of z and p."""
        result = self._product(torch.cat([v, z, p], 1), self.compiled)
        if self._hessian is not None:
            result[:, : self.nw].addmm_(v[:, : self.nw], self._hessian)
        return result
