"""The two networks of one run, with everything that they are trained against."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model, ModelSettings
from lisco_core.training import preconditioning
from lisco_core.training.calibration import Calibration
from lisco_core.training.conditions import Conditions
from lisco_core.training.loops import Parameters, SolverLoop, predictor_step
from lisco_core.training.loss import Loss
from lisco_core.training.networks import Predictor, Step
from lisco_core.training.options import TrainingOptions
from lisco_core.training.recipes import choose_recipe
from lisco_core.training.sampling import Source

_PREDICTOR_GAIN = 0.1
_HESSIAN_SHIFT = 1e-3


class Learner(torch.nn.Module):
    """The paper's recipe works in the user's own units on every row, and samples the ranges as they are."""

    def __init__(
        self,
        kkt: Kkt,
        calibration: Calibration,
        source: Source,
        options: TrainingOptions,
        device: torch.device,
    ) -> None:
        super().__init__()
        self.kkt, self.paper = kkt, options.recipe == "paper"
        kept = np.arange(kkt.nz) if self.paper else calibration.kept
        self.recipe = recipe = choose_recipe(options, len(kept), kkt.np)
        arrays: dict[str, Any] = Model.plain(kkt).arrays | {"p_lower": source.lower, "p_upper": source.upper}
        self.arrays = arrays
        self.factor, pool = recipe.objective_factor, source.samples
        if self.paper:
            arrays["z_unit"][kkt.nw :] /= self.factor
            random_start = np.random.default_rng(options.seed).standard_normal(kkt.nz) * arrays["z_unit"]
            arrays["nominal"] = np.zeros(kkt.nz) if options.predictor else random_start
        else:
            self.factor, half = float(calibration.objective_factor), (source.upper - source.lower) / 2
            nominal = np.zeros(kkt.nz)
            nominal[kept] = calibration.nominal[kept]
            arrays |= {"z_unit": calibration.z_unit, "nominal": nominal, "kept": kept}
            arrays["p_center"] = source.lower + half
            arrays["p_gain"] = np.divide(1, half, out=np.zeros_like(half), where=half > 0)
            pool = calibration.feasible if len(calibration.feasible) else pool

        tensor = partial(torch.tensor, device=device)
        rows = np.zeros((0, kkt.np)) if pool is None else pool
        self.sampler = Parameters(
            *map(tensor, (source.lower, source.upper, rows, arrays["p_center"], arrays["p_gain"]))
        )
        unit, hessian = arrays["z_unit"], None
        if recipe.convexify:
            in_units = self.factor * calibration.hessian * unit[: kkt.nw] * unit[: kkt.nw, None]
            hessian = preconditioning.positive_definite(in_units)
        conditions = Conditions(kkt, kept, unit, self.factor, hessian, device)
        self.loss = Loss(conditions, recipe.epsilon, recipe.rho, recipe.omega)
        self._nominal = tensor((arrays["nominal"] / unit)[kept])

        self.predictor = Predictor(recipe, kkt.np, self._nominal) if options.predictor else None
        self.step = Step(recipe, kkt.np, self._nominal, kkt.first_lam)
        self.to(device)
        if self.predictor and not self.paper:
            self._precondition_predictor(self.predictor, tensor(calibration.nominal_p))

    def _precondition_predictor(self, predictor: Predictor, nominal_p: Tensor) -> None:
        """Fit (∇L, h) at the nominal point as a linear function of p."""
        p = self.sampler.draw(1024 + 4 * self.kkt.np)
        r = self.loss.residual(self._nominal.repeat(len(p), 1), p).r.nan_to_num(0, 0, 0).cpu().numpy()
        r[:, self.kkt.first_lam :] = 0
        inputs = np.c_[self.sampler.as_input(p).cpu().numpy(), np.ones(len(p))]
        fit = np.linalg.lstsq(inputs, r / _PREDICTOR_GAIN, rcond=1e-4)[0].T
        inverse = self._inverse(self._nominal[None], nominal_p[None])
        predictor.precondition(_PREDICTOR_GAIN * inverse, np.ascontiguousarray(fit[:, :-1]), fit[:, -1])

    @torch.no_grad()
    def start(self, p: Tensor) -> Tensor:
        """Where the learned solver begins."""
        if self.predictor:
            return self.predictor(self.sampler.as_input(p))
        nominal = self._nominal.repeat(len(p), 1)
        return torch.randn_like(nominal) if self.paper else nominal

    def _inverse(self, z: Tensor, p: Tensor) -> Array:
        """The preconditioner for the mean KKT matrix and the mean activities over the rows of z and p."""
        kkt, kept, unit = self.kkt, self.arrays["kept"], self.arrays["z_unit"]
        full = np.zeros((len(z), kkt.nz))
        full[:, kept] = z.cpu().numpy() * unit[kept]
        entries = np.nan_to_num(kkt.entries(full[:128], p[:128].cpu().numpy()), posinf=0, neginf=0).mean(axis=0)
        matrix = self.factor * kkt.symmetric(entries)[kept][:, kept].toarray() * unit[kept] * unit[kept, None]
        activity = self.loss.residual(z, p).activity.nanmean(0).nan_to_num(0.5).cpu().numpy()
        return preconditioning.preconditioner(matrix, kkt.nw, activity, _HESSIAN_SHIFT)

    def predictor_loop(self) -> Callable[[], Tensor]:
        assert self.predictor is not None
        return partial(predictor_step, self.predictor, self.loss, self.sampler, self.recipe)

    def fit_preconditioner(self) -> None:
        """Set the step's P for the points that the solver will start from."""
        if self.recipe.gated_layers:
            p = self.sampler.draw(1024)
            self.step.outer.copy_(torch.tensor(self._inverse(self.start(p), p)))

    def solver_loop(self) -> Callable[[], Tensor]:
        outer = self.step.outer
        if len(outer) and self.recipe.metric_power:
            metric = preconditioning.metric(outer.double().cpu().numpy(), self.recipe.metric_power)
            self.loss.metric = outer.new_tensor(metric)
        return SolverLoop(self.step, self.loss, self.sampler, self.start, self.recipe).step

    @torch.no_grad()
    def export(self) -> Model:
        recipe, arrays = self.recipe, dict(self.arrays)
        first, last = self.predictor.layers() if self.predictor else ([], [])
        for k, (weight, bias) in enumerate([*first, *self.step.layers(), *last]):
            arrays[f"weight.{k}"] = weight.detach().cpu().numpy().copy()
            if bias is not None:
                arrays[f"bias.{k}"] = bias.detach().cpu().numpy().copy()
        settings = ModelSettings(
            objective_factor=self.factor,
            epsilon=recipe.epsilon,
            rho=recipe.rho,
            gamma=recipe.gamma,
            clip=None if self.paper else recipe.clip,  # the paper clips in training only
            predictor_layers=len(first),
            step_layers=recipe.solver_depth + 1,
            gated_layers=recipe.gated_layers,
        )
        return Model(settings, arrays)
