"""A solver as a module of PyTorch, to train through."""

import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lisco_core.arrays import Array, Mask
from lisco_core.core.layout import Analyse, Analysis
from lisco_core.errors import InvalidInputError, LiscoError, LiscoWarning
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.problems.messages import shape_text, unknown
from lisco_core.solving import Solver
from lisco_core.solving.batch import run_table
from lisco_core.solving.engine import judging
from lisco_core.solving.lazy_answer import Answers
from lisco_core.solving.routes import UNTOUCHED
from lisco_core.solving.sensitivities import doubt_of

OnFailure = Literal["raise", "mask"]


class Solution(dict[str, Tensor]):
    """Tensors by variable name. Without a batch dimension in the call, nothing here has one but ``answers``."""

    objective: Tensor
    solved: Tensor
    answers: Answers

    @property
    def status(self) -> Any:
        statuses = [answer.status for answer in self.answers]
        return statuses if self.solved.ndim else statuses[0]


class Layer(torch.nn.Module):
    def __init__(self, solver: Solver, on_failure: OnFailure, threads: int | None, options: dict[str, Any]) -> None:
        super().__init__()
        if on_failure not in ("raise", "mask"):
            raise InvalidInputError.at("on_failure", f"{on_failure!r} is unknown. Use raise or mask.")
        solver.solve_batch(np.zeros((0, solver.kkt.np)), threads=threads, **options)  # which checks them
        self.solver, self.on_failure, self.threads, self.options = solver, on_failure, threads, options

    def extra_repr(self) -> str:
        return repr(self.solver)

    def forward(self, parameters: Mapping[str, Any] | None = None, /, **more: Any) -> Solution:
        """Each parameter has its own shape, with or without a batch dimension before it. Others have their default."""
        given = {**(parameters or {}), **more}
        floats = [each for each in given.values() if isinstance(each, Tensor) and each.is_floating_point()]
        p, batch, needed = self._flat(given)
        answers = self.solver.solve_batch(p.detach().numpy(), threads=self.threads, **self.options)
        z, objective, solved = answers.points()
        if self.on_failure == "raise" and not solved.all():
            answer = answers[k := int(solved.argmin())]
            raise LiscoError(f"Instance {k} is not solved ({answer.status}): {answer.message}")
        w, objectives = _Differentiated.apply(p, self, z, objective, solved, needed)
        if floats:
            dtype = reduce(torch.promote_types, (each.dtype for each in floats))
            w, objectives = (each.to(floats[0].device, dtype) for each in (w, objectives))
        blocks, wanted = self.solver.nlp.variables, self.options.get("outputs")
        parts = zip(blocks, w.split([block.size for block in blocks], dim=1), strict=True)
        solution = Solution((block.name, part.reshape(batch + block.shape)) for block, part in parts)
        for name in solution.keys() - set([wanted] if isinstance(wanted, str) else wanted or solution):
            del solution[name]
        solution.objective, solution.answers = objectives.reshape(batch), answers
        solution.solved = torch.from_numpy(solved).reshape(batch).to(w.device)
        return solution

    def _flat(self, given: dict[str, Any]) -> tuple[Tensor, tuple[int, ...], Mask]:
        """Rows of p, the shape of the batch, and the entries that need a gradient."""
        nlp, parts, sizes = self.solver.nlp, [], set[int]()
        for name in given.keys() - set(self.solver.parameter_names):
            raise InvalidInputError(unknown("parameter", name, self.solver.parameter_names))
        needed = np.zeros(self.solver.kkt.np, bool)
        for block in nlp.parameters:
            default = nlp.parameter_default[block.span].reshape(block.shape)
            if block.name not in given and np.isnan(default).any():
                raise InvalidInputError.at(block.name, "is missing, and has no default.")
            value = torch.as_tensor(given.get(block.name, default), dtype=torch.float64, device="cpu")
            if block.shape not in (value.shape, value.shape[1:]):
                found = shape_text(tuple(value.shape))
                raise InvalidInputError.at(
                    block.name, f"expected shape {shape_text(block.shape)}, with or without a batch, but found {found}"
                )
            sizes.update(value.shape[: value.ndim - len(block.shape)])
            parts.append(value.reshape(-1, block.size))
            needed[block.span] = value.requires_grad
        if len(sizes) > 1:
            raise InvalidInputError(f"The parameters have batches of different sizes: {sorted(sizes)}.")
        count = max(sizes, default=1)
        return (
            torch.cat([torch.zeros(count, 0, dtype=torch.float64), *(part.expand(count, -1) for part in parts)], 1),
            tuple(sizes),
            needed,
        )

    def _gradients(self, p: Array, z: Array, on_w: Array, on_objective: Array, needed: Mask, numbers: Array) -> Array:
        """Of each row's weighted sum of the variables and the objective. ``numbers`` are the rows' in the batch."""
        engine, kkt, head = self.solver.engine.differentiating, self.solver.kkt, len(Analysis)
        table = np.empty((len(p), engine.width + head + 2 * kkt.np + kkt.nw))
        analysis = table[:, engine.width :]
        table[:, engine.p], table[:, engine.z], analysis[:, -kkt.nw :] = p, z, on_w
        plan = judging(self.options.get("tolerance", DEFAULT_TOLERANCE), UNTOUCHED).replace(analysis=Analyse.SUM)
        run_table(engine, table, plan, self.threads)
        of_objective, of_sum = analysis[:, head : head + kkt.np], analysis[:, head + kkt.np : -kkt.nw]
        gradients = np.where(on_w.any(axis=1, keepdims=True), of_sum, 0)
        if on_objective.any():
            gradients += np.where(on_objective[:, None] != 0, on_objective[:, None] * of_objective, 0)
        gradients[:, ~needed] = 0
        if (lacking := np.isnan(gradients).any(axis=1) & analysis[:, Analysis.DOUBT].astype(bool)).any():
            k = int(lacking.argmax())
            message = f"Instance {numbers[k]} has no derivative: {doubt_of(kkt, analysis[k])}."
            if self.on_failure == "raise":
                raise LiscoError(message)
            warnings.warn(
                f"{message} The gradient is 0 for {lacking.sum()} such in this batch.", LiscoWarning, stacklevel=2
            )
            gradients[lacking] = 0
        return gradients


class _Differentiated(torch.autograd.Function):
    """From p to the variables and the objective, which are known already."""

    @staticmethod
    def forward(context: Any, p: Tensor, layer: Layer, z: Array, objective: Array, solved: Mask, needed: Mask) -> Any:
        context.known = layer, p.detach().numpy(), z, np.flatnonzero(solved), needed
        return torch.from_numpy(z[:, : layer.solver.kkt.nw].copy()), torch.from_numpy(objective)

    @staticmethod
    @once_differentiable
    def backward(context: Any, on_w: Tensor, on_objective: Tensor) -> Any:
        layer, p, z, rows, needed = context.known
        gradients = np.zeros(p.shape)
        gradients[rows] = layer._gradients(
            p[rows], z[rows], on_w.numpy()[rows], on_objective.numpy()[rows], needed, rows
        )
        return torch.from_numpy(gradients), *[None] * 5
