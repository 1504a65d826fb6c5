"""The paper's own recipe, self-supervised throughout, with networks and batches that fit a CPU."""

from benchmarks.problems import trained
from benchmarks.study import baseline, quoted
from benchmarks.study.common import Study, time_row, time_table
from lisco_core.solving import Solver
from lisco_core.training.options import Hyperparameters

ON_A_CPU = Hyperparameters(
    batch_size=256,
    solver_width=128,
    solver_depth=2,
    predictor_width=128,
    predictor_depth=3,
    objective_factor=0.1,
    predictor_share=0.2,
)
_LONGER = 10  # than the study's other trainings


def solver(study: Study) -> Solver:
    seconds = study.options.time_budget_s
    changes = {"recipe": "paper", "hyperparameters": ON_A_CPU, "time_budget_s": seconds and _LONGER * seconds}
    return trained(study.horizons[0], study.options.model_copy(update=changes), study.models)


def sections(study: Study) -> list[str]:
    problem, own = study.horizons[0], solver(study)
    race = study.race(problem, own, baseline.closed_loop(problem, study.points, seed=0)[0], {})
    name, report = "with predictor", own.model.report
    settings = ", ".join(f"`{key}={value}`" for key, value in ON_A_CPU.model_dump(exclude_none=True).items())
    return [
        "## The paper's recipe on a CPU",
        f"The double integrator, after {report.steps} steps of `recipe: paper` in {report.training_time_s:.0f} s, "
        f"with {settings}.",
        time_table("method", {name: time_row(race.results, name)}, {name: quoted.CONTROL_TIMES[name]}),
    ]
