"""``lisco solve`` for a batch of any size, which is solved and written a chunk at a time."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer

from app.cli.output import TABLES, emit, render, report, show_traces
from lisco_core.errors import LiscoError
from lisco_core.progress_bar import ProgressBar
from lisco_core.results.answer import Answer
from lisco_core.results.columns import csv_parts, file_parts
from lisco_core.sweeps.chunks import rows_per_chunk, values_of
from lisco_core.sweeps.solving import Sweeper
from lisco_core.sweeps.spool import Spool

_SWEEP_FROM_ROWS = 10_000  # fewer are not worth a job, which may have to wait for a worker
_SWEEP_OPTIONS = ("method", "tolerance", "max_iterations", "time_limit_ms", "outputs", "version", "alias")


def solve_spool(
    spool: Spool, solve_batch: Callable[[Any], Sequence[Answer]], width: int, kind: str, output: Path | None, log: bool
) -> None:
    """``width`` is about how many numbers an answer has."""

    def solve(values: Any) -> Sequence[Answer]:
        answers = solve_batch(values)
        show_traces(answers if log else ())
        return answers

    is_visible = output is not None or not typer.get_binary_stream("stdout").isatty()
    with ProgressBar(is_visible, delay_s=1) as bar:
        sweeper = Sweeper(solve, lambda done: bar.count(done, spool.rows))
        emit(output, _content(sweeper, spool.chunks(rows_per_chunk(width)), kind, is_file=output is not None))
    report(sweeper.warnings if kind != "json" else [], sweeper.unsolved, spool.rows, sweeper.first_unsolved)


def _content(sweeper: Sweeper, chunks: Iterator[Any], kind: str, is_file: bool) -> Iterator[bytes]:
    slices = (solved for chunk in chunks for solved in sweeper.slices(chunk))
    if kind in TABLES:
        tables = map(sweeper.solve, chunks)
        yield from csv_parts(tables) if kind == "csv" and not is_file else file_parts(tables, kind)
    elif kind == "json":
        for number, (_, answers) in enumerate(slices):
            yield (b",\n" if number else b'{"results": [\n') + b",\n".join(answer.to_json() for answer in answers)
        yield b"\n]}\n"
    else:  # a plot and a table for the eye need all at once
        given, everything = [], list[Answer]()
        for part, answers in slices:
            values = values_of(part)
            given += [{name: column[row] for name, column in values.items()} for row in range(len(part))]
            everything += answers
        yield render(kind, given, everything)


def sweep_on_server(
    client: Any, problem: str, spool: Spool, options: dict[str, Any], form: str, output: Path | None
) -> bool:
    """Returns False, with nothing done, if the batch is small, or a sweep cannot take its options or this key."""
    if spool.rows <= _SWEEP_FROM_ROWS or any(value for name, value in options.items() if name not in _SWEEP_OPTIONS):
        return False
    try:
        client.sweeps(limit=1)
    except LiscoError as error:
        if error.code in ("forbidden", "not_found"):
            return False
        raise
    sweep = client.sweep(problem, spool, **{name: options[name] for name in _SWEEP_OPTIONS})
    try:
        sweep.wait()
    except KeyboardInterrupt:
        with contextlib.suppress(LiscoError):
            sweep.cancel()
        raise
    try:
        emit(output, sweep.parts(form))
    except (LiscoError, OSError):
        typer.echo(f"The server keeps the answers, at /sweeps/{sweep.id}/table.", err=True)
        raise
    sweep.delete()
    warnings = [warning for warning in sweep.record["warnings"] if not warning.startswith("table:")]  # said already
    report(warnings, spool.rows - sweep.record["solved"], spool.rows, None)
    return True
