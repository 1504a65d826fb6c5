"""A training report as text."""

import textwrap

from lisco_core.results.report import FEWEST_POINTS, Report, RouteReport, share_text

_ROW = "  {:<11}{:>7}{:>11}{:>14}{:>11}{:>11}{:>10}{:>10}".format


def report_text(report: Report) -> str:
    opening = [
        report.summary,
        report.route and f"Route: {report.route}.",
        report.loop and f"Route of warm calls: {report.loop.route}.",
        report.rivals and f"To keep the best minimum, it also runs: {'; '.join(report.rivals)}.",
        f"Trained {report.steps} steps in {report.training_time_s:.0f} s "
        f"(recipe {report.recipe}, seed {report.seed}, {report.device}).",
    ]
    lines = [textwrap.fill(sentence, 100) for sentence in opening if sentence]
    lines += ["", _ROW("method", "points", "certified", "median steps", "p99 steps", "median ms", "mean ms", "p99 ms")]
    routes = {name: row for name, row in (report.routes | {"untrained": report.untrained}).items() if row}
    if loop := report.loop:
        warm = {"warm auto": loop.auto, "warm plain": loop.untrained, "warm ipopt": loop.ipopt}
        routes |= {name: row for name, row in warm.items() if row}
    lines += [_row(method, route) for method, route in routes.items()]
    timed_out = ", ".join(f"{method} {route.timed_out}" for method, route in routes.items() if route.timed_out)
    notes = [
        f"The points are held out, and the tolerance is {report.tolerance:g}.",
        _left_out(report),
        timed_out and f"Solves that ran out of time count as uncertified: {timed_out}.",
        report.summary and "`ipopt` is IPOPT, run plainly.",
        report.loop and "The warm rows are of a loop's calls, from the answer before; `warm plain` is untrained.",
    ]
    return "\n".join([*lines, "", textwrap.fill(" ".join(note for note in notes if note), 100), ""])


def _row(method: str, route: RouteReport) -> str:
    has_tail = route.points is None or route.points >= FEWEST_POINTS
    times = route.median_time_ms, route.mean_time_ms, route.p99_time_ms if has_tail else None
    return _ROW(
        method,
        route.points or "-",
        share_text(route.certified, route.points),
        f"{route.median_steps:g}",
        f"{route.p99_steps:.0f}" if has_tail else "-",
        *("-" if time is None else f"{time:.3f}" for time in times),
    )


def _left_out(report: Report) -> str:
    if report.unsolved is None:
        return f"The {share_text(report.infeasible, report.held_out)} that no route solved are left out."
    counts = ", ".join(f"{count} {status}" for status, count in report.unsolved.items())
    return counts and f"Of {report.held_out}, those that no route solved are left out: {counts}."
