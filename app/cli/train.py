"""``lisco train``"""

from __future__ import annotations

import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import typer

from app.cli.options import Alias, Url, Version
from app.cli.output import check_writable, save, unused_path
from lisco_core.errors import InvalidInputError, LiscoError

if TYPE_CHECKING:
    from lisco_core.results.report import Report
    from lisco_core.training.options import TrainingOptions


class _Run(NamedTuple):
    source: str
    version: int | None
    alias: str | None
    options: TrainingOptions
    samples: Path | None
    traffic: bool
    output: Path | None


def train(
    source: Annotated[
        str, typer.Argument(metavar="FILE_OR_NAME", help="A document's file, a bundle, or a problem's name.")
    ],
    budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Time for the whole run.  [default: 120]")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Optimiser steps. Without --budget, repeatable.")] = None,
    recipe: Annotated[Literal["default", "paper"], typer.Option(help="paper is as published.")] = "default",
    seed: Annotated[int, typer.Option(help="For the networks and the samples.")] = 0,
    device: Annotated[Literal["auto", "cpu", "cuda"], typer.Option(help="auto takes the quicker one.")] = "auto",
    no_predictor: Annotated[bool, typer.Option("--no-predictor", help="Train the solver alone.")] = False,
    samples: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Train on these parameters (CSV, Parquet, Excel or JSON), not the ranges."),
    ] = None,
    ordered: Annotated[
        bool,
        typer.Option("--ordered", help="Train for a stream: --samples are in a loop's order, or an MPC runs its own."),
    ] = False,
    threads: Annotated[int | None, typer.Option(help="The most that collect answers.  [default: all cores]")] = None,
    traffic: Annotated[
        bool, typer.Option("--traffic", help="With --url: train on the server's recorded requests too.")
    ] = False,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A hyperparameter. May be repeated."),
    ] = None,
    version: Version = None,
    alias: Alias = None,
    url: Url = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="BUNDLE",
            help="Without --url, the default is NAME.lisco, or the next free name.",
        ),
    ] = None,
) -> None:
    """Train a solver here or on a server, and print its report."""
    began = time.monotonic()
    options = _checked_options(
        time_budget_s=budget,
        steps=steps,
        recipe=recipe,
        seed=seed,
        device=device,
        predictor=not no_predictor,
        ordered=ordered,
        threads=threads,
        hyperparameters=dict(map(_name_and_value, overrides or [])),
    )
    if output is not None:
        # A bundle may be replaced by its retrained self, which holds the same document.
        check_writable(output, None if source.endswith(".lisco") else source, samples)
    run = _Run(source, version, alias, options, samples, traffic, output)
    if url is None:
        if traffic:
            raise InvalidInputError.at("--traffic", "needs --url, because it is a server that records requests.")
        _train_here(run, began)
    else:
        _train_on_server(url, run)


def _train_here(run: _Run, began: float) -> None:
    from app.cli.lookup import find
    from lisco_core.jobs.queue import can_train
    from lisco_core.problems.build import build_nlp
    from lisco_core.problems.inputs.values import flatten_many
    from lisco_core.progress_bar import ProgressBar
    from lisco_core.registry.bundle import SUFFIX, write_bundle
    from lisco_core.settings import Settings
    from lisco_core.training.options import check_trainable

    limits = Settings.from_environment()
    document = find(run.source, run.version, run.alias).bundle.document
    nlp = build_nlp(document, limits)
    default_output = Path(nlp.name + SUFFIX)
    if run.output is None:
        check_writable(unused_path(default_output))
    table = None
    if run.samples is not None:
        rows = _read_samples(run.samples, {block.name: block.shape for block in nlp.parameters})
        table = flatten_many(nlp.parameters, rows, "--samples", nlp.parameter_default)
    check_trainable(nlp, table, limits, run.options.ordered)
    if not can_train():
        raise LiscoError("Training needs the extra `train` (pip install '.[train]'), or a server: give --url.")
    _warn(nlp.warnings)
    with ProgressBar() as bar:
        bar.say("starting")
        from lisco_core.training.run import train as train_model

        model = train_model(nlp, run.options, samples=table, on_progress=bar.show, began=began).model
        path = save(run.output or unused_path(default_output), write_bundle(document, model))
        bar.say("done", 1.0)
    _print_report(model.report)
    _print_saved(path)


