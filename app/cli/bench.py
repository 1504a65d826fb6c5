"""``lisco bench``"""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.options import Alias, Version
from app.cli.output import check_writable, save
from lisco_core.errors import InvalidInputError


def bench(
    problem: Annotated[
        str,
        typer.Argument(metavar="NAME_OR_BUNDLE", help="A problem's name, a bundle, or a document's file."),
    ],
    points: Annotated[int, typer.Option(min=1, max=10**6, help="How many to draw from the ranges.")] = 300,
    seed: Annotated[int, typer.Option(min=0, help="Of the points drawn.")] = 0,
    parameters: Annotated[
        str | None,
        typer.Option("--parameters", "-p", metavar="JSON_OR_FILE", help="Use these points instead."),
    ] = None,
    solvers: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES",
            help="Separated by commas: auto, learned, newton, no-networks, ipopt, ipopt-warm, fatrop, sqp "
            "(these are the default), and ipopt-stock, which is not tuned.",
        ),
    ] = None,
    block: Annotated[int, typer.Option(min=1, help="Points that a solver takes in one turn.")] = 25,
    trial_points: Annotated[
        int, typer.Option(min=1, max=10**4, help="Other points, on which each peer's set-up is chosen.")
    ] = 100,
    batch: Annotated[int, typer.Option(min=0, max=10**6, help="The size of the batch; 0 for none.")] = 1024,
    loop: Annotated[
        int, typer.Option(min=0, max=10**5, help="Steps of a closed loop, with warm peers; 0 for none.")
    ] = 200,
    generated_code: Annotated[
        bool, typer.Option(help="Compile SQP's and Fatrop's functions, if there is a C compiler.")
    ] = True,
    json_file: Annotated[Path | None, typer.Option("--json", metavar="FILE", help="Write every figure here.")] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIRECTORY", help="Write PNG files here.")] = None,
    version: Version = None,
    alias: Alias = None,
) -> None:
    """Measure accuracy and speed beside IPOPT, Fatrop and SQP, in one run.

    Everyone gets the same points and is judged by the same certificate. Run it on a quiet machine.
    """
    from app.cli.lookup import find
    from lisco_core.bench import measuring, summary
    from lisco_core.bench import plots as drawing
    from lisco_core.bench.loop import describe_loop, measure_loop
    from lisco_core.problems.inputs.files import read_parameters
    from lisco_core.problems.inputs.values import flatten_many

    names = measuring.DEFAULT if solvers is None else [name.strip().lower() for name in solvers.split(",")]
    measuring.check_names(names)
    if json_file is not None:
        check_writable(json_file, problem, parameters)
    if plots is not None:
        drawing.new_figure()  # fails now, and not after the run, without matplotlib
        plots.mkdir(parents=True, exist_ok=True)
        check_writable(plots / "times.png")

    found = find(problem, version, alias)
    solver = found.solver()
    nlp = solver.nlp
    if parameters is None:
        rows = measuring.sample(solver, points, seed)
    else:
        forecasts = [part.name for part in nlp.parameters if part.per_stage]
        given = read_parameters(parameters, {part.name: part.shape for part in nlp.parameters}, forecasts)
        if given == []:
            raise InvalidInputError.at("--parameters", "holds no points.")
        listed = given if isinstance(given, list) else [given]
        rows = flatten_many(nlp.parameters, listed, "parameters", nlp.parameter_default)

    with tempfile.TemporaryDirectory(prefix="lisco-bench-", ignore_cleanup_errors=True) as folder:
        options: dict[str, Any] = {
            "block": block,
            "trial_points": trial_points,
            "seed": seed,
            "generate": generated_code,
            "folder": Path(folder),
            "say": lambda text: typer.echo(text, err=True),
        }
        measurement = measuring.measure(solver, found.bundle.document, rows, names, **options)
        if not len(measurement.points):
            raise InvalidInputError(
                f"No solver certified any of the {len(rows)} points. `lisco solve` on one of them says why."
            )
        figures = {"problem": nlp.name, "version": found.version, "seed": seed} | summary.summarise(measurement)
        if "auto" in names:
            figures["floor"] = measuring.measure_floor(solver, measurement.points)
            if batch:
                figures["batch"] = measuring.measure_batch(solver, measurement.points, batch)
        if looped := measure_loop(solver, found.bundle.document, measurement.points, loop, names, **options):
            figures["loop"] = {"description": describe_loop(nlp)} | summary.summarise(looped, "ipopt-warm")
    typer.echo(summary.describe(figures))
    if json_file is not None:
        save(json_file, f"{json.dumps(figures, indent=1)}\n".encode())
    if plots is not None:
        for name, content in drawing.plots(measurement, nlp.name).items():
            save(plots / name, content)
