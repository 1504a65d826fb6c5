"""The ``lisco`` command. Each command imports what is heavy only when it runs, so that help is instant."""

import sys
import warnings
from typing import Annotated, Any

import typer

from app.cli import manage
from app.cli.bench import bench
from app.cli.export import export
from app.cli.serve import serve
from app.cli.solve import solve
from app.cli.train import train
from app.cli.worker import worker
from lisco_core import __version__
from lisco_core.errors import LiscoError, LiscoWarning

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
cli.command()(export)
cli.command("list")(manage.list_)
cli.command()(manage.upload)
cli.command()(manage.promote)
cli.command()(manage.cancel)
cli.command()(manage.delete)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"lisco {__version__}")
        raise typer.Exit


@cli.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print LISCO's version.")] = False,
) -> None:
    pass


def main() -> None:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, LiscoWarning):
            typer.echo(f"Warning: {message}", err=True)
        else:
            show_others(message, category, *place, **more)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            cli(prog_name="lisco")
    except LiscoError as error:
        unsaid = [f"  {field}: {text}" for field, text in error.details if text not in error.message]
        sys.exit("\n".join([f"Error: {error.message}", *unsaid]))
    except OSError as error:
        sys.exit(f"Error: {error}")