def _train_on_server(url: str, run: _Run) -> None:
    """No alias moves before the last request, so a command that ends any earlier has changed none."""
    from app.cli.lookup import ParameterShapes, is_name, refuse_selection
    from lisco_core.client import Client
    from lisco_core.problems.build import build_nlp
    from lisco_core.registry.loading import read_source
    from lisco_core.results.report import Report

    name, fields = run.source, run.options.model_dump(exclude_defaults=True)
    with Client(url) as client:
        if not is_name(run.source):
            refuse_selection(run.source, run.version, run.alias)
            fields["document"] = read_source(run.source).document
            name = fields["document"]["name"]
        if run.samples is not None:
            if "document" in fields:
                shapes = ParameterShapes.of(build_nlp(fields["document"])).shapes
            else:
                shapes = ParameterShapes.on_server(client, name, run.version, run.alias).shapes
            fields["samples"] = _read_samples(run.samples, shapes)
        job = client.train(name, version=run.version, alias=run.alias, traffic=run.traffic, promote=False, **fields)
        _warn(job.record["warnings"])
        typer.echo(f"Job {job.id}", err=True)
        try:
            made = job.wait().record["version"]
        except KeyboardInterrupt:
            typer.echo(
                "The job goes on and will store its version, but `default` stays until you use `lisco promote`. "
                f"To stop it: lisco cancel {job.id} --url {shlex.quote(url)}",
                err=True,
            )
            raise
        _print_report(Report(**client.version(name, made)["report"]))
        saved = run.output and save(run.output, client.download(name, made))
        typer.echo(f"Made version {made} of {name}. {client.promote(job.id).record['promotion']}")
        if saved:
            _print_saved(saved)


def _name_and_value(override: str) -> tuple[str, str]:
    name, equals, value = override.partition("=")
    if not equals:
        raise InvalidInputError.at("--set", f"{override!r} is not NAME=VALUE, such as batch_size=256.")
    return name.strip().replace("-", "_"), value.strip()


def _checked_options(**fields: Any) -> TrainingOptions:
    """The options, or an error in the terms of the command line."""
    from pydantic import ValidationError

    from lisco_core.problems.messages import unknown
    from lisco_core.training.options import Hyperparameters, TrainingOptions

    try:
        return TrainingOptions(**fields)
    except ValidationError as error:
        fault = error.errors()[0]
    field, *inner = fault["loc"]
    if fault["type"] == "extra_forbidden":
        raise InvalidInputError.at("--set", unknown("hyperparameter", inner[0], Hyperparameters.model_fields))
    option = f"--set {inner[0]}" if inner else {"time_budget_s": "--budget"}.get(str(field), f"--{field}")
    raise InvalidInputError.at(option, fault["msg"].replace("Input should", "should"))


def _read_samples(path: Path, shapes: dict[str, tuple[int, ...]]) -> list[dict[str, Any]]:
    from lisco_core.problems.inputs.files import read_parameters

    rows = read_parameters(path, shapes)
    if not isinstance(rows, list):
        raise InvalidInputError.at("--samples", "holds one JSON object. Give a list of them, or a table.")
    return rows


def _warn(warnings: list[str] | tuple[str, ...]) -> None:
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)


def _print_report(report: Report | None) -> None:
    from app.cli.report import report_text

    assert report is not None, "training always ends with a report"
    typer.echo(report_text(report))
    _warn(report.warnings)


def _print_saved(path: Path) -> None:
    typer.echo(f"Saved {path}. Solve with: lisco solve {shlex.quote(str(path))} --parameters JSON_OR_FILE")
