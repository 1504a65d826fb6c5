"""The two networks of one run, with everything that they are trained against."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lisco_core.arrays import Array
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model, ModelSettings
from lisco_core.training.conditions import Conditions
from lisco_core.training.data.calibration import Calibration
from lisco_core.training.data.dataset import Dataset, nearest_rows
from lisco_core.training.data.sampling import ParameterSource
from lisco_core.training.loop.calls import Calls
from lisco_core.training.loss import FactorLoss, Loss
from lisco_core.training.options import Recipe, TrainingOptions
from lisco_core.training.predictor.fitting import Fit, whitening
from lisco_core.training.predictor.network import Predictor
from lisco_core.training.step import preconditioning
from lisco_core.training.step.loop import Sampler, SolverLoop, predictor_step
from lisco_core.training.step.network import FactorStep, Step

_HESSIAN_SHIFT = 1e-3
_MOST_STORED, _FEWEST_STORED, _MOST_STORED_NUMBERS, _MOST_LOOKUP_NUMBERS = 1024, 16, 500_000, 100_000
_MOST_WARM_NUMBERS = 2_000_000
_STORED = "stored."  # in a state, before the names of the model's arrays that are no weights
_SAVED_AS = {"predictor.basis": "predictor.outer", "step.preconditioner": "step.outer"}  # in a checkpoint's format
_RESTORED_AS = {saved: name for name, saved in _SAVED_AS.items()}


class Learner(torch.nn.Module):
    """The paper's recipe works in the user's own units on every row, and samples the ranges as they are."""

    def __init__(
        self,
        kkt: Kkt,
        calibration: Calibration,
        source: ParameterSource,
        options: TrainingOptions,
        recipe: Recipe,
        device: torch.device,
        calls: Calls | None = None,
    ) -> None:
        """The learned step also trains on the starts of a loop's ``calls``."""
        super().__init__()
        self.kkt, self.paper, self.recipe = kkt, options.recipe == "paper", recipe
        self.calibration, kept = calibration, np.arange(kkt.nz) if self.paper else calibration.kept
        arrays: dict[str, Any] = Model.plain(kkt).arrays | {"p_lower": source.lower, "p_upper": source.upper}
        self.arrays = arrays
        self.stored: dict[str, NDArray[Any]] = {}  # the answers, and the points of the factors
        self.factor, pool = recipe.objective_factor, source.samples
        if self.paper:
            arrays["z_unit"][kkt.nw :] /= self.factor
            random_start = np.random.default_rng(options.seed).standard_normal(kkt.nz) * arrays["z_unit"]
            arrays["nominal"] = np.zeros(kkt.nz) if options.predictor else random_start
        else:
            self.factor, nominal = float(calibration.objective_factor), np.zeros(kkt.nz)
            nominal[kept] = calibration.nominal[kept]
            arrays |= {"z_unit": calibration.z_unit, "nominal": nominal, "kept": kept}
            arrays |= {"p_center": source.center, "p_gain": source.gain}
            pool = calibration.feasible if len(calibration.feasible) else pool

        self._tensor = tensor = partial(torch.tensor, device=device)
        rows = np.zeros((0, kkt.np)) if pool is None else pool
        self.sampler = Sampler(*map(tensor, (source.lower, source.upper, rows, arrays["p_center"], arrays["p_gain"])))
        unit, hessian = arrays["z_unit"], None
        if recipe.convexify:
            in_units = self.factor * calibration.hessian * unit[: kkt.nw] * unit[: kkt.nw, None]
            hessian = preconditioning.positive_definite(in_units)
        conditions = Conditions(kkt, kept, unit, self.factor, hessian, device)
        self.loss = Loss(conditions, recipe.epsilon, recipe.rho, recipe.omega)
        self._nominal = tensor((arrays["nominal"] / unit)[kept])

        size = len(kept)
        outputs, clamp_from = (size, size) if self.paper else (min(size, recipe.predictor_width + 32), kkt.first_lam)
        self.predictor = Predictor(recipe, kkt.np, self._nominal, outputs, clamp_from) if options.predictor else None
        self.step = (FactorStep if recipe.factors else Step)(recipe, kkt.np, self._nominal, kkt.first_lam)
        self._samples = source.samples
        self._fit: Fit | None = None
        self._warm: tuple[Tensor, Tensor] | None = None  # the networks' inputs, and the starts
        if calls and len(calls.p) and not self.paper:
            some = calls.spread(_MOST_WARM_NUMBERS // size)
            self._warm = self.sampler.as_input(tensor(some.p)), tensor((some.start / unit)[:, kept])
        self.to(device)

    @property
    def is_fitted(self) -> bool:
        return self.predictor is not None and self.predictor.basis is not None

    @torch.no_grad()
    def start(self, p: Tensor) -> Tensor:
        """Where the learned solver begins."""
        if self.predictor and (self.paper or self.is_fitted):
            return self.predictor(self.sampler.as_input(p))
        nominal = self._nominal.repeat(len(p), 1)
        return torch.randn_like(nominal) if self.paper else nominal

    def _start_of_step(self, p: Tensor) -> Tensor:
        """Every other instance begins where the loop's call with the nearest parameters did."""
        z = self.start(p)
        if self._warm:
            inputs, starts = self._warm
            z[::2] = starts[nearest_rows(inputs, self.sampler.as_input(p[::2]))]
        return z

    def predict(self, p: Array) -> Array:
        """The same as whole rows of z, in the user's units."""
        kept, z = self.arrays["kept"], np.zeros((len(p), self.kkt.nz))
        z[:, kept] = self.start(self._tensor(p)).cpu().numpy() * self.arrays["z_unit"][kept]
        return z

    def predictor_loop(self) -> Callable[[], Tensor]:
        """On the KKT loss."""
        assert self.predictor is not None
        return partial(predictor_step, self.predictor, self.loss, self.sampler, self.recipe)

    def fit(self, answers: Dataset) -> Fit:
        """The first call sets the predictor's basis, and later ones go on in it."""
        assert self.predictor is not None
        inputs = self.sampler.as_input(self._tensor(answers.p))
        if self._fit:
            self._fit.take(answers, inputs)
            return self._fit
        if self._samples is not None and (matrix := whitening(self._samples * self.arrays["p_gain"])) is not None:
            self.predictor.whitening = self._tensor(matrix).float()
        self._fit = Fit(self.predictor, answers, inputs, self.arrays["kept"], self.arrays["z_unit"], self.factor)
        return self._fit

    @torch.no_grad()
    def take_hidden_layers(self, other: "Learner") -> None:
        """Of the other's predictor, where they have the same shape. What they have learned holds in any units."""
        assert self.predictor is not None and other.predictor is not None
        for ours, theirs in zip(self.predictor.core.linears[:-1], other.predictor.core.linears, strict=False):
            if ours.weight.shape == theirs.weight.shape:
                ours.load_state_dict(theirs.state_dict())

    def store_answers(self, answers: Dataset) -> None:
        """A bounded set, for the model to keep as further starts."""
        kept, kkt = self.arrays["kept"], self.kkt
        room = min(_MOST_STORED, _MOST_STORED_NUMBERS // len(kept), _MOST_LOOKUP_NUMBERS // kkt.np)
        rows = answers.spread(max(room, _FEWEST_STORED))
        offsets = ((answers.z(rows) - self.arrays["nominal"]) / self.arrays["z_unit"])[:, kept]
        self.stored |= {"start_p": answers.p[rows], "start_z": offsets.astype(np.float32)}

    def fit_preconditioner(self) -> None:
        """Set a dense P for the mean KKT matrix and the mean activities where the solver will start."""
        if not self.recipe.gated_layers or self.recipe.factors:
            return
        kkt, kept, unit = self.kkt, self.arrays["kept"], self.arrays["z_unit"]
        p = self.sampler.draw(1024)
        some = p[:128].cpu().numpy()
        entries = np.nan_to_num(kkt.entries(self.predict(some), some), posinf=0, neginf=0).mean(axis=0)
        matrix = self.factor * kkt.symmetric(entries)[kept][:, kept].toarray() * unit[kept] * unit[kept, None]
        activity = self.loss.residual(self.start(p), p).activity.nanmean(0).nan_to_num(0.5).cpu().numpy()
        self.step.preconditioner.copy_(
            torch.tensor(preconditioning.preconditioner(matrix, kkt.nw, activity, _HESSIAN_SHIFT))
        )

    def solver_loop(self) -> Callable[[], Tensor]:
        loss = self.loss
        preconditioner = self.step.preconditioner
        if isinstance(self.step, FactorStep):
            loss = FactorLoss(loss.conditions, self.kkt, self.arrays | self.stored, self.factor, preconditioner.device)
            p = self.sampler.draw(4 * self.recipe.batch_size)
            self.step.prepare(loss.centers, loss.activity, loss.residual(self.start(p), p).r)
        elif len(preconditioner) and self.recipe.metric_power:
            metric = preconditioning.metric(preconditioner.double().cpu().numpy(), self.recipe.metric_power)
            loss.metric = preconditioner.new_tensor(metric)
        return SolverLoop(self.step, loss, self.sampler, self._start_of_step, self.recipe).step

    def state(self) -> dict[str, NDArray[Any]]:
        weights = {_SAVED_AS.get(name, name): tensor.cpu().numpy() for name, tensor in self.state_dict().items()}
        return weights | {_STORED + name: array for name, array in self.stored.items()}

    def restore(self, state: dict[str, NDArray[Any]]) -> None:
        """Unlike ``load_state_dict`` it takes the shapes too, which depend on how far the run had come."""
        for name, array in state.items():
            path, _, leaf = _RESTORED_AS.get(name, name).rpartition(".")
            if name.startswith(_STORED):
                self.stored[leaf] = array
            elif isinstance(old := getattr(self.get_submodule(path), leaf), torch.nn.Parameter):
                old.data = self._tensor(array)
            else:
                setattr(self.get_submodule(path), leaf, self._tensor(array))

    @torch.no_grad()
    def export(self) -> Model:
        recipe, arrays = self.recipe, self.arrays | self.stored
        predicts = self.predictor and (self.paper or self.is_fitted)
        first, last = self.predictor.layers(self._nominal) if self.predictor and predicts else ([], [])
        step = self.step.layers()
        for k, (weight, bias) in enumerate([*first, *step, *last]):
            arrays[f"weight.{k}"] = weight.detach().cpu().numpy().copy()
            if bias is not None:
                arrays[f"bias.{k}"] = bias.detach().cpu().numpy().copy()
        settings = ModelSettings(
            objective_factor=self.factor,
            epsilon=recipe.epsilon,
            rho=recipe.rho,
            gamma=recipe.gamma,
            clip=None if self.paper else recipe.clip,  # the paper clips in training only
            clamp=not self.paper,
            predictor_layers=len(first),
            step_layers=recipe.solver_depth + 1 if step else 0,
            gated_layers=recipe.gated_layers if step else 0,
            factors=len(arrays.get("factor_p", ())),
            memory=recipe.memory,
        )
        return Model(settings, arrays)
