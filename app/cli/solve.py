"""``lisco solve``"""

from __future__ import annotations

import codecs
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from app.cli.options import Alias, Url, Version
from app.cli.output import check_writable, save
from lisco_core.errors import InvalidInputError, LiscoError
from lisco_core.options import DEFAULT_TOLERANCE, DEFAULTS, Method

if TYPE_CHECKING:
    from lisco_core.solving import Answer

UNCERTIFIED_EXIT = 3
_PICTURES = ("png", "svg", "pdf")
_MOST_WARNINGS = 5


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
        typer.Option("--output", "-o", help="Write it here. A .csv file gets a table, and .png, .svg or .pdf a plot."),
    ] = None,
    form: Annotated[
        Literal["json", "table", "csv"] | None,
        typer.Option("--format", help="How to write it.  [default: by the suffix of --output, else json]"),
    ] = None,
) -> None:
    """Solve here or on a server, and give the answer as JSON, a table or a plot.

    The exit status is 3 if any answer is not certified.
    """
    from lisco_core.client import UncertifiedError, require_certified
    from lisco_core.results.plots import require_matplotlib

    suffix = "" if output is None else output.suffix.lower().removeprefix(".")
    kind = form or (suffix if suffix in ("csv", *_PICTURES) else "json")
    if kind in _PICTURES:
        require_matplotlib()
    if output is not None:
        check_writable(output, problem, parameters)
    options = {name: context.params[name] for name in DEFAULTS} | {
        "trace": trace or log,
        "initial": None if initial is None else _read_start(initial),
        "outputs": [name.strip() for names in outputs for name in names.split(",")] if outputs else None,
    }
    if url is None:
        given, result = _solve_here(problem, version, alias, parameters, options)
    else:
        given, result = _solve_on_server(url, problem, version, alias, parameters, options)
    content, answers = _render(kind, given, result), result if isinstance(result, list) else [result]
    if output is None:
        typer.echo(content, nl=False)
    else:
        save(output, codecs.BOM_UTF8 + content if kind == "csv" and not content.isascii() else content)  # for Excel
    for answer in answers if log else ():
        typer.echo(answer.format_trace(), err=True)
    if kind != "json":  # the others have no place for warnings
        distinct = list(dict.fromkeys(warning for answer in answers for warning in answer.warnings))
        rest = [f"{len(distinct) - _MOST_WARNINGS} more are in the JSON."] * (len(distinct) > _MOST_WARNINGS)
        for warning in distinct[:_MOST_WARNINGS] + rest:
            typer.echo(f"Warning: {warning}", err=True)
    try:
        require_certified(answers)
    except UncertifiedError as error:
        typer.echo(error.message, err=True)
        raise typer.Exit(UNCERTIFIED_EXIT) from None


def _solve_here(
    problem: str, version: int | None, alias: str | None, parameters: str, options: dict[str, Any]
) -> tuple[Any, Answer | list[Answer]]:
    from app.cli.lookup import ParameterShapes, find
    from lisco_core.problems.inputs.files import read_parameters

    solver = find(problem, version, alias).solver()
    given = read_parameters(parameters, *ParameterShapes.of(solver.nlp))
    if isinstance(given, list):
        return given, list(solver.solve_batch(given, **options))
    return given, solver.solve(given, **options)


def _solve_on_server(
    url: str, problem: str, version: int | None, alias: str | None, parameters: str, options: dict[str, Any]
) -> tuple[Any, Answer | list[Answer]]:
    from app.cli.lookup import ParameterShapes, is_name
    from lisco_core.client import Client
    from lisco_core.problems.inputs.files import read_parameters

    if not is_name(problem):
        raise InvalidInputError(f"With --url, give the name of a problem on that server, not {problem!r}.")
    with Client(url) as client:
        try:
            columns = ParameterShapes.on_server(client, problem, version, alias)
        except LiscoError as error:
            # The solve key cannot read the shapes, and only a table needs them.
            is_json = parameters.lstrip().startswith(("{", "[")) or parameters.lower().endswith(".json")
            if error.code != "forbidden" or not is_json:
                raise
            columns = ParameterShapes({}, [])
        given = read_parameters(parameters, *columns)
        if isinstance(given, list):
            return given, client.solve_batch(problem, given, check=False, version=version, alias=alias, **options)
        return given, client.solve(problem, given, check=False, version=version, alias=alias, **options)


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


def _render(kind: str, given: Any, result: Answer | list[Answer]) -> bytes:
    from lisco_core.results import plots, tables

    if kind in _PICTURES:
        return plots.picture(result, kind)
    if kind == "csv":
        return tables.to_csv(result, parameters=given).encode()
    return f"{_as_json(result) if kind == 'json' else tables.to_text(result, given)}\n".encode()


def _as_json(result: Answer | list[Answer]) -> str:
    """A line for each field of an answer, or for each answer of a batch."""
    if isinstance(result, list):
        return '{"results": [\n' + ",\n".join(answer.to_json().decode() for answer in result) + "\n]}"
    return "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in result.to_dict().items()) + "\n}"
