"""The options that several commands share."""

from typing import Annotated

import typer

Url = Annotated[
    str | None,
    typer.Option(help="Use the server at this address, with the key in LISCO_API_KEY or LISCO_SOLVE_KEY."),
]
Version = Annotated[int | None, typer.Option(help="A version of a registered problem.")]
Alias = Annotated[str | None, typer.Option(help="An alias of a registered problem.  [default: default]")]
