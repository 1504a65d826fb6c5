"""What training produces: units, a nominal point and the weights, as plain arrays."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lisco_core.errors import InvalidInputError
from lisco_core.results.report import Report
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.routes import Route, is_sound, learned_then_newton

FORMAT_VERSION = 3
_READABLE = 1, 2, 3  # each only adds settings. A model without a loop is still written as version 2
AUDIT_GAP = 4.0
_MOST_FACTOR_ENTRIES = 40_000_000

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=0, le=10_000)]


class LoopSettings(BaseModel):
    """For the warm calls of a stream. ``loop_model`` has the rest."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    route: Route = ()  # empty where the untrained route is the best
    networks: bool = False  # it runs on the model's own units and networks, and has no units of its own
    objective_factor: Positive = 1.0
    reach: Annotated[float, Field(ge=0)] = 0.0  # from the start, of a logged one or the prediction that may move it
    audit_gap: Positive = AUDIT_GAP  # the steps of other calls between two audits, for each step of the last


class ModelSettings(BaseModel):
    """The scalars of a model. The defaults describe one without networks."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    format_version: int = 2
    objective_factor: Positive = 1.0
    epsilon: Positive = 1e-8
    rho: Annotated[float, Field(gt=0, le=1)] = 0.8
    gamma: Positive = 1.0
    clip: Positive | None = None
    predictor_layers: Count = 0
    step_layers: Count = 0
    gated_layers: Count = 0
    clamp: bool = False  # the predictor's negative multipliers of inequalities are raised to zero
    factors: Annotated[int, Field(ge=0, le=256)] = 0  # stored ones, in place of a dense P
    memory: Annotated[int, Field(ge=0, le=32)] = 0  # of Anderson acceleration
    auto_learned_steps: Count = 0  # these two give `auto`'s route where there is no `route`
    auto_second_start: bool = False
    route: Route | None = None  # of `auto`; empty where the untrained route is the best
    rivals: tuple[Route, ...] = ()  # further routes that `auto` runs, to keep the best minimum
    loop: LoopSettings | None = None
    report: Report | None = None

    @property
    def has_learned_step(self) -> bool:
        return bool(self.step_layers or self.factors)

    @property
    def learned_step(self) -> str | None:
        """What it is made of."""
        parts = {"stored factors": self.factors, "network": self.step_layers}
        return " and ".join(name for name, count in parts.items() if count) or None

    @property
    def auto_route(self) -> Route:
        return learned_then_newton(self.auto_learned_steps) if self.route is None else self.route


@dataclass(frozen=True, eq=False)
class Model:
    """A trained solver for one problem.

    ``arrays`` has:

    - ``z_unit`` and ``nominal``, as long as z, and ``kept``, the entries of z that the networks see;
    - ``p_center``, ``p_gain``, ``p_lower`` and ``p_upper``, as long as p;
    - ``weight.K`` for each layer: the predictor's perceptron, the step's, U and V of each gated layer, P, and the
      predictor's linear term; and ``bias.K`` for the layers of the two perceptrons;
    - ``start_p`` and ``start_z``, if there are stored answers: rows of p, and of z as the predictor would give it;
    - with ``factors``, which take P's place, a row for each in ``factor_p``, in ``factor_z``, over the kept entries
      and in the solver's units, and in ``factor_activity`` and ``factor_compliance``, over the kept inequalities;
    - with ``auto_second_start``, ``second_starts``: rows of w.
    """

    settings: ModelSettings
    arrays: dict[str, NDArray[Any]]

    @property
    def report(self) -> Report | None:
        return self.settings.report

    @classmethod
    def plain(cls, kkt: Kkt) -> Self:
        """The user's own units and initial guess."""
        nlp = kkt.nlp
        arrays = {
            "z_unit": np.ones(kkt.nz),
            "nominal": kkt.guess,
            "kept": np.arange(kkt.nz),
            "p_center": np.zeros(kkt.np),
            "p_gain": np.ones(kkt.np),
            "p_lower": np.nan_to_num(nlp.parameter_lower, nan=-np.inf),
            "p_upper": np.nan_to_num(nlp.parameter_upper, nan=np.inf),
        }
        return cls(ModelSettings(), arrays)

    def changed(self, **settings: Any) -> Self:
        return type(self)(self.settings.model_copy(update=settings), self.arrays)

    def with_loop(self, loop: LoopSettings, arrays: dict[str, NDArray[Any]]) -> Self:
        return type(self)(self.changed(loop=loop, format_version=3).settings, self.arrays | arrays)

    def without_networks(self) -> Self:
        """The same units and nominal point alone, which shows what the networks add."""
        return self.changed(
            predictor_layers=0,
            step_layers=0,
            gated_layers=0,
            factors=0,
            auto_learned_steps=0,
            auto_second_start=False,
            route=None,
            rivals=(),
            loop=None,
            report=None,
        )

    def to_parts(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        return self.settings.model_dump(mode="json", exclude=None if self.settings.loop else {"loop"}), self.arrays

    @classmethod
    def from_parts(cls, meta: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Self:
        version = meta.get("format_version")
        if version not in _READABLE:
            raise InvalidInputError(
                f"The model has format version {version!r}, and this LISCO reads up to {FORMAT_VERSION}. Upgrade LISCO."
            )
        try:
            return cls(ModelSettings.model_validate(meta), dict(arrays))
        except ValidationError as error:
            fault = error.errors()[0]
            raise InvalidInputError.at(".".join(map(str, ("model", *fault["loc"]))), fault["msg"]) from None

    def layers(self) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
        """The weights and the biases, in order."""
        s = self.settings
        biased = s.predictor_layers + s.step_layers
        count = biased + 2 * s.gated_layers + bool(s.gated_layers and not s.factors) + bool(s.predictor_layers)
        return [self.array(f"weight.{k}", 2) for k in range(count)], [self.array(f"bias.{k}") for k in range(biased)]

    def array(self, name: str, dimensions: int = 1) -> NDArray[Any]:
        array = self.arrays.get(name)
        if array is None or array.ndim != dimensions or array.dtype.kind not in "fi":
            raise InvalidInputError(f"The model lacks a proper array {name!r}.")
        return array

    def check_fits(self, kkt: Kkt) -> None:
        """Refuse a model whose shapes are not this problem's. The core checks no index."""

        def require(name: str, holds: bool | np.bool_) -> None:
            if not holds:
                raise InvalidInputError(f"The model does not fit the problem {kkt.nlp.name!r}: wrong {name}.")

        for name in ("z_unit", "nominal", "p_center", "p_gain", "p_lower", "p_upper"):
            require(name, len(self.array(name)) == (kkt.np if name.startswith("p_") else kkt.nz))
        require("z_unit", ((self.arrays["z_unit"] > 0) & np.isfinite(self.arrays["z_unit"])).all())
        for name in ("nominal", "p_center", "p_gain"):
            require(name, np.isfinite(self.arrays[name]).all())
        kept = self.array("kept")
        require("kept", kept.dtype.kind == "i" and np.array_equal(kept[: kkt.first_lam], np.arange(kkt.first_lam)))
        require("kept", (np.diff(kept) > 0).all() and (kept >= 0).all() and (kept < kkt.nz).all())

        s, n = self.settings, len(kept)
        require("second starts", not s.auto_second_start or self.array("second_starts", 2).shape[1] == kkt.nw)
        if "start_p" in self.arrays or "start_z" in self.arrays:
            p, z = self.array("start_p", 2), self.array("start_z", 2)
            require("stored answers", len(p) > 0 and p.shape[1] == kkt.np and z.shape == (len(p), n))
            require("stored answers", np.isfinite(p).all() and np.isfinite(z).all())
        for route in filter(None, (s.auto_route, *s.rivals)):
            require("route", is_sound(route) and all(stage.kind != "given" for stage in route))
            require("route", s.has_learned_step or all(stage.kind != "learned" for stage in route))
        require("route", all(s.rivals))
        weights, biases = self.layers()
        biased = len(biases)
        require("weights", all(np.isfinite(array).all() for array in (*weights, *biases)))
        require("biases", all(len(b) == len(w) for w, b in zip(weights, biases, strict=False)))
        require("number of layers", s.step_layers > 0 or s.gated_layers == s.auto_learned_steps == 0)
        rank = len(weights[biased]) if s.gated_layers else 0
        inequalities = n - kkt.first_lam
        features = (inequalities if s.factors else n + inequalities if s.gated_layers else n) + 1 + kkt.np
        if s.factors:
            for name, width in {"p": kkt.np, "z": n, "activity": inequalities, "compliance": inequalities}.items():
                array = self.array(f"factor_{name}", 2)
                require(f"factor_{name}", array.shape == (s.factors, width) and np.isfinite(array).all())
            activity, compliance = self.arrays["factor_activity"], self.arrays["factor_compliance"]
            require("factor_activity", ((activity > 0) & (activity <= 1) & (compliance > 0)).all())
            require("number of factors", (s.factors - 1) * kkt.factor_entries <= _MOST_FACTOR_ENTRIES)
            require("number of layers", bool(s.step_layers) == bool(s.gated_layers))
        for layers, inputs, outputs in (
            (weights[: s.predictor_layers], kkt.np, n),
            (weights[s.predictor_layers : biased], features, rank * s.gated_layers or n),
        ):
            require(
                "layer sizes",
                not layers or [inputs, *map(len, layers)] == [*(w.shape[1] for w in layers), outputs],
            )
        if s.gated_layers:
            expected = [(rank, n), (n, rank)] * s.gated_layers + [(n, n)] * (not s.factors)
            require("gated layers", rank > 0 and [w.shape for w in weights[biased:]][: len(expected)] == expected)
        require("linear term", not s.predictor_layers or weights[-1].shape in ((n, kkt.np), (n, 0)))
