"""Training a solver, and training through one, from a Python program. Only a call imports torch."""

import sys
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal

from pydantic import ValidationError

from lisco_core.errors import InvalidInputError, LiscoWarning
from lisco_core.extras import missing_extra
from lisco_core.limits import Limits
from lisco_core.problems.build import build_nlp
from lisco_core.problems.inputs.instances import read_points
from lisco_core.problems.messages import unknown
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.progress_bar import ProgressBar
from lisco_core.registry.loading import Source, read_source
from lisco_core.solving import Solver
from lisco_core.training.loop.calls import Calls
from lisco_core.training.options import Hyperparameters, TrainingOptions, check_trainable

if TYPE_CHECKING:
    from lisco_core.torch_layer import Layer


def train(source: Source | Solver, *, samples: Any = None, progress: bool = True, **options: Any) -> Solver:
    """A new, trained solver for a solver's problem, or for anything that ``load`` takes.

    ``options`` are those of ``POST /train``: ``time_budget_s``, ``steps``, ``recipe``, ``seed``, ``device``,
    ``predictor``, ``hyperparameters``, ``ordered`` and ``threads``. ``samples`` replaces the document's ranges with
    parameters that were logged: a file's path, or anything that ``solve_batch`` takes.
    """
    began, checked = time.monotonic(), training_options(options)
    nlp = source.nlp if isinstance(source, Solver) else build_nlp(read_source(source).document)
    return train_on(nlp, None if samples is None else read_points(nlp, samples, "samples"), checked, progress, began)


def train_on(
    nlp: Nlp,
    rows: Vector | None,
    options: TrainingOptions,
    progress: bool,
    began: float,
    logged: Callable[[Solver], Calls] | None = None,
) -> Solver:
    """``logged`` gives the warm calls of a loop, for the untrained solver."""
    check_trainable(nlp, rows, Limits(), options.ordered)
    _require_torch("Training")
    _warn(nlp.warnings)
    with ProgressBar(progress) as bar:
        bar.say("starting")
        from lisco_core.training import run  # imports torch, which solving does not need

        show = bar.show if progress else None
        model = run.train(nlp, options, samples=rows, logged=logged, on_progress=show, began=began).model
        bar.say("done", 1.0)
    report = model.report
    assert report is not None, "training always ends with a report"
    if progress and report.summary:
        print(report.summary, file=sys.stderr)
    _warn(report.warnings)
    return Solver(nlp, model)


def layer(
    solver: Solver, *, on_failure: Literal["raise", "mask"] = "raise", threads: int | None = None, **options: Any
) -> "Layer":
    """A module of PyTorch that solves, and whose backward pass takes one adjoint solve for each instance.

    It takes tensors by parameter name and returns them by variable name, with ``objective``, ``solved`` and
    ``status``. ``options`` are those of a solve. An instance that is not solved, or has no derivative, raises an
    error. With ``on_failure="mask"`` it gets a gradient of zero instead.
    """
    _require_torch("A layer")
    from lisco_core.torch_layer import Layer

    return Layer(solver, on_failure, threads, options)


def _require_torch(what: str) -> None:
    if find_spec("torch") is None:
        raise missing_extra(what, "train")


def training_options(options: dict[str, Any]) -> TrainingOptions:
    try:
        return TrainingOptions(**options)
    except ValidationError as error:
        fault = error.errors()[0]
    field, *inner = fault["loc"]
    if fault["type"] != "extra_forbidden":
        raise InvalidInputError.at(".".join(map(str, fault["loc"])), fault["msg"].replace("Input should", "should"))
    if inner:
        raise InvalidInputError.at(str(field), unknown("hyperparameter", inner[0], Hyperparameters.model_fields))
    raise InvalidInputError(unknown("option", field, [*TrainingOptions.model_fields, "samples", "progress"]))


def _warn(messages: Any) -> None:
    for message in messages:
        warnings.warn(message, LiscoWarning, stacklevel=4)
