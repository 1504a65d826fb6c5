"""``lisco list``, ``upload``, ``promote``, ``cancel`` and ``delete``: housekeeping on a server."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lisco_core.errors import InvalidInputError

if TYPE_CHECKING:
    from lisco_core.client import Client

Server = Annotated[str, typer.Option("--url", help="The server, whose key is in LISCO_API_KEY.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="A problem's name.")]
LOCAL = "http://127.0.0.1:8000"


def list_(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="List this problem's versions.")] = None,
    jobs: Annotated[bool, typer.Option("--jobs", help="List the newest training jobs instead.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print every field, as JSON.")] = False,
    url: Server = LOCAL,
) -> None:
    """List a server's problems, a problem's versions, or jobs."""
    with _client(url) as client:
        if jobs:
            records = [job.record for job in client.jobs(name)]
            columns = ("id", "problem", "state", "version", "promoted", "created_at")
        elif name is None:
            records, columns = client.problems(), ("name", "kind", "version", "trained", "aliases", "versions")
        else:
            records = client.versions(name)
            columns = ("version", "trained", "source", "size_bytes", "created_at", "aliases")
    typer.echo(json.dumps(records, indent=2) if as_json else _table(columns, records))


def upload(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="A .lisco file.")],
    name: Annotated[str | None, typer.Option(help="The problem to add it to.  [default: the bundle's own]")] = None,
    promote: Annotated[bool, typer.Option("--promote", help="Point `default` at it.")] = False,
    url: Server = LOCAL,
) -> None:
    """Add a bundle to a server as a new version."""
    from lisco_core.registry.bundle import read_bundle

    data = bundle.read_bytes()
    name = name or str(read_bundle(data).document.get("name"))
    with _client(url) as client:
        made = client.upload(name, data)
        version, is_default = made["version"], "default" in made["aliases"]
        typer.echo(f"Made version {version} of {name}.")
        if promote and not is_default:
            client.set_alias(name, "default", version)
    typer.echo("`default` points at it." if promote or is_default else f"To serve it: lisco promote {name} {version}")


def promote(
    name: Name,
    version: Annotated[int, typer.Argument(metavar="VERSION", help="An older one rolls back.")],
    alias: Annotated[str, typer.Option(help="The alias to move or make.")] = "default",
    url: Server = LOCAL,
) -> None:
    """Point an alias at a version."""
    with _client(url) as client:
        client.set_alias(name, alias, version)
    typer.echo(f"`{alias}` of {name} points at version {version}.")


def cancel(job: Annotated[str, typer.Argument(metavar="JOB", help="A job's id.")], url: Server = LOCAL) -> None:
    """Cancel a queued or running training job."""
    with _client(url) as client:
        client.cancel(job)
    typer.echo(f"Cancelled job {job}.")


def delete(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A problem's name.")] = None,
    version: Annotated[int | None, typer.Option(help="Only this version, which no alias may name.")] = None,
    alias: Annotated[str | None, typer.Option(help="Only this alias. Its version stays.")] = None,
    job: Annotated[str | None, typer.Option(metavar="ID", help="A finished job, in place of NAME.")] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Delete a whole problem without asking.")] = False,
    url: Server = LOCAL,
) -> None:
    """Delete a version, an alias, a finished job or a whole problem."""
    if (name is None) == (job is None) or sum(given is not None for given in (version, alias, job)) > 1:
        raise typer.BadParameter("give NAME, NAME --version N, NAME --alias ALIAS, or --job ID.")
    with _client(url) as client:
        if name is None:
            client.delete_job(str(job))
            what = f"job {job}"
        elif version is not None:
            client.delete_version(name, version)
            what = f"version {version} of {name}"
        elif alias is not None:
            client.delete_alias(name, alias)
            what = f"the alias {alias} of {name}"
        else:
            what = f"{name} with its {len(client.versions(name))} version(s)"
            if not yes and not sys.stdin.isatty():
                raise InvalidInputError(f"This would delete {what}. Add --yes if you mean that.")
            if not yes:
                typer.confirm(f"Delete {what}?", abort=True)
            client.delete(name)
    typer.echo(f"Deleted {what}.")


def _client(url: str) -> Client:
    from lisco_core.client import Client

    return Client(url)


def _table(columns: Sequence[str], records: list[dict[str, Any]]) -> str:
    lines = [list(columns), *([_cell(column, record[column]) for column in columns] for record in records)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        value = [f"{alias}={version}" for alias, version in value.items()]
    if isinstance(value, list):
        value = ",".join(map(str, value)) or None
    return "-" if value is None else f"{value[:19]}Z" if column.endswith("_at") else str(value)
