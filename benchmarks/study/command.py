"""Repeats the paper's study: 16 trainings, then the measurements. Writes study.md and its pictures.

    python -m benchmarks.study --budget 30

Models that exist are used again. To train on two cores, first run `--train-only --part 1/2` and
`--train-only --part 2/2` side by side. The measurements need a quiet machine.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks.problems import MODELS, Problem, problem
from benchmarks.qp_instance import qp_document
from benchmarks.study import baseline, control, paper, qp
from benchmarks.study.common import Study
from benchmarks.targets import positive
from lisco_core.bench.plots import new_figure
from lisco_core.bench.summary import machine
from lisco_core.training.options import TrainingOptions


def _part(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError("must be like 1/2 or 2/2")
    return slice(int(match[1]) - 1, None, int(match[2]))


def _study(arguments: argparse.Namespace) -> Study:
    places = {"models": arguments.models, "output": arguments.output}
    if arguments.quick:
        horizons = [problem("double_integrator"), problem("double_integrator_12")]
        qps = [Problem("small_qp", qp_document(0, 10, 5, 5))]
        return Study(horizons, qps, TrainingOptions(steps=20, recipe=arguments.recipe), 10, 1, **places)
    horizons = [problem(f"double_integrator_{horizon}") for horizon in (10, 20, 30)]
    qps = [problem(f"nonconvex_qp_{seed}") for seed in range(5)]
    options = TrainingOptions(time_budget_s=arguments.budget, recipe=arguments.recipe)
    return Study(horizons, qps, options, arguments.points, 20, **places)


def trainings(study: Study) -> list[Callable[[], object]]:
    first = study.horizons[0]
    return [
        *(partial(study.solver, own) for own in (*study.horizons, *study.qps)),
        *(partial(study.solver, own, predictor=False) for own in (first, *study.qps)),
        partial(paper.solver, study),
        partial(baseline.approximate_mpc, first, study.options, study.models),
    ]


def introduction(study: Study) -> list[str]:
    options, here = study.options, machine()
    effort = f"{options.steps} steps" if options.steps else f"{options.time_budget_s:g} s"
    return [
        "# The paper's study, repeated",
        f"Each model had {effort} of the `{options.recipe}` recipe. Times are for one thread of "
        f"{here['processor']}, with CasADi {here['versions']['casadi']}. Rows marked quoted are from "
        "Lüken and Lucia, *Self-Supervised Learning of Iterative Solvers for Constrained Optimization*, who "
        "trained each solver for over 20 minutes on an RTX 4090. They were not measured here, so compare "
        "speed-ups and not times.",
        'Our rows use `method="learned"` alone, with no Newton steps and no IPOPT, at a tolerance of 1e-6. '
        "At an iteration limit the answer is the best point so far, and the predictor alone is "
        "`max_iterations=0`. IPOPT starts cold, with the settings that the trial of `lisco bench` chose. A "
        "speed-up is IPOPT's time over the method's at one point, whether or not the method certified it.",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--budget", type=float, default=30, help="seconds for each training (default: 30)")
    parser.add_argument("--recipe", choices=["default", "paper"], default="default")
    parser.add_argument("--points", type=positive, default=1000, help="for each problem (default: 1000)")
    parser.add_argument("--train-only", action="store_true")
    parser.add_argument("--part", type=_part, metavar="I/N", help="with --train-only: this share of the trainings")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--models", type=Path, default=MODELS, help="default: results/models")
    parser.add_argument("--output", type=Path, default=MODELS.parent / "study", help="default: results/study")
    arguments = parser.parse_args(argv)
    if arguments.part and not arguments.train_only:
        parser.error("--part needs --train-only")
    study = _study(arguments)
    if arguments.train_only:
        for training in trainings(study)[arguments.part or slice(None)]:
            training()
        return
    new_figure()  # fails now, and not after the trainings, without matplotlib
    study.output.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join([*introduction(study), *control.sections(study), *qp.sections(study), *paper.sections(study)])
    (study.output / "study.md").write_text(f"{text}\n", encoding="utf-8")
    print(text)
