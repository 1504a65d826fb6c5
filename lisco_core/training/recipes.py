"""The two recipes, as complete sets of hyperparameters."""

from dataclasses import dataclass, replace

from lisco_core.training.options import TrainingOptions


@dataclass(frozen=True)
class Recipe:
    """Every value that a run uses. ``Hyperparameters`` says what each means."""

    batch_size: int
    learning_rate: float
    optimizer: str
    predictor_share: float
    predictor_width: int
    predictor_depth: int
    solver_width: int
    solver_depth: int
    gated_layers: int
    rank: int
    epsilon: float
    rho: float
    sigma: float
    gamma: float
    clip: float
    omega: float
    convexify: bool
    metric_power: float
    enough: float
    even_weights: bool
    replay: float
    delta: float
    max_age: int
    patience: int
    objective_factor: float


PAPER = Recipe(
    batch_size=4096,
    learning_rate=1e-3,
    optimizer="adam",
    predictor_share=1 / 11,
    predictor_width=512,
    predictor_depth=4,
    solver_width=512,
    solver_depth=4,
    gated_layers=0,
    rank=64,
    epsilon=1e-8,
    rho=0.8,
    sigma=1e-16,
    gamma=0.1,
    clip=1.0,
    omega=1e-2,
    convexify=True,
    metric_power=0.0,
    enough=0.0,
    even_weights=False,
    replay=0.0,
    delta=1e-16,
    max_age=2000,
    patience=5,
    objective_factor=1.0,
)


def default_recipe(unknowns: int, parameters: int) -> Recipe:
    """Sized to the number of unknowns that the networks see, and of parameters."""
    width = 64 if parameters <= 12 and unknowns <= 400 else 128
    return replace(
        PAPER,
        batch_size=256,
        learning_rate=1e-2,
        optimizer="soap",
        predictor_share=0.3,
        predictor_width=width,
        predictor_depth=3 if parameters <= 12 else 2,
        solver_width=64,
        solver_depth=1,
        gated_layers=3,
        rank=32 if unknowns <= 32 else 64 if unknowns <= 400 else 128,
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


def choose_recipe(options: TrainingOptions, unknowns: int, parameters: int) -> Recipe:
    recipe = PAPER if options.recipe == "paper" else default_recipe(unknowns, parameters)
    return replace(recipe, **options.hyperparameters.model_dump(exclude_none=True))
