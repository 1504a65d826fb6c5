"""The two recipes, as complete sets of hyperparameters."""

from dataclasses import replace

from lisco_core.errors import LimitError
from lisco_core.training.options import Recipe, TrainingOptions

MOST_CONVEXIFIED = 2000  # variables: the convexification's Hessian is dense
_MOST_DENSE = 5000  # unknowns that the networks see, for a dense P
_SMALL = 400  # up to so many, a dense P is as quick as any factor
_DENSE_RATIO = 20  # beyond, it is if it has at most so many entries for each of the factor's


def default_recipe(unknowns: int, parameters: int) -> Recipe:
    """Sized to the number of unknowns that the networks see, and of parameters."""
    width = 64 if parameters <= 12 and unknowns <= 400 else 128
    return Recipe(
        batch_size=256,
        learning_rate=1e-2,
        optimizer="soap",
        predictor_share=0.3,
        predictor_width=width,
        predictor_depth=3,
        solver_width=64,
        solver_depth=1,
        gated_layers=3,
        rank=32 if unknowns <= 32 else 64 if unknowns <= 400 else 128,
        memory=8,
        sigma=1e-30,
        gamma=1.0,
        convexify=False,
        metric_power=0.35,
        enough=0.1,
        even_weights=True,
        replay=0.2,
        delta=1e-20,
        max_age=100,
    )


def choose_recipe(
    options: TrainingOptions, unknowns: int, parameters: int, factor_entries: int, dense: bool | None = None
) -> Recipe:
    """``dense`` settles whether P is a matrix or stored factors, which otherwise follows from their sizes."""
    given = options.hyperparameters.model_dump(exclude_none=True)
    if options.recipe == "paper":
        return replace(Recipe(**given), factors=0)
    recipe = default_recipe(unknowns, parameters)
    if dense is None or "factors" in given or given.get("gated_layers") == 0:
        is_quick = unknowns <= _SMALL or unknowns**2 <= min(_DENSE_RATIO * factor_entries, _MOST_DENSE**2)
        dense = not given["factors"] if "factors" in given else is_quick
    if not dense:
        batch_size = 128 if unknowns <= 2000 else 64 if unknowns <= 6000 else 32
        recipe = replace(recipe, factors=32, gated_layers=1, rank=32, batch_size=batch_size, predictor_share=0.6)
    elif unknowns > _MOST_DENSE and given.get("gated_layers") != 0:
        raise LimitError.at(
            "hyperparameters.factors", f"0 asks for a dense P, which is for up to {_MOST_DENSE} unknowns."
        )
    return replace(recipe, **given)


def convexifies(options: TrainingOptions, variables: int) -> bool:
    chosen = options.hyperparameters.convexify
    convexify = (options.recipe == "paper") if chosen is None else chosen
    if convexify and variables > MOST_CONVEXIFIED:
        raise LimitError.at(
            "hyperparameters.convexify",
            f"needs a dense Hessian, for up to {MOST_CONVEXIFIED} variables, not {variables}. Set it to false.",
        )
    return convexify
