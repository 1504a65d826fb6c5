"""``lisco export``"""

from pathlib import Path
from typing import Annotated, Literal

import typer

from app.cli.options import Alias, Version


def export(
    source: Annotated[
        str, typer.Argument(metavar="FILE_OR_NAME", help="A bundle, a document's file, or a problem's name.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder. For a unit, also a file's name in .fmu.")
    ],
    format: Annotated[Literal["c", "fmu"], typer.Option(help="fmu is a co-simulation unit of FMI 2.0.")] = "c",
    small: Annotated[
        bool, typer.Option("--small", help="Leave out stored answers, the learned step and fallbacks.")
    ] = False,
    name: Annotated[str | None, typer.Option(help="In C.  [default: the problem's]")] = None,
    parameters: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Count steps on these points, and put some into the self-test.")
    ] = None,
    version: Version = None,
    alias: Alias = None,
) -> None:
    """Write a solver as C that needs no Python, and print its sizes."""
    from app.cli.lookup import find

    solver = find(source, version, alias).solver()
    exported = solver.export(output, format=format, small=small, name=name, parameters=parameters)
    typer.echo(f"{exported.summary}\nWrote {exported.path}.")
