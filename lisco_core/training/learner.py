"""The two networks of one run, with everything that they are trained against."""

from collections.abc import Callable
from functools import partial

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
from lisco_core.training.recipes import Recipe, choose_recipe
from lisco_core.training.sampling import Source

_PREDICTOR_GAIN = 0.1


class Learner(torch.nn.Module):
    """The paper's recipe works in the user's own units on every row, and samples the ranges as they are."""

    def __init__(
        self,
        kkt: Kkt,
        calibration: Calibration,
        source: Source,
        options: TrainingOptions,
        device: torch.device,
        x=None,
    ) -> None:
        super().__init__()
        self.kkt, self.paper = kkt, options.recipe == "paper"
        kept = np.arange(kkt.nz) if self.paper else calibration.kept
        self.recipe: Recipe = choose_recipe(options, len(kept), kkt.np, bool(calibration.negative_curvature))
        from dataclasses import replace

        x = x or {}
        self.recipe = replace(self.recipe, x=x, **{k: v for k, v in x.items() if hasattr(self.recipe, k)})
        self.arrays = arrays = Model.plain(kkt).arrays | {
            "p_lower": source.lower,
            "p_upper": source.upper,
        }
        self.factor, pool = self.recipe.objective_factor, source.samples
        if self.paper:
            arrays["z_unit"][kkt.nw :] /= self.factor
            random_start = np.random.default_rng(options.seed).standard_normal(kkt.nz) * arrays["z_unit"]
            arrays["nominal"] = np.zeros(kkt.nz) if options.predictor else random_start
        else:
            self.factor, half = float(calibration.objective_factor), (source.upper - source.lower) / 2
            nominal = np.zeros(kkt.nz)
            nominal[kept] = calibration.nominal[kept]
            arrays |= {
                "z_unit": calibration.z_unit,
                "nominal": nominal,
                "kept": kept,
                "p_center": source.lower + half,
            }
            arrays["p_gain"] = np.divide(1, half, out=np.zeros_like(half), where=half > 0)
            pool = calibration.feasible if len(calibration.feasible) else pool

        tensor = partial(torch.tensor, device=device)
        box = (
            source.lower,
            source.upper,
            np.zeros(0) if pool is None else pool,
            arrays["p_center"],
            arrays["p_gain"],
        )
        self.sampler = Parameters(*map(tensor, box))
        unit, hessian = arrays["z_unit"], None
        if self.recipe.convexify:
            in_units = self.factor * calibration.hessian * unit[: kkt.nw] * unit[: kkt.nw, None]
            hessian = preconditioning.positive_definite(in_units)
        conditions = Conditions(kkt, kept, unit, self.factor, hessian, device)
        self.loss = Loss(conditions, self.recipe.epsilon, self.recipe.rho, self.recipe.omega)
        self._nominal, self._nominal_p = (
            tensor((arrays["nominal"] / unit)[kept]),
            tensor(calibration.nominal_p),
        )

        self.predictor = Predictor(self.recipe, kkt.np, self._nominal) if options.predictor else None
        self.step = Step(self.recipe, kkt.np, len(kept), len(kept) - kkt.first_lam)
        self.to(device)
        if self.predictor and not self.paper:
            self._precondition_predictor(self.predictor)

    def _precondition_predictor(self, predictor: Predictor) -> None:
        """Fit (∇L, h) at the nominal point as a linear function of p."""
        gain = self.recipe.x.get("pg", _PREDICTOR_GAIN)
        p = self.sampler.draw(1024 + 4 * self.kkt.np)
        r = self.loss.residual(self._nominal.repeat(len(p), 1), p).r.nan_to_num(0, 0, 0).cpu().numpy()
        r[:, self.kkt.first_lam :] = 0
        inputs = np.c_[self.sampler.as_input(p).cpu().numpy(), np.ones(len(p))]
        fit = np.linalg.lstsq(inputs, r / gain, rcond=1e-4)[0].T
        inverse = self._inverse(self._nominal[None], self._nominal_p[None])
        predictor.precondition(gain * inverse, np.ascontiguousarray(fit[:, :-1]), fit[:, -1])

    @torch.no_grad()
    def start(self, p: Tensor) -> Tensor:
        """Where the learned solver begins."""
        if self.predictor:
            return self.predictor(self.sampler.as_input(p))
        nominal = self._nominal.repeat(len(p), 1)
        return torch.randn_like(nominal) if self.paper else nominal

    def _inverse(self, z: Tensor, p: Tensor) -> Array:
        """The preconditioner at the nominal point, with inequalities as active as they are over z and p."""
        kkt, kept, unit = self.kkt, self.arrays["kept"], self.arrays["z_unit"]
        entries = kkt.entries(self.arrays["nominal"][None], self._nominal_p.cpu().numpy()[None])[0]
        if self.recipe.x.get("meanK") and len(z) > 1:
            full = np.zeros((len(z), kkt.nz))
            full[:, kept] = z.numpy() * unit[kept]
            entries = kkt.entries(full, p.numpy()).mean(0)
        matrix = kkt.symmetric(np.nan_to_num(entries, posinf=0, neginf=0))[kept][:, kept].toarray()
        activity = self.loss.residual(z, p).activity.nanmean(0).nan_to_num(0.5).cpu().numpy()
        return preconditioning.preconditioner(
            self.factor * matrix * unit[kept] * unit[kept, None],
            kkt.nw,
            activity,
            self.recipe.x.get("shift", 1e-2),
        )

    def _measure_with(self, inverse: Tensor | None, power) -> None:
        if inverse is not None and len(inverse) and power:
            metric = preconditioning.metric(inverse.double().cpu().numpy(), power)
            self.loss.metric = torch.tensor(metric, dtype=torch.float32, device=inverse.device)
        else:
            self.loss.metric = None

    def predictor_loop(self) -> Callable[[], Tensor]:
        assert self.predictor is not None
        self._measure_with(self.predictor.outer, self.recipe.x.get("pmp", self.recipe.metric_power))
        return partial(predictor_step, self.predictor, self.loss, self.sampler, self.recipe)

    def fit_preconditioner(self) -> None:
        """Set the step's P for the points that the solver will start from."""
        if self.recipe.gated_layers:
            p = self.sampler.draw(1024)
            self.step.outer.copy_(torch.tensor(self._inverse(self.start(p), p)))

    def solver_loop(self) -> Callable[[], Tensor]:
        self._measure_with(self.step.outer, self.recipe.metric_power)
        return SolverLoop(self.step, self.loss, self.sampler, self.start, self.recipe).step

    @torch.no_grad()
    def export(self) -> Model:
        recipe, arrays = self.recipe, dict(self.arrays)
        first, last = self.predictor.layers() if self.predictor else ([], [])
        layers = [*first, *self.step.layers(), *last]
        for k, (weight, bias) in enumerate(layers):
            arrays[f"weight.{k}"] = weight.detach().cpu().numpy().copy()
            if bias is not None:
                arrays[f"bias.{k}"] = bias.detach().cpu().numpy().copy()
        settings = ModelSettings(
            objective_factor=self.factor,
            epsilon=recipe.epsilon,
            rho=recipe.rho,
            gamma=recipe.gamma,
            clip=None if self.paper else recipe.clip,  # the paper clips in training only
            predictor_layers=recipe.predictor_depth + 1 if self.predictor else 0,
            step_layers=recipe.solver_depth + 1,
            gated_layers=recipe.gated_layers,
        )
        return Model(settings, arrays)
