"""The ``lisco`` command. Each command imports what is heavy only when it runs, so that help is instant."""

import sys

import typer

from app.cli.bench import bench
from app.cli.serve import serve
from app.cli.solve import solve
from app.cli.train import train
from app.cli.worker import worker
from lisco_core.errors import LiscoError

cli = typer.Typer(
    help="Certified solutions of parametric nonlinear programs, from a learned iterative solver.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
cli.command()(serve)
cli.command()(worker)
cli.command()(train)
cli.command()(solve)
cli.command()(bench)


def main() -> None:
    try:
        cli(prog_name="lisco")
    except LiscoError as error:
        unsaid = [f"  {field}: {text}" for field, text in error.details if text not in error.message]
        sys.exit("\n".join([f"Error: {error.message}", *unsaid]))
    except OSError as error:
        sys.exit(f"Error: {error}")
