"""``lisco solve``"""

import codecs
import json
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from app.cli.haste import in_haste
from app.cli.options import Alias, Url, Version
from app.cli.output import PICTURES, TABLES, check_writable, render, report, save, show_traces
from lisco_core.errors import InvalidInputError
from lisco_core.options import DEFAULT_TOLERANCE, DEFAULTS, Method


def solve(
    context: typer.Context,
    problem: Annotated[
        str,
        typer.Argument(metavar="NAME_OR_BUNDLE", help="A problem's name, a bundle, or a document's file."),
    ],
    parameters: Annotated[
        str,
        typer.Option(
            "--parameters",
            "-p",
            metavar="JSON_OR_FILE",
            help="A JSON object. A JSON list, or a CSV, Parquet or Excel file, is a batch.",
        ),
    ] = "{}",
    method: Annotated[Method, typer.Option(help="auto is the fastest route.")] = "auto",
    tolerance: Annotated[float, typer.Option(help="The largest KKT error that is certified.")] = DEFAULT_TOLERANCE,
    max_iterations: Annotated[int | None, typer.Option(help="Stop there, with the best point so far.")] = None,
    time_limit_ms: Annotated[float | None, typer.Option(help="The same, for each instance's time.")] = None,
    initial: Annotated[
        str | None,
        typer.Option(metavar="JSON_OR_FILE", help="A warm start: {primal, dual}, or an earlier answer."),
    ] = None,
    outputs: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Only these variables, separated by commas.")
    ] = None,
    trace: Annotated[bool, typer.Option("--trace", help="Add each step to the JSON.")] = False,
    log: Annotated[bool, typer.Option("--log", help="The same, and show the steps on standard error.")] = False,
    second_order: Annotated[bool, typer.Option("--second-order", help="Check that it is a minimum.")] = False,
    sensitivities: Annotated[bool, typer.Option("--sensitivities", help="Add derivatives.")] = False,
    version: Version = None,
    alias: Alias = None,
    url: Url = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Write it here. A .csv or .parquet file gets a table, and .png, .svg or .pdf a plot."
        ),
    ] = None,
    form: Annotated[
        Literal["json", "table", "csv"] | None,
        typer.Option("--format", help="How to write it.  [default: by the suffix of --output, else json]"),
    ] = None,
) -> None:
    """Solve here or on a server, and give the answer as JSON, a table or a plot.

    The exit status is 3 if any answer is not certified.
    """
    from lisco_core.results.plots import require_matplotlib

    suffix = "" if output is None else output.suffix.lower().removeprefix(".")
    kind = form or (suffix if suffix in (*TABLES, *PICTURES) else "json")
    if kind in PICTURES:
        require_matplotlib()
    if output is not None:
        check_writable(output, problem, parameters)
    options = {name: context.params[name] for name in DEFAULTS} | {
        "trace": trace or log,
        "initial": None if initial is None else _read_start(initial),
        "outputs": [name.strip() for names in outputs for name in names.split(",")] if outputs else None,
    }
    with in_haste():
        if url is None:
            _solve_here(problem, version, alias, parameters, options, kind, output, log)
        else:
            options |= {"version": version, "alias": alias}
            _solve_on_server(url, problem, parameters, options, kind, output, log)


def _solve_here(
    problem: str,
    version: int | None,
    alias: str | None,
    parameters: str,
    options: dict[str, Any],
    kind: str,
    output: Path | None,
    log: bool,
) -> None:
    from app.cli.lookup import find

    solver = find(problem, version, alias).solver()
    given = _read(parameters, solver.nlp)
    if isinstance(given, dict):
        _write_one(solver.solve(given, **options), kind, output, log)
        return
    from app.cli.batch import solve_spool

    with given:
        solve_spool(given, partial(solver.solve_batch, **options), solver.engine.width, kind, output, log)


def _solve_on_server(
    url: str, problem: str, parameters: str, options: dict[str, Any], kind: str, output: Path | None, log: bool
) -> None:
    from app.cli.lookup import is_name
    from lisco_core.client import Client, describe_selected
    from lisco_core.problems.blocks import blocks_of
    from lisco_core.problems.inputs.sending import described_parameters

    if not is_name(problem):
        raise InvalidInputError(f"With --url, give the name of a problem on that server, not {problem!r}.")
    with Client(url) as client:
        if parameters.lstrip().startswith("{"):  # which needs no description
            given = _read(parameters, None)
        else:
            described = describe_selected(client, problem, options["version"], options["alias"])
            given = _read(parameters, described_parameters(described))
        if isinstance(given, dict):
            _write_one(client.solve(problem, given, check=False, **options), kind, output, log)
            return
        from app.cli.batch import solve_spool, sweep_on_server

        if options["version"] is None:  # so that one version answers all
            options |= {"version": described["version"], "alias": None}
        with given:
            if kind in TABLES and sweep_on_server(client, problem, given, options, kind, output):
                return
            width = sum(
                b.size for part in ("parameters", "variables", "constraints") for b in blocks_of(described[part])
            )
            solve_batch = partial(client.solve_batch, problem, check=False, progress=False, **options)
            solve_spool(given, solve_batch, 2 * width, kind, output, log)


def _read(parameters: str, known: Any) -> Any:
    """One instance's values by name, or a `Spool`."""
    if parameters.lstrip().startswith("{"):  # without pyarrow, which is slow to import
        from lisco_core.problems.inputs.files import read_parameters

        return read_parameters(parameters, {})
    from lisco_core.sweeps.spool import read_file

    return read_file(parameters, known, [block.name for block in known.parameters if block.per_stage])


def _write_one(answer: Any, kind: str, output: Path | None, log: bool) -> None:
    content = render(kind, None, answer)
    if output is None:
        typer.echo(content.removeprefix(codecs.BOM_UTF8), nl=False)
    else:
        save(output, content)
    show_traces([answer] * log)
    # Only JSON has a place for warnings.
    report(answer.warnings if kind != "json" else [], answer.status != "solved", 1, (0, answer))


def _read_start(json_or_file: str) -> dict[str, Any]:
    text = json_or_file.encode(errors="replace") if json_or_file.lstrip().startswith("{") else None
    try:
        start = json.loads(text or Path(json_or_file).read_bytes())
    except (ValueError, RecursionError) as error:
        raise InvalidInputError.at("--initial", f"is not JSON: {error}.") from None
    if not isinstance(start, dict) or "primal" not in start:
        raise InvalidInputError.at("--initial", 'must be an object with "primal", and perhaps "dual".')
    is_answer = "certificate" in start
    return {key: value for key, value in start.items() if key in ("primal", "dual") or not is_answer}
