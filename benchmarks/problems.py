"""The problems of the benchmarks by name, and the models trained for them.

Names: ``double_integrator`` and ``double_integrator_N`` for horizon N; ``nonconvex_qp`` (the built-in one),
``nonconvex_qp_N`` for seed N, and ``reference_qp``; ``power_flow``; ``cart_pole``; ``vehicle``. Any of them
followed by ``_units`` or ``_unitsN`` is that problem in other units, drawn with seed N.
"""

import json
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.qp_instance import document_from_arrays, qp_document
from examples import cart_pole, vehicle
from lisco_core import from_casadi, grid
from lisco_core.errors import InvalidInputError, NotFoundError
from lisco_core.problems.build import build_nlp
from lisco_core.problems.calls import written_out
from lisco_core.problems.document import dump_document, parse_document
from lisco_core.problems.nlp import Vector, constants
from lisco_core.registry.bundle import read_bundle, write_bundle
from lisco_core.registry.loading import BUILTIN_DIRECTORY
from lisco_core.solving import Solver
from lisco_core.training.options import TrainingOptions

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("LISCO_BENCHMARK_DATA") or ROOT.parent / "shared" / "data")
MODELS = ROOT / "results" / "models"


@dataclass(frozen=True)
class Problem:
    name: str
    document: dict[str, Any]
    points: Vector | None = None  # published test parameters
    answers: Vector | None = None  # IPOPT's published w for each
    original: "Problem | None" = None  # the same problem before its units changed
    objective_factor: float = 1.0  # this problem's objective over the original's


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        raise NotFoundError(
            f"This problem needs the public data file {DATA / name}. LISCO_BENCHMARK_DATA names its folder."
        )
    return DATA / name


def double_integrator(horizon: int) -> dict[str, Any]:
    document = json.loads((BUILTIN_DIRECTORY / "double_integrator.json").read_text(encoding="utf-8"))
    return document | {"horizon": horizon, "description": f"The double integrator with horizon {horizon}."}


def problem(name: str) -> Problem:
    if match := re.fullmatch(r"(.+)_units(\d*)", name):
        original = problem(match[1])
        document, factor = with_other_units(original.document, int(match[2] or 0))
        return replace(original, name=name, document=document, answers=None, original=original, objective_factor=factor)
    if match := re.fullmatch(r"double_integrator(?:_([1-9]\d*))?", name):
        horizon = int(match[1] or 10)
        name, document = "double_integrator" + f"_{horizon}" * (horizon != 10), double_integrator(horizon)
        if not (DATA / "double_integrator_reference.npz").exists():
            return Problem(name, document)
        with np.load(DATA / "double_integrator_reference.npz") as data:
            answers = np.hstack([data[key].reshape(len(data[key]), -1) for key in "ux"])
            return Problem(name, document, data["x_init"], answers if horizon == 10 else None)
    if match := re.fullmatch(r"nonconvex_qp(?:_(\d+))?", name):
        seed = int(match[1] or 0)
        return Problem("nonconvex_qp" + f"_{seed}" * (seed != 0), qp_document(seed))
    if name == "reference_qp":
        with np.load(data_file("nonconvex_qp_reference.npz")) as data:
            arrays = (data[key] for key in "QcAGh")
            return Problem(name, document_from_arrays(*arrays, name=name), data["p"], data["w"])
    if name == "power_flow":
        return Problem(name, grid.document(data_file("pglib_opf_case30_ieee.m"), ["loads"]))
    if name in ("cart_pole", "vehicle"):
        return Problem(name, (cart_pole if name == "cart_pole" else vehicle).document())
    raise NotFoundError(f"There is no problem {name!r}. --help lists them.")


def with_other_units(document: Mapping[str, Any], seed: int, most: float = 1000) -> tuple[dict[str, Any], float]:
    """The same problem with each variable, each constraint and the objective times its own factor.

    The factors are log-uniform between 1/most and most, one for each entry. The parameters stay as they are.
    Returns the document and the objective's factor.
    """
    with written_out():
        nlp, random = build_nlp(document), np.random.default_rng(seed)
    low, high = constants(nlp.low), constants(nlp.high)
    if np.isnan(np.r_[low, high]).any():
        raise InvalidInputError("Changing units needs constraints whose limits are constants.")
    on_w, on_rows, (on_objective,) = (most ** random.uniform(-1, 1, n) for n in (nlp.w.numel(), len(low), 1))
    x = ca.SX.sym("x", nlp.w.numel())
    f, g = ca.substitute([nlp.objective, nlp.body], [nlp.w], [x / on_w])
    changed = from_casadi(
        {"x": x, "p": nlp.p, "f": on_objective * f, "g": g * on_rows},
        name=f"{nlp.name}_units",
        lbx=on_w * nlp.lower,
        ubx=on_w * nlp.upper,
        x0=on_w * nlp.initial,
        lbg=on_rows * low,
        ubg=on_rows * high,
        p_lower=np.nan_to_num(nlp.parameter_lower, nan=-np.inf),
        p_upper=np.nan_to_num(nlp.parameter_upper, nan=np.inf),
        p_default=None if np.isnan(nlp.parameter_default).any() else nlp.parameter_default,
    )
    return changed, float(on_objective)


def trained(problem: Problem, options: TrainingOptions, models: Path = MODELS) -> Solver:
    """The solver from ``models/NAME-RECIPE-BUDGET.lisco``, which is trained first if it is not there."""
    recipe = options.recipe + "_no_predictor" * (not options.predictor)
    recipe += "_changed" * bool(options.hyperparameters.model_dump(exclude_none=True))
    budget = f"{options.steps}steps" if options.steps else f"{options.time_budget_s:g}"
    path = models / f"{problem.name}-{recipe}-{budget}.lisco"
    document = dump_document(parse_document(problem.document))
    if not path.exists():
        from lisco_core.training.run import train

        print(f"Training {path.name}", file=sys.stderr, flush=True)
        models.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(write_bundle(document, train(build_nlp(document), options).model))
        partial.replace(path)
    bundle = read_bundle(path.read_bytes())
    if bundle.document | {"description": None} != document | {"description": None}:
        raise InvalidInputError(f"{path} was trained for another form of this problem. Delete it.")
    return bundle.solver()
