"""``lisco solve``"""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from app.cli.options import Alias, Url, Version
from app.cli.output import check_writable, save
from lisco_core.errors import InvalidInputError, LiscoError

if TYPE_CHECKING:
    from lisco_core.solving import Answer

UNCERTIFIED_EXIT = 3


def solve(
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
            help="A JSON object. A JSON list or a CSV file is a batch.",
        ),
    ] = "{}",
    method: Annotated[
        Literal["auto", "learned", "newton", "ipopt"], typer.Option(help="auto is the fastest route.")
    ] = "auto",
    tolerance: Annotated[float, typer.Option(help="The largest KKT error that is certified.")] = 1e-6,
    max_iterations: Annotated[int | None, typer.Option(help="Stop there, with the best point so far.")] = None,
    time_limit_ms: Annotated[float | None, typer.Option(help="The same, for each instance's time.")] = None,
    initial: Annotated[
        str | None,
        typer.Option(metavar="JSON_OR_FILE", help="A warm start: {primal, dual}, or an earlier answer."),
    ] = None,
    outputs: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Only these variables, separated by commas.")
    ] = None,
    trace: Annotated[bool, typer.Option("--trace", help="Add each iteration's KKT error.")] = False,
    second_order: Annotated[bool, typer.Option("--second-order", help="Check that it is a minimum.")] = False,
    sensitivities: Annotated[bool, typer.Option("--sensitivities", help="Add derivatives.")] = False,
    version: Version = None,
    alias: Alias = None,
    url: Url = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the JSON here.")] = None,
) -> None:
    """Solve here or on a server, and print the answer as JSON.

    The exit status is 3 if any answer is not certified.
    """
    from lisco_core.client import UncertifiedError, require_certified

    if output is not None:
        check_writable(output, problem, parameters)
    options = {
        "method": method,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
        "time_limit_ms": time_limit_ms,
        "initial": None if initial is None else _read_start(initial),
        "outputs": [name.strip() for names in outputs for name in names.split(",")] if outputs else None,
        "trace": trace,
        "second_order": second_order,
        "sensitivities": sensitivities,
    }
    if url is None:
        result = _solve_here(problem, version, alias, parameters, options)
    else:
        result = _solve_on_server(url, problem, version, alias, parameters, options)
    if output is None:
        typer.echo(_as_json(result))
    else:
        save(output, f"{_as_json(result)}\n".encode())
    try:
        require_certified(result if isinstance(result, list) else [result])
    except UncertifiedError as error:
        typer.echo(error.message, err=True)
        raise typer.Exit(UNCERTIFIED_EXIT) from None


def _solve_here(
    problem: str, version: int | None, alias: str | None, parameters: str, options: dict[str, Any]
) -> Answer | list[Answer]:
    from app.cli.lookup import find
    from lisco_core.problems.inputs.files import read_parameters

    solver = find(problem, version, alias).solver()
    given = read_parameters(parameters, {block.name: block.shape for block in solver.nlp.parameters})
    if isinstance(given, list):
        return list(solver.solve_batch(given, **options))
    return solver.solve(given, **options)


def _solve_on_server(
    url: str, problem: str, version: int | None, alias: str | None, parameters: str, options: dict[str, Any]
) -> Answer | list[Answer]:
    from app.cli.lookup import is_name, shapes_on_server
    from lisco_core.client import Client
    from lisco_core.problems.inputs.files import read_parameters

    if not is_name(problem):
        raise InvalidInputError(f"With --url, give the name of a problem on that server, not {problem!r}.")
    with Client(url) as client:
        try:
            shapes = shapes_on_server(client, problem, version, alias)
        except LiscoError as error:
            # The solve key cannot read the shapes, and only a table needs them.
            is_json = parameters.lstrip().startswith(("{", "[")) or parameters.lower().endswith(".json")
            if error.code != "forbidden" or not is_json:
                raise
            shapes = {}
        given = read_parameters(parameters, shapes)
        if isinstance(given, list):
            return client.solve_batch(problem, given, check=False, version=version, alias=alias, **options)
        return client.solve(problem, given, check=False, version=version, alias=alias, **options)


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


def _as_json(result: Answer | list[Answer]) -> str:
    """A line for each field of an answer, or for each answer of a batch."""
    if isinstance(result, list):
        return '{"results": [\n' + ",\n".join(answer.to_json().decode() for answer in result) + "\n]}"
    return "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in result.to_dict().items()) + "\n}"
