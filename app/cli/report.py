"""A training report as text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lisco_core.solving.report import Report

_ROW = "  {:<11}{:>7}{:>11}{:>14}{:>11}{:>11}{:>10}{:>10}".format


def report_text(report: Report) -> str:
    opening = [
        report.summary,
        report.route and f"Route: {report.route}.",
        report.rivals and f"To keep the best minimum, it also runs: {'; '.join(report.rivals)}.",
        f"Trained {report.steps} steps in {report.training_time_s:.0f} s "
        f"(recipe {report.recipe}, seed {report.seed}, {report.device}).",
    ]
    lines = [textwrap.fill(sentence, 100) for sentence in opening if sentence]
    lines += ["", _ROW("method", "points", "certified", "median steps", "p99 steps", "median ms", "mean ms", "p99 ms")]
    for method, route in (report.routes | {"untrained": report.untrained}).items():
        if route is not None:
            steps = f"{route.median_steps:g}", f"{route.p99_steps:.0f}"
            times = (
                "-" if t is None else f"{t:.3f}" for t in (route.median_time_ms, route.mean_time_ms, route.p99_time_ms)
            )
            lines.append(_ROW(method, route.points or "-", f"{route.certified:.1%}", *steps, *times))
    note = (
        f"The points are held out, and the tolerance is {report.tolerance:g}. The {report.infeasible:.1%} that nothing "
        f"could solve are left out.{' `ipopt` is IPOPT, run plainly.' if report.summary else ''}"
    )
    return "\n".join([*lines, "", textwrap.fill(note, 100), ""])
